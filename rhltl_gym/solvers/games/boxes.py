"""The moves of a grid of cells, each of which leads into one box of cells."""

from typing import NamedTuple

import numpy as np


class Boxes(NamedTuple):
    """Cells are numbered in C order, and every array is of int32.

    Along an axis, a move has the cells `spans[rows[cell, axis] + action]`: the first, and how many. Cells
    that differ only in what that axis doesn't depend on share their spans. A span may run over the end of
    an axis that wraps. A count of 0 means that the move may leave the grid.
    """

    shape: np.ndarray
    rows: np.ndarray
    spans: np.ndarray
