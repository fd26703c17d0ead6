"""Where other things may stand in a world, and how they move."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Spots(NamedTuple):
    """For a system whose states say more than where the agent stands. Otherwise each state is a spot.

    Attributes:
        of_state: the number of the spot that the agent takes up in each state.
        steps: (spots, any number), where a mover may go in one step, or -1. It may also go as the agent may.
    """

    names: tuple[Hashable, ...]
    of_state: np.ndarray
    steps: np.ndarray
