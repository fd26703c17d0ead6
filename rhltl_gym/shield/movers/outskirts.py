"""Extends the floor by the spots outside the model, where a mover can be though the agent can't."""

import numpy as np

from rhltl_gym.shield.movers.records import Floor, Graph
from rhltl_gym.solvers.games.game import grouped
from rhltl_gym.worlds.finite.surroundings import Surroundings


def with_surroundings(floor: Floor, surroundings: Surroundings) -> Floor:
    """Return `floor` plus the positions outside the model, where only movers can stand.

    No state of the agent lies on those positions, so its moves don't change. records.py defines the terms.
    """
    if not surroundings.count:
        return floor
    first = len(floor.ahead.offsets) - 1
    size = first + surroundings.count
    own, further = np.repeat(np.arange(first), np.diff(floor.ahead.offsets)), np.arange(first, size)
    sources = np.concatenate([own, further, surroundings.steps[:, 0]])
    ends = np.concatenate([floor.ahead.ends, further, surroundings.steps[:, 1]])
    return floor._replace(
        places=Graph(np.pad(floor.places.offsets, (0, surroundings.count), "edge"), floor.places.ends),
        ahead=Graph(*grouped(sources, ends, size)),
        behind=Graph(*grouped(ends, sources, size)),
    )
