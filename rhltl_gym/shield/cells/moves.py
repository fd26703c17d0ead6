"""Computes the moves and the labels of each cell.

Each result is computed only over the axes that it depends on. Where `grid` is optional, the default has cells
of equal width.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.shield.cells.grid import cell_ends, fill_spans, grid_of, shape_of
from rhltl_gym.solvers.games.boxes import Boxes
from rhltl_gym.tracing.intervals import FOR_CELLS, over_boxes
from rhltl_gym.worlds.continuous.arguments import require_room
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.worlds.continuous.faults import refuse_nan

MAX_LETTERS = 4096

_MOVES_AT_ONCE, _OPERATIONS_AT_ONCE = 50_000, 5_000_000


def _shape(grid: np.ndarray, axes: Sequence[int]) -> list[int]:
    """Return the grid's shape, with 1 for each axis that is not in `axes`."""
    return [count if axis in axes else 1 for axis, count in enumerate(shape_of(grid))]


def _chunks(
    dynamics: Dynamics, grid: np.ndarray, axes: Sequence[int], outputs: list[int], actions: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Evaluate `outputs` on the cells of `axes`, a chunk of cells at a time.

    Yields the number of the chunk's first cell, the cells' low corners, and the outputs' intervals.
    """
    shape, program = _shape(grid, axes), dynamics.operations.program(outputs)
    count, work = math.prod(shape), len(program.steps) + 1
    what = f"Evaluating {work:,} operations on {count * len(actions):,} moves"
    limits.require_operations(what, work * count * len(actions), "Use fewer cells, actions or substeps")
    ends = [cell_ends(axis) for axis in grid]
    share = max(min(_MOVES_AT_ONCE, _OPERATIONS_AT_ONCE // work) // len(actions), 1)
    for start in range(0, count, share):
        places = np.unravel_index(np.arange(start, min(start + share, count)), shape)
        lows, highs = (
            np.stack([each[end][at] for each, at in zip(ends, places, strict=True)], 1) for end in (0, 1)
        )
        found = over_boxes(program, lows, highs, actions, FOR_CELLS)
        for output, is_lost in zip(outputs, np.isnan(found[..., 0]), strict=True):
            if is_lost.any():
                refuse_nan(dynamics, output, lows[is_lost.any(axis=1)], highs[is_lost.any(axis=1)], actions)
        yield start, lows, found


def boxes_of(
    dynamics: Dynamics,
    on_progress: Callable[[float], None] = lambda share: None,
    grid: np.ndarray | None = None,
) -> Boxes:
    """Return the box of cells that each action may lead to from each cell."""
    grid = grid_of(dynamics) if grid is None else grid
    num_actions, shape = len(dynamics.actions), shape_of(grid)
    alike = collections.defaultdict(list)
    for axis, output in enumerate(dynamics.outputs):
        alike[dynamics.operations.axes_of(output)].append(axis)
    sizes = {axes: math.prod(_shape(grid, axes)) * num_actions for axes in alike}
    total, done = sum(sizes[axes] * len(moved) for axes, moved in alike.items()), 0
    require_room(shape, num_actions, total)
    spans, rows = np.empty((total, 2), np.int32), np.empty((*shape, len(shape)), np.int32)
    for axes, moved in alike.items():
        firsts = [done + place * sizes[axes] for place in range(len(moved))]
        for axis, first in zip(moved, firsts, strict=True):
            own = np.arange(first, first + sizes[axes], num_actions, dtype=np.int32)
            rows[..., axis] = own.reshape(_shape(grid, axes))
        outputs = [dynamics.outputs[axis] for axis in moved]
        for start, corners, found in _chunks(dynamics, grid, axes, outputs, dynamics.actions):
            for axis, first, ends in zip(moved, firsts, found.reshape(len(moved), -1, 2), strict=True):
                origins = corners[:, axis].repeat(num_actions) if axis in axes else np.full(len(ends), np.nan)
                fill_spans(grid, axis, origins, ends, spans[first + start * num_actions :][: len(ends)])
            done += found.size // 2
            on_progress(done / total)
    return Boxes(np.array(shape, np.int32), rows.reshape(-1, len(shape)), spans)


def truths_of(dynamics: Dynamics, label: str, grid: np.ndarray | None = None) -> np.ndarray:
    """Return, for each cell, 0 if `label` is false there, 1 if it is undecided and 2 if it is true.

    The array has length 1 along each axis that the label doesn't depend on.
    """
    grid = grid_of(dynamics) if grid is None else grid
    output = dynamics.label_outputs[label]
    axes = dynamics.operations.axes_of(output)
    chunks = (found[0, :, 0] for *_, found in _chunks(dynamics, grid, axes, [output], dynamics.actions[:1]))
    truths = [np.nan_to_num(ends[:, 0] + ends[:, 1], nan=1).astype(np.int8) for ends in chunks]
    return np.concatenate(truths).reshape(_shape(grid, axes))


def kinds_of(
    dynamics: Dynamics, labels: Sequence[str], grid: np.ndarray | None = None
) -> tuple[np.ndarray, list[list[int]]]:
    """Group the cells into kinds by the letters that they may have.

    Returns the kind of each cell, and the codes of each kind's letters. A code has bit i set if the letter
    has `labels[i]`.
    """
    grid = grid_of(dynamics) if grid is None else grid
    kind_of, kinds = np.zeros([1] * len(dynamics.cells), np.int32), [[0]]
    for place, label in enumerate(labels):
        split, bit = 3 * kind_of + truths_of(dynamics, label, grid), 1 << place
        is_met = np.bincount(split.ravel()) > 0
        options = ([0], [0, bit], [bit])
        kinds = [
            [a | b for a in kinds[each // 3] for b in options[each % 3]] for each in np.flatnonzero(is_met)
        ]
        kind_of = (np.cumsum(is_met, dtype=np.int32) - 1)[split]
        if len(set().union(*kinds)) > MAX_LETTERS:
            raise LimitError(
                f"The cells may have over {MAX_LETTERS:,} different sets of labels, which is the limit. Use "
                "fewer labels, or smaller cells, so that fewer labels have their edges in one cell."
            )
    return np.broadcast_to(kind_of, shape_of(grid)).flatten(), kinds
