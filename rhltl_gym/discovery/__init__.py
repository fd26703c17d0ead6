"""Finds an env's model by stepping copies of the env."""
