"""Descriptions of worlds. Nothing here draws, or knows of a shield."""
