"""The axes of a box of states, and which cells an interval touches.

An env may add in another order than its model, so the model has a margin on each axis. A real step may end
one margin outside the noise. The cells that a move touches are those within two margins from the exact state,
and within three from a cell, so that a cell's best action is allowed from each of its states.

With those margins alone, a coordinate that stands still would seem to creep from cell to cell. So on an axis
with no noise, the margin never takes a move out of its own cell, nor past a *bound*, which is a value to
which `step` clips. If the env's rounding does that, `kept_to_move` puts the coordinate back.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot
from rhltl_gym.shield.real_states import TOLERANCE, brought_in, excess
from rhltl_gym.worlds.continuous.dynamics import Dynamics

MOST_BOUNDS = 4  # on one axis
AXIS = np.dtype(
    [
        *((name, "f8") for name in ("low", "high", "noise", "margin", "per_unit")),
        ("cells", "i8"),  # This counts the cells of equal width. Each cut splits one of them.
        ("num_bounds", "i8"),
        ("num_cuts", "i8"),
        ("bounds", "f8", MOST_BOUNDS),
        ("cuts", "f8", 2 * MOST_BOUNDS),
        ("wraps", "?"),
    ],
    align=True,
)
# These say by how many margins a move is widened, from an exact state and from a whole cell.
FROM_STATE, FROM_CELL = TOLERANCE, TOLERANCE + 1

_MOST_TURNS = 1e4  # After more turns of a wrapping axis, rounding could exceed the margin.


def grid_of(dynamics: Dynamics) -> np.ndarray:
    """Return the grid of the dynamics, as one `AXIS` record for each axis, with cells of equal width."""
    grid = np.zeros(len(dynamics.axes), AXIS)
    for name in ("low", "high", "noise", "margin", "cells", "wraps"):
        grid[name] = getattr(dynamics, name)
    grid["per_unit"] = dynamics.cells / (dynamics.high - dynamics.low)
    return grid


def with_bounds(grid: np.ndarray, bounds: Sequence[Sequence[float]]) -> np.ndarray:
    """Return a copy of the grid in which each of an axis's `bounds` has a cell of its own, of no width."""
    grid = grid.copy()
    for axis, values in zip(grid, bounds, strict=True):
        cuts = np.setdiff1d([*values, *np.nextafter(values, np.inf)], even_edges(axis))
        cuts = cuts[cuts <= axis["high"]]
        axis["num_bounds"], axis["num_cuts"] = len(values), len(cuts)
        axis["bounds"][: len(values)], axis["cuts"][: len(cuts)] = values, cuts
    return grid


def shape_of(grid: np.ndarray) -> list[int]:
    """Return the number of cells along each axis, including those that cuts add."""
    return (grid["cells"] + grid["num_cuts"]).tolist()


def even_edges(axis: Any) -> np.ndarray:
    """Return the lower edge of each cell along an axis, before any cell is cut."""
    return axis["low"] + (axis["high"] - axis["low"]) * np.arange(axis["cells"]) / axis["cells"]


def cell_ends(axis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest coordinate of each cell. An edge belongs to the cell above it."""
    edges = np.sort(np.append(even_edges(axis), axis["cuts"][: axis["num_cuts"]]))
    top = np.nextafter(axis["high"], -np.inf) if axis["wraps"] else axis["high"]
    return edges, np.append(np.nextafter(edges[1:], -np.inf), top)


def worst_of_parts(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Reduce values by cell to values by uncut cell, taking the greatest among each cell's parts."""
    values = values.reshape(*values.shape[:-1], *shape_of(grid))
    for place, axis in enumerate(grid, -len(grid)):
        if axis["num_cuts"]:
            values = np.maximum.reduceat(values, cell_ends(axis)[0].searchsorted(even_edges(axis)), place)
    return values


@hot
def _cell_of(axis: Any, coordinate: float) -> int:
    """Return the index of the cell that holds `coordinate`.

    Along an axis that wraps, the indices go on past both ends. Along any other axis they stop at the ends.
    """
    width, turns = axis.high - axis.low, 0
    if axis.wraps and not axis.low <= coordinate < axis.high:
        turns = math.floor((coordinate - axis.low) / width)
        coordinate -= turns * width
    cell = math.floor((coordinate - axis.low) * axis.per_unit)
    if coordinate < axis.low + width * cell / axis.cells:
        cell -= 1
    elif coordinate >= axis.low + width * (cell + 1) / axis.cells:
        cell += 1
    cell = min(max(cell, 0), axis.cells - 1) + turns * axis.cells
    for place in range(axis.num_cuts):
        if axis.cuts[place] <= coordinate:
            cell += 1
    return cell


@hot
def touched(axis: Any, origin: float, low: float, high: float, margins: float) -> tuple[int, int]:
    """Return the first cell and the number of cells that a move may reach along one axis.

    `low` and `high` bound what `step` returns. They are widened by the noise and by `margins` margins. The
    number of cells is 0 if the move may leave the box.

    `origin` is a coordinate in the cell from which the move begins, or NaN if it may begin in any.
    """
    low, high = low - axis.noise, high + axis.noise
    spare, count = axis.margin / margins, axis.cells + axis.num_cuts
    if axis.wraps:
        if not high - low < math.inf:
            return 0, 0
        if max(axis.low - low, high - axis.low) > _MOST_TURNS * (axis.high - axis.low):
            return 0, count
    elif not (low >= axis.low - spare and high <= axis.high + spare):
        return 0, 0
    least, most = low - margins * axis.margin, high + margins * axis.margin
    for place in range(axis.num_bounds):
        bound = axis.bounds[place]
        least, most = (
            max(least, bound) if low >= bound else least,
            min(most, bound) if high <= bound else most,
        )
    first, last = _cell_of(axis, least), _cell_of(axis, most)
    if axis.noise == 0 and first < last and not math.isnan(origin):
        own = _cell_of(axis, origin)
        if first < own <= _cell_of(axis, low):
            first = own
        if _cell_of(axis, high) <= own < last:
            last = own
    return first % count, min(last - first + 1, count)


@hot
def fill_spans(grid: np.ndarray, axis: int, origins: np.ndarray, ends: np.ndarray, spans: np.ndarray) -> None:
    """Fill each move's row of `spans` with the first cell and the number of cells that it touches."""
    for move in range(len(spans)):
        spans[move, 0], spans[move, 1] = touched(
            grid[axis], origins[move], ends[move, 0], ends[move, 1], FROM_CELL
        )


@hot
def kept_to_move(axis: Any, found: float, origin: float, low: float, high: float) -> float:
    """Return the real coordinate, or the model's if rounding led to a cell that the move doesn't touch."""
    if axis.noise > 0 or low <= found <= high:
        return found
    first, count = touched(axis, origin, low, high, FROM_STATE)
    if count == 0 or (_cell_of(axis, found) - first) % (axis.cells + axis.num_cuts) < count:
        return found
    return brought_in(axis, low if excess(axis, found, low, low) < excess(axis, found, high, high) else high)
