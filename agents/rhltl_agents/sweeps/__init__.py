"""Sweeps: grids of experiments, run in local processes or on Ray. `cells.py` defines a cell of the grid."""
