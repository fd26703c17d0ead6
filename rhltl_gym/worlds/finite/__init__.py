"""Transition systems: worlds with finitely many states."""
