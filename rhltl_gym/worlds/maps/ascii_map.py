"""Parses the text of an ASCII map into a rectangle of characters."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import MapError, concerning
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import normalised
from rhltl_gym.worlds.maps.regions import numbers_in

START, FLOOR, WALL, SPACE = "@", ".", "#", " "


@concerning("start")
def checked_cell(start: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    numbers = numbers_in(start, 2)
    if numbers is None or numbers != list(map(int, numbers)):
        raise MapError(
            f"The start must be a cell, as (row, column) in whole numbers, not {start!r}. On an ASCII map it "
            "may be one character. On a ROS map, give metres as start_metres."
        )
    row, column = map(int, numbers)
    if not (0 <= row < shape[0] and 0 <= column < shape[1]):
        raise MapError(
            f"The start {(row, column)} is off the map, which has the rows 0 to {shape[0] - 1} and the "
            f"columns 0 to {shape[1] - 1}. A cell is (row, column)."
        )
    return row, column


def _cleaned(text: str) -> str:
    return normalised(text).lstrip("\ufeff").replace("\u00a0", SPACE)


def _listed_row(row: Any) -> str:
    """Convert a row to a string. It may be given as a sequence of characters, as in FrozenLake's `desc`."""
    is_whole = isinstance(row, str | bytes) or not isinstance(row, Iterable)
    parts = [
        part.decode("latin-1") if isinstance(part, bytes) else part for part in ([row] if is_whole else row)
    ]
    if not all(isinstance(part, str) and (is_whole or len(normalised(part)) == 1) for part in parts):
        raise MapError(f"A row of the map must be a string or a list of characters, not {row!r}.")
    return _cleaned("".join(parts)).rstrip("\r\n")


def _without_margins(text: str, space_is_declared: bool) -> list[str]:
    """Split a map into lines, and strip its margins.

    If spaces are cells, the margin is only the spaces that every line has at its start or its end.
    """
    lines = _cleaned(text).splitlines()
    stripped = [line.strip() for line in lines]
    filled = [line for line in lines if line.strip()]
    right = max((len(line.rstrip()) for line in filled), default=0)
    if not space_is_declared and not any(SPACE in line for line in stripped):
        # No space lies between two cells, so outer spaces are cells only if they make the map rectangular.
        is_ragged = len({len(line) for line in stripped if line}) > 1
        is_squared = len({len(line) for line in filled}) == 1
        if is_squared and not is_ragged and len({len(line.lstrip()) for line in filled}) > 1:
            warn(
                "uneven-margin",
                "The map's rows begin with different numbers of spaces, which were taken off, so its columns "
                'shifted. If the spaces are cells, put " " in the legend or in walls. Else indent all alike.',
            )
        if not (is_ragged and is_squared):
            return stripped
    left = len(os.path.commonprefix([line[: -len(line.lstrip())] for line in filled]))
    return [(line.rstrip().ljust(len(line)))[left:right] for line in lines]


class AsciiMap:
    """A rectangle of characters. A list of rows is taken as it is, and a string loses its margins.

    If the space is declared as a wall or in the legend, short rows are padded with spaces.
    """

    def __init__(self, text: Any, space_is_declared: bool) -> None:
        if isinstance(text, str):
            lines = _without_margins(text, space_is_declared)
        elif isinstance(text, Iterable) and not isinstance(text, bytes | Mapping | set):
            lines = list(map(_listed_row, text))
        else:
            raise MapError(
                f"The map must be a string or a list of rows, not {text!r}. For a file, use from_map_file."
            )
        filled = [n for n, line in enumerate(lines) if (line.strip() if isinstance(text, str) else line)]
        if not filled:
            raise MapError(f"The map is empty. Draw it in rows, with {START} for the start.")
        self.first_line = filled[0]
        self.rows = tuple(lines[filled[0] : filled[-1] + 1])
        if space_is_declared:
            longest = max(map(len, self.rows))
            limits.require_cells(len(self.rows), longest)
            self.rows = tuple(row.ljust(longest) for row in self.rows)
        width = self._width()
        data = "".join(self.rows).encode("utf-32-le", "surrogatepass")
        self.codes = np.frombuffer(data, "<u4").reshape(-1, width)
        if not space_is_declared:
            self._refuse_spaced_out()

    def _width(self) -> int:
        widths = [len(row) for row in self.rows]
        width = int(np.bincount([width for width in widths if width]).argmax())
        width = widths[0] if widths.count(widths[0]) == widths.count(width) else width
        limits.require_cells(len(self.rows), width)
        for row, found in enumerate(widths):
            if found != width:
                raise MapError(
                    f"The map is ragged: row {row + 1} has {found} cells, and row {widths.index(width) + 1} "
                    f"has {width}. Make all rows equally long or, to fill them up with spaces, put a space "
                    "in the legend or in walls.",
                    self.first_line + row,
                )
        return width

    def _refuse_spaced_out(self) -> None:
        """Refuse a map with spaces between all columns, as in "# # #".

        They would be read as holes in walls.
        """
        is_space = self.codes == ord(SPACE)
        blank = is_space.all(axis=0)
        side_by_side = ~blank[1:] & ~blank[:-1]
        if (
            min(len(self.rows), (~blank).sum()) > 1
            and not side_by_side.any()
            and not is_space[:, ~blank].any()
        ):
            raise MapError(
                "The map has spaces between all its columns. Take them out or, if they are floor, put "
                '" " in the legend with no labels.',
                self.first_line,
            )

    def any_of(self, symbols: str) -> np.ndarray:
        return np.isin(self.codes, [ord(symbol) for symbol in symbols])

    def error_at(self, cell: Any, problem: str) -> MapError:
        row, column = map(int, cell)
        message = f"Row {row + 1}, column {column + 1} of the map: {self.rows[row][column]!r} {problem}"
        return MapError(message, self.first_line + row)
