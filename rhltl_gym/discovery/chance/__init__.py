"""Follows each random draw of an env along all its branches."""
