"""Worlds whose states are real numbers: the user's function, traced and evaluated on intervals."""
