"""The common result of all readers of map files."""

from typing import NamedTuple

import numpy as np

WALL, LAND, WATER = 0, 1, 2


class Terrain(NamedTuple):
    """The cells of a map file. `kinds` has WALL, LAND or WATER for each, with row 0 on top.

    Only ROS maps have a `resolution` and an `origin`.
    """

    kinds: np.ndarray
    resolution: float | None = None  # The side of a cell, in metres.
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and yaw of the lower left corner

    @classmethod
    def of_floor(cls, is_free: np.ndarray) -> "Terrain":
        return cls(is_free.astype(np.uint8))
