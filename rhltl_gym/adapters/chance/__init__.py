"""Sees the random numbers that an env's `step` draws, and follows each way that they can fall."""
