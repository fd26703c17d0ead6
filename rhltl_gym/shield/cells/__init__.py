"""The deadline shield for a continuous world, solved on a grid of cells."""
