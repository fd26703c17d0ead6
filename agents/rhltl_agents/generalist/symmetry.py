"""Which weights of a network must be equal, so that turning or mirroring the map does the same to its moves.

A *table* has a row for each of the square's eight symmetries, which says where it takes each unit.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from rhltl_gym.views.portable.layout import PARTS, SLOTS, VIEW

_TURN, _MIRROR = np.array([[0, 1], [-1, 0]]), np.array([[1, 0], [0, -1]])
_SYMMETRIES = [
    np.linalg.matrix_power(_TURN, turns) @ np.linalg.matrix_power(_MIRROR, mirrors)
    for mirrors in range(2)
    for turns in range(4)
]
_STEPS = [(("S" in name) - ("N" in name), ("E" in name) - ("W" in name)) for name in SLOTS]


def _table(things: Sequence[object]) -> np.ndarray:
    """Return the table for `things`, which are steps on the map or the symmetries themselves."""
    listed = np.array(things).tolist()
    return np.array([[listed.index((matrix @ thing).tolist()) for thing in listed] for matrix in _SYMMETRIES])


def _unmoved(size: int) -> np.ndarray:
    return np.tile(np.arange(size), (len(_SYMMETRIES), 1))


def observation_table() -> np.ndarray:
    by_size = {len(VIEW): _table(VIEW), len(SLOTS): _table(_STEPS), 1: _unmoved(1)}
    return np.hstack([part.start + by_size[part.stop - part.start] for part in PARTS.values()])


def move_table(slots: Sequence[int]) -> np.ndarray:
    return _table([_STEPS[slot] for slot in slots])


def _hidden_table(size: int) -> np.ndarray:
    """Return the table for a hidden layer.

    Its units come in groups of eight, one for each symmetry. No symmetry moves the units that are left over.
    """
    table, order = _unmoved(size), len(_SYMMETRIES)
    for first in range(0, size - order + 1, order):
        table[:, first : first + order] = first + _table(_SYMMETRIES)
    return table


def ties(hidden: Sequence[int], slots: Sequence[int] | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each weight and bias of each layer, the flat index of the first entry that it must equal.

    The network scores the moves in `slots`. With None it has one output, which no symmetry changes.
    """
    outputs = _unmoved(1) if slots is None else move_table(slots)
    tables = [observation_table(), *map(_hidden_table, hidden), outputs]
    return [
        ((after[:, :, None] * before.shape[1] + before[:, None, :]).min(axis=0), after.min(axis=0))
        for before, after in itertools.pairwise(tables)
    ]
