"""The floor on which movers walk, once the places that the model lacks are added to it."""

import numpy as np

from rhltl_gym.shield.movers.records import Floor, Graph
from rhltl_gym.solvers.games.game import grouped
from rhltl_gym.worlds.finite.surroundings import Surroundings


def with_surroundings(floor: Floor, surroundings: Surroundings) -> Floor:
    """The further spots have no places, so the agent's own moves stay as they are."""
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
