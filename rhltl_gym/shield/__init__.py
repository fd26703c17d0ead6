"""The shields, which mask the actions that would break a task, and the protocol that they share."""
