"""The Gymnasium wrappers, and how an episode under a shield goes and ends."""
