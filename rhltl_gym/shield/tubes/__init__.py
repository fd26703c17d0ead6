"""The deadline shield with no cells, which always keeps a checked plan in hand."""
