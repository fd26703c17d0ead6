"""The worst outcome of a move, whether its outcomes are a list or a box."""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import by_type, hot, unsigned, widened
from rhltl_gym.solvers.games.boxes import Boxes

LOST = 2**31 - 1  # This is the rank of a position from which the agent can't win.
NO_MOVE = -1


class Lists(NamedTuple):
    """Moves whose outcomes are listed one by one, with the `offsets` and `targets` of an `Outcomes`."""

    offsets: np.ndarray
    targets: np.ndarray
    num_actions: int


@hot
def row_of(offsets: np.ndarray, row: int) -> range:
    return range(offsets[unsigned(row)], offsets[unsigned(row + 1)])


@hot
def _worst_listed(moves: Lists, place: int, action: int, values: np.ndarray, enough: int) -> tuple[int, int]:
    highest, where = -1, NO_MOVE
    for outcome in row_of(moves.offsets, place * moves.num_actions + action):
        target = widened(moves.targets[unsigned(outcome)])
        if values[unsigned(target)] > highest:
            highest, where = widened(values[unsigned(target)]), target
            if highest >= enough:
                break
    return LOST if where == NO_MOVE else highest, where


@hot
def _span(moves: Boxes, place: int, action: int, axis: int) -> tuple[int, int, int]:
    """Return the first cell and the number of cells of a move's box along `axis`, and the axis's length.

    A negative `axis` stands for a padding axis with a single cell.
    """
    if axis < 0:
        return 0, 1, 1
    row = unsigned(moves.rows[unsigned(place), unsigned(axis)] + action)
    return widened(moves.spans[row, 0]), widened(moves.spans[row, 1]), widened(moves.shape[unsigned(axis)])


@hot
def _wrapped(index: int, length: int) -> int:
    return index - length if index >= length else index


@hot
def _worst_in_box(moves: Boxes, place: int, action: int, values: np.ndarray, enough: int) -> tuple[int, int]:
    """Implement `worst` for boxes. The last three axes have a loop each, and any others share one."""
    outer, blocks, highest, where = len(moves.shape) - 3, 1, -1, NO_MOVE
    first_i, count_i, length_i = _span(moves, place, action, outer)
    first_j, count_j, length_j = _span(moves, place, action, outer + 1)
    first_k, count_k, length_k = _span(moves, place, action, outer + 2)
    for axis in range(outer):
        blocks *= _span(moves, place, action, axis)[1]
    for block in range(blocks):
        corner, rest = 0, block
        for axis in range(outer):
            first, count, length = _span(moves, place, action, axis)
            corner, rest = corner * length + _wrapped(first + rest % count, length), rest // count
        for i in range(first_i, first_i + count_i):
            plane = corner * length_i + _wrapped(i, length_i)
            for j in range(first_j, first_j + count_j):
                line = (plane * length_j + _wrapped(j, length_j)) * length_k
                for k in range(first_k, first_k + count_k):
                    cell = line + _wrapped(k, length_k)
                    if values[unsigned(cell)] > highest:
                        highest, where = widened(values[unsigned(cell)]), cell
                        if highest >= enough:
                            return highest, where
    return LOST if where == NO_MOVE else highest, where


class _Ways(NamedTuple):
    worst: Any


worst = by_type({Lists: _Ways(_worst_listed), Boxes: _Ways(_worst_in_box)}, "worst")
"""`worst(moves, place, action, values, enough)` finds the worst outcome of a move.

It returns the highest of `values` among the outcomes, and the place that has that value. The search stops at
the first value that reaches `enough`. A move that doesn't exist gives `LOST` and `NO_MOVE`.
"""
