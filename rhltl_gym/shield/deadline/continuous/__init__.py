"""The deadline shield for a `Dynamics`: ranks on its cells, and the mask from the exact state."""
