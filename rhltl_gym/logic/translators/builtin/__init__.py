"""Our own translator, which needs no Spot."""
