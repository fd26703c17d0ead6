"""The positions that movers and obstacles can occupy in a world, which are called spots."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Spots(NamedTuple):
    """The positions of a system whose states hold more than the agent's position.

    In a system without `Spots`, each state is its own position.

    Attributes:
        of_state: for each state, the index in `names` of the agent's position.
        steps: for each spot, a row of the spots that a mover can reach in one step, padded with -1. A mover
            can also make any move that the agent can.
    """

    names: tuple[Hashable, ...]
    of_state: np.ndarray
    steps: np.ndarray
