"""Converts the terrain of a map file to rows of characters, and its start and regions to cells."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError, concerning
from rhltl_gym.worlds.maps import regions as boxes
from rhltl_gym.worlds.maps.ascii_map import FLOOR, WALL, checked_cell
from rhltl_gym.worlds.maps.formats import read_map_file
from rhltl_gym.worlds.maps.frame import Frame
from rhltl_gym.worlds.maps.terrain import LAND, WATER
from rhltl_gym.worlds.maps.terrain import WALL as SOLID

_MOST_COARSENING = 10_000


class FloorPlan(NamedTuple):
    """Which cells of a map file are free, once it is coarsened and its walls are grown."""

    is_free: np.ndarray
    frame: Frame | None
    cell_size: float  # in the file's own units
    walls_grew: bool
    has_floor: np.ndarray | None = None  # For each cell, whether the file has any floor within it.

    @classmethod
    def read(cls, path: Path, coarsen: int, robot_radius: float, start: Any) -> "FloorPlan":
        """Read a map file, grow its walls by `robot_radius`, and coarsen it.

        No move joins water with land, so the terrain at `start` decides which of the two is floor.
        """
        coarsen = checks.whole_number("coarsen", coarsen, 1, _MOST_COARSENING)
        robot_radius = checks.real_number("robot_radius", robot_radius, 0)
        kinds, resolution, origin = read_map_file(path, coarsen)
        if coarsen > max(kinds.shape):
            problem = f"coarsen is {coarsen:,}, which is more than the whole map. Give a smaller one."
            raise MapError(problem).about("coarsen")
        starts_on_water = False
        if start is not None and kinds.max() == WATER:
            blocks = kinds[::coarsen, ::coarsen]
            starts_on_water = blocks[checked_cell(start, blocks.shape)] == WATER
        is_free, is_floor = kinds == (WATER if starts_on_water else LAND), kinds != SOLID
        if resolution is None:
            if robot_radius:
                raise _needs_ros("robot_radius")
            return cls(
                _coarsened(is_free, coarsen), None, coarsen, coarsen > 1, _any_in_block(is_floor, coarsen)
            )
        is_free = _with_clearance(is_free, robot_radius / resolution)
        # Blocks are counted from the bottom, which leaves the origin where it is.
        is_free = _coarsened(is_free[::-1], coarsen)[::-1]
        has_floor = _any_in_block(is_floor[::-1], coarsen)[::-1]
        frame = Frame(resolution * coarsen, *origin)
        return cls(is_free, frame, frame.resolution, coarsen > 1 or robot_radius > 0, has_floor)

    def rows(self) -> list[str]:
        symbols = np.where(self.is_free, np.uint8(ord(FLOOR)), np.uint8(ord(WALL)))
        return [row.tobytes().decode() for row in symbols]

    @concerning("start")
    def start_cell(self, start: Any, start_metres: Any) -> tuple[int, int]:
        height, width = self.is_free.shape
        if (start is None) == (start_metres is None):
            raise MapError(
                "A map file needs one start: give start as (row, column) or, on a ROS map, start_metres as "
                f"(x, y). {self._nearest_free((height // 2, width // 2), 'to the middle')}"
            )
        if start is not None:
            cell = checked_cell(start, self.is_free.shape)
        elif self.frame is None:
            raise _needs_ros("start_metres")
        elif (point := boxes.numbers_in(start_metres, 2)) is None:
            raise MapError(f"start_metres must be two numbers, (x, y), not {start_metres!r}.")
        else:
            cell = self.frame.cell(point[0], point[1], height)
            if not (0 <= cell[0] < height and 0 <= cell[1] < width):
                span = self.frame.span(self.is_free.shape)
                raise MapError(f"The start {tuple(point)} is off the map, which has {span}.")
        if not self.is_free[cell]:
            given = f"{cell}, as (row, column)," if start is not None else str(tuple(start_metres))
            what = "a wall or unknown" if self.frame else "a wall"
            near = ", or too near one for coarsen and robot_radius" if self.walls_grew else ""
            raise MapError(f"The start {given} is {what}{near}. {self._nearest_free(cell, 'to it')}")
        return cell

    def _nearest_free(self, cell: tuple[int, int], to_what: str) -> str:
        free = np.argwhere(self.is_free)
        if len(free) == 0:
            causes = "coarsen and robot_radius" if self.walls_grew else "that walls and floor aren't swapped"
            return f"No cell of the map is free: check {causes}."
        row, column = free[np.square(free - cell).sum(axis=1).argmin()].tolist()
        pose = ""
        if self.frame:
            pose = ", at ({:.10g}, {:.10g}) in metres".format(
                *self.frame.centre(row, column, len(self.is_free))
            )
        return f"The nearest free cell {to_what} is {(row, column)}{pose}."

    def regions(self, regions: Any, regions_metres: Any) -> boxes.Regions:
        found = boxes.checked_regions({} if regions is None else regions, self.is_free.shape)
        boxes.warn_of_walled_regions(found, self.is_free)
        if regions_metres is not None:
            if self.frame is None:
                raise _needs_ros("regions_metres")
            for label, cells in boxes.regions_from_metres(regions_metres, self.frame, self.is_free).items():
                found[label] = found.get(label, ()) + cells
        return found


def _needs_ros(keyword: str) -> MapError:
    problem = f"{keyword} needs a ROS map: only its .yaml file says how large a cell is. Use cells."
    return MapError(problem).about(keyword)


def _coarsened(is_free: np.ndarray, factor: int) -> np.ndarray:
    """Merge each `factor` x `factor` block into one cell, which is free only if the whole block is.

    So no wall is lost. A block that extends past the map's edge is not free.
    """
    if factor == 1:
        return is_free
    rows, columns = (side // factor for side in is_free.shape)
    whole = is_free[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return np.pad(whole.all(axis=(1, 3)), [(0, int(side % factor > 0)) for side in is_free.shape])


def _any_in_block(is_floor: np.ndarray, factor: int) -> np.ndarray:
    """Return, for each block of `_coarsened`, whether it has any floor."""
    rows, columns = (np.arange(0, side, factor) for side in is_floor.shape)
    return np.logical_or.reduceat(np.logical_or.reduceat(is_floor, rows, axis=0), columns, axis=1)


def _with_clearance(is_free: np.ndarray, radius: float) -> np.ndarray:
    """Return a mask of the cells where a centred disc of `radius` cells touches no wall and no map edge."""
    radius *= 1 - 1e-9  # a disc that just fits must not be lost to rounding
    if radius <= 0.5:
        return is_free
    if 2 * radius > min(is_free.shape):
        return np.zeros_like(is_free)
    padded = np.pad(is_free, 1)
    columns = np.arange(padded.shape[1], dtype=np.int32)
    to_left = columns - np.maximum.accumulate(np.where(padded, 0, columns), axis=1)
    to_right = (
        np.minimum.accumulate(np.where(padded, columns[-1], columns)[:, ::-1], axis=1)[:, ::-1] - columns
    )
    to_wall = np.minimum(to_left, to_right)  # This is the distance to the nearest wall in the same row.
    clear = padded.copy()
    for rows in range(math.ceil(radius + 0.5)):
        far_enough = to_wall >= math.ceil(math.sqrt(radius**2 - max(rows - 0.5, 0) ** 2) + 0.5)
        clear[rows:] &= far_enough[: len(clear) - rows]
        clear[: len(clear) - rows] &= far_enough[rows:]
    return clear[1:-1, 1:-1]
