"""What every kind of map file is read into."""

from typing import NamedTuple

import numpy as np

WALL, LAND, WATER = 0, 1, 2


class Terrain(NamedTuple):
    """`kinds` has WALL, LAND or WATER for each cell, with row 0 on top. Only ROS maps have the rest."""

    kinds: np.ndarray
    resolution: float | None = None  # metres to a cell's side
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and yaw of the lower left corner

    @classmethod
    def of_floor(cls, is_free: np.ndarray) -> "Terrain":
        return cls(is_free.astype(np.uint8))
