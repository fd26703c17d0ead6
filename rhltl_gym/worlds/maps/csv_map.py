"""Tables of 0 for floor and 1 for a wall, as spreadsheets, NumPy and pandas save them."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError, MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import blaming, read_text
from rhltl_gym.worlds.maps.csv_headings import find_corner, number_in
from rhltl_gym.worlds.maps.terrain import Terrain

_FLOOR, _WALL, _BLANK, _OTHER = range(4)
_MOST_FIELDS = 3 * limits.MAX_CELLS  # leaves room for headings and empty margins
_MOST_SPELLINGS = 100_000


def read_csv_map(path: Path) -> Terrain:
    text = read_text(path)
    with blaming(path):
        table = _Table(text)
        doubts = table.drop_headings()
        kinds = table.kinds()
        limits.require_cells(*kinds.shape)
    if doubts:
        warn(
            "numbers-or-cells",
            f"{path}: The first {' and '.join(doubts)} may be a numbering, and was read as cells. If it is "
            "a numbering, take it out. If it is cells, name the columns a, b and so on in a first row.",
        )
    return Terrain.of_floor(kinds == _FLOOR)


class _Kinds(dict[str, int]):
    """A cache of the kind of cell that each field spells. A map has millions of fields but few spellings."""

    def __missing__(self, field: str) -> int:
        kind = {0.0: _FLOOR, 1.0: _WALL}.get(number_in(field), _OTHER) if field.strip() else _BLANK
        if len(self) < _MOST_SPELLINGS:
            self[field] = kind
        return kind


def _delimiter(text: str) -> str:
    """Guess the delimiter: the first usual one that stands between two numbers.

    The comma is tried last, since it may be a decimal comma.
    """
    for delimiter in ";\t|,":
        between = rf"""(?<=[\deE])["' ]*{re.escape(delimiter)}["' ]*[\dtfTF]"""
        if delimiter in text and re.search(rf"^[\d\s\"'.,;|+-]*(?:(?i:true|false)|\d){between}", text, re.M):
            return delimiter
    # The last row may begin with a name, or have spaces between its cells.
    ending = re.search(r"""([;\t|, ])["' ]*(?:[\d.e+]+|true|false)["']?\Z""", text.rstrip()[-100:], re.I)
    if ending and ending[1] != " ":
        return ending[1]
    return " " if ending or re.search(r"^ *[\d.e+]+ +\d", text, re.MULTILINE) else ","


class _Table:
    """The non-empty rows of a CSV file, with their line numbers."""

    def __init__(self, text: str) -> None:
        delimiter = _delimiter(text[:1_000_000])
        if text.count(delimiter) + text.count("\n") > _MOST_FIELDS:
            raise LimitError(f"The map is past the limit of {limits.MAX_CELLS:,} cells. Use a smaller one.")
        self._kinds = _Kinds()
        self.rows: list[list[str]] = []
        self.lines: list[int] = []
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                while row and not row[-1].strip():
                    row.pop()
                if row:
                    self.rows.append(row)
                    self.lines.append(reader.line_num)
        except csv.Error as error:
            raise MapError(f"Line {reader.line_num} is not CSV: {error}. Save the file again.") from None

    def drop_headings(self) -> tuple[str, ...]:
        """Remove titles, the names of columns and rows, and an empty margin. Returns `Corner.doubts`."""
        corner = find_corner(self.rows)
        if corner is None:
            raise MapError("The file has no row of cells. Write 0 for floor and 1 for a wall.")
        self.rows, self.lines = self.rows[corner.top :], self.lines[corner.top :]
        if corner.left:
            self.rows = [row[corner.left :] for row in self.rows]
        return corner.doubts

    def kinds(self) -> np.ndarray:
        width = len(self.rows[0])
        coded = []
        for line, row in zip(self.lines, self.rows, strict=True):
            coded.append(bytes(map(self._kinds.__getitem__, row)))
            if _BLANK in coded[-1] or _OTHER in coded[-1]:
                column = next(place for place, kind in enumerate(coded[-1]) if kind > _WALL)
                found = repr(row[column][:40]) if row[column].strip() else "empty"
                raise MapError(
                    f"Line {line}, cell {column + 1} is {found}. Write 0 for floor and 1 for a wall, and "
                    "give the start and the labels separately."
                )
            if len(row) != width or not width:
                raise MapError(
                    f"The map is ragged: line {line} has {len(row):,} cells, and line {self.lines[0]} has "
                    f"{width:,}. Write 0 or 1 in every cell, and nothing else below the first row."
                )
        return np.frombuffer(b"".join(coded), np.uint8).reshape(-1, width)
