"""The moves of a grid of cells, each of which leads into one box of cells."""

from typing import NamedTuple

import numpy as np


class Boxes(NamedTuple):
    """A table of moves on a grid, in which the possible outcomes of each move form a box of cells.

    Cells are numbered in C order, and every array holds int32.

    `spans[rows[cell, axis] + action]` gives a move's extent along an axis, as the first cell and the number
    of cells. Cells share their spans if they differ only in coordinates that the axis doesn't depend on. A
    span may run over the end of an axis that wraps. A count of 0 means that the move may leave the grid.
    """

    shape: np.ndarray
    rows: np.ndarray
    spans: np.ndarray
