"""Worlds whose states are real numbers."""
