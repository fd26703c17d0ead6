"""Envs whose states are real numbers."""
