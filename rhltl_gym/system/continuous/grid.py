"""The axes of a box of states, and which cells an interval touches.

An env may add in another order than its model, so the model has a margin on each axis. A real step may end
one margin outside the noise. The cells that a move touches are those within two margins from the exact state,
and within three from a cell, so that a cell's best action is allowed from each of its states.
"""

import math
from typing import Any

import numpy as np

from rhltl_gym.base.jit import hot

AXIS = np.dtype(
    [
        *((name, "f8") for name in ("low", "high", "noise", "margin", "per_unit")),
        ("cells", "i8"),
        ("wraps", "?"),
    ],
    align=True,
)
FROM_STATE, FROM_CELL = 2.0, 3.0

_MARGIN = 1e-9  # of the axis's scale
_MOST_TURNS = 1e4  # beyond it, rounding could pass the margin


def grid_of(low: np.ndarray, high: np.ndarray, cells: Any, wraps: Any, noise: np.ndarray) -> np.ndarray:
    margin = _MARGIN * np.max([-low, high, high - low], axis=0)
    return np.array(
        list(zip(low, high, noise, margin, cells / (high - low), cells, wraps, strict=True)), AXIS
    )


def cell_ends(axis: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest number of each cell. An edge belongs to the cell above it."""
    low, high, count = axis["low"], axis["high"], axis["cells"]
    edges = low + (high - low) * np.arange(count) / count
    return edges, np.append(np.nextafter(edges[1:], -np.inf), high)


def wrapped(grid: np.ndarray, states: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(
            grid["wraps"], grid["low"] + (states - grid["low"]) % (grid["high"] - grid["low"]), states
        )


@hot
def touched(axis: Any, low: float, high: float, margins: float) -> tuple[int, int]:
    """The first cell and the count, for what `step` gives. The count is 0 if that may leave the box."""
    low, high, reach = low - axis.noise - axis.low, high + axis.noise - axis.low, margins * axis.margin
    width, spare = axis.high - axis.low, axis.margin / margins
    if axis.wraps:
        if not high - low < math.inf:
            return 0, 0
        if max(-low, high) > _MOST_TURNS * width:
            return 0, axis.cells
    elif not (low >= -spare and high <= width + spare):
        return 0, 0
    first, last = math.floor((low - reach) * axis.per_unit), math.floor((high + reach) * axis.per_unit)
    if axis.wraps:
        return first % axis.cells, min(last - first + 1, axis.cells)
    first = max(first, 0)
    return first, min(last, axis.cells - 1) - first + 1


@hot
def fill_spans(grid: np.ndarray, axis: int, ends: np.ndarray, spans: np.ndarray) -> None:
    for move in range(len(spans)):
        spans[move, 0], spans[move, 1] = touched(grid[axis], ends[move, 0], ends[move, 1], FROM_CELL)


@hot
def excess(axis: Any, found: float, low: float, high: float) -> float:
    """How far a real coordinate is from what `step` gives, beyond the noise. Up to the margin is no fault."""
    if axis.wraps:
        width = axis.high - axis.low
        found -= width * np.rint((found - (low + high) / 2) / width)
    return max(low - found, found - high) - axis.noise if abs(found) < math.inf else math.inf


@hot
def brought_in(axis: Any, found: float) -> float:
    """The coordinate within the box, or NaN if it is outside by more than rounding explains."""
    if axis.low <= found <= axis.high:
        return found
    if axis.wraps:
        found = axis.low + np.remainder(found - axis.low, axis.high - axis.low)
    if not axis.low - FROM_STATE * axis.margin <= found <= axis.high + FROM_STATE * axis.margin:
        return math.nan
    return min(max(found, axis.low), axis.high)
