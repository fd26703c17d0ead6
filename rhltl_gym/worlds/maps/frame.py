"""Where the cells of a ROS map lie in the world."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_SLACK = 1e-6  # A point within this share of a cell from a border is on it, which absorbs rounding errors.

Rectangle = tuple[int, int, int, int]  # top, left, bottom and right, all included


class Frame(NamedTuple):
    """A map's pose: its lower left corner is at (x, y), and it is rotated about that by `yaw` radians."""

    resolution: float  # The side of a cell, in metres.
    x: float
    y: float
    yaw: float

    def centre(self, row: Any, column: Any, height: int) -> tuple[Any, Any]:
        """Return the x and y of a cell's centre on a map of `height` rows. Arrays of cells work too."""
        right, up = (column + 0.5) * self.resolution, (height - row - 0.5) * self.resolution
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        return self.x + cos * right - sin * up, self.y + sin * right + cos * up

    def _in_cells(self, x: float, y: float) -> tuple[float, float]:
        """How many cells a point is to the right of the lower left corner, and above it."""
        east, north = (x - self.x) / self.resolution, (y - self.y) / self.resolution
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        return cos * east + sin * north, cos * north - sin * east

    def cell(self, x: float, y: float, height: int) -> tuple[int, int]:
        """The row and column of a point, which may be off the map."""
        right, up = self._in_cells(x, y)
        return height - 1 - math.floor(up + _SLACK), math.floor(right + _SLACK)

    def covering(self, box: Sequence[float], shape: tuple[int, ...]) -> list[Rectangle]:
        """Return rectangles of all the cells that overlap `box`, which is (x1, y1, x2, y2) in metres."""
        slack = _SLACK * self.resolution
        (west, east), (south, north) = (
            (min(ends) + slack, max(max(ends) - slack, min(ends) + 2 * slack))
            for ends in (box[::2], box[1::2])
        )
        corners = np.array([self._in_cells(x, y) for x in (west, east) for y in (south, north)])
        (left, lowest), (right, highest) = np.floor(corners.min(axis=0)), np.floor(corners.max(axis=0))
        height, width = shape
        rows = range(int(max(height - 1 - highest, 0)), int(min(height - lowest, height)))
        columns = np.arange(int(np.clip(left, 0, width)), int(np.clip(right + 1, 0, width)))
        # On a rotated map, the bounding rectangle includes cells that the box doesn't overlap.
        reach = (abs(math.cos(self.yaw)) + abs(math.sin(self.yaw))) * self.resolution / 2
        found: list[Rectangle] = []
        for row in rows:
            x, y = self.centre(row, columns, height)
            run = columns[(x + reach > west) & (x - reach < east) & (y + reach > south) & (y - reach < north)]
            if len(run):
                first, last = int(run[0]), int(run[-1])
                top = found.pop()[0] if found and found[-1][1:] == (first, row - 1, last) else row
                found.append((top, first, row, last))
        return found

    def span(self, shape: tuple[int, ...]) -> str:
        height, width = shape
        x, y = self.centre(np.array([-0.5, height - 0.5])[:, None], np.array([-0.5, width - 0.5]), height)
        return f"x from {x.min():g} to {x.max():g} and y from {y.min():g} to {y.max():g}"
