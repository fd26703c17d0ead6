"""Finds where the map begins in a CSV table, below any headings and to the right of any index."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

_INDEX_NAME = re.compile(
    r"unnamed.*|rows?(?:[ _.]?names?)?|index|idx|id|level_\d|[iry#]|(?:y|row) ?[\\/].+", re.I
)
_DIGITS = re.compile(r"\d+")


class Corner(NamedTuple):
    """The first row and column of the map's cells.

    `doubts` has "row" or "column" if that first row or column may be a numbering instead of cells.
    """

    top: int
    left: int
    doubts: tuple[str, ...] = ()


def number_in(field: str) -> float:
    field = field.strip().strip("'\"").lower()
    try:
        return float({"true": "1", "false": "0"}.get(field, field).replace(",", "."))
    except ValueError:
        return math.nan


def find_corner(rows: list[list[str]]) -> Corner | None:
    """Return where the cells begin, or None if the table has only headings.

    No row may be empty, or end in an empty field.
    """
    top = 0
    while top < len(rows) and _is_heading(rows[top], rows[top + 1 : top + 4]):
        top += 1
    if top == len(rows):
        return None
    body, width = rows[top:], len(rows[top])
    left = margin = min(map(_margin, body))
    # Find the last heading that names every column. R and pandas may write no field above the index.
    header = next((row for row in reversed(rows[:top]) if len(row) == width), None)
    if header is None and top and len(rows[top - 1]) == width - 1:
        names = rows[top - 1][margin:]
        if _is_series(names) or (len(names) > 1 and _is_series(names[1:]) and names[0] != "#"):
            header = ["", *rows[top - 1]]
    doubts = []
    while left < width - 1 and (header or left == margin):
        column = [row[left] if left < len(row) else "" for row in body]
        is_index = _is_index(column, body[0][left + 1 :], header[left:] if header else None)
        if left > margin and header and not header[left].strip() and _are_bare_cells(column):
            doubts.append("column")  # This is an index's second level, or cells without a heading.
            break
        if not is_index:
            if is_index is None and left == margin:
                doubts.append("column")
            break
        left += 1
    may_be_numbering = len(body) > 1 and [field.strip() for field in body[0][margin:]] == ["0", "1"]
    if may_be_numbering and not header and left == margin:
        doubts.append("row")
    return Corner(top, left, tuple(doubts))


def _is_heading(row: list[str], below: list[list[str]]) -> bool:
    """Return whether `row` is a heading, given the first few rows `below` it.

    A row with a repeated field is not. It is more likely a row of cells with a wrong symbol.
    """
    filled = [field for field in row if field.strip()]
    names = list(itertools.takewhile(lambda field: math.isnan(number_in(field)), filled))
    numbers = filled[len(names) :]
    if len(set(filled)) < len(filled):
        return False
    if names and (not any(map(_is_cell, filled)) or (names[0][0] == "#" and _is_series(filled))):
        return True
    if (
        not names
        and _counts_up(numbers)
        and (_has_non_cell(numbers) or (below and _are_unlike(row, below[0])))
    ):
        return True
    # Any other numbers are those of columns only if the row leaves room for an index.
    if not below or not (names or _margin(row) > _margin(below[0]) or len(row) == len(below[0]) - 1):
        return False
    if not _are_even(numbers):
        return False
    if _has_non_cell(numbers) or (names and all(_INDEX_NAME.fullmatch(name.strip()) for name in names)):
        return True
    index = [other[_margin(other)] for other in below if not _is_word(other)]
    is_numbered = _counts_up(index) and (not names or _has_non_cell(index))
    return _counts_up(numbers) and (is_numbered or (not names and not all(map(_is_cell, index))))


def _is_index(column: list[str], beside: list[str], names: list[str] | None) -> bool | None:
    """Return whether `column` is a row index, or None if that is ambiguous.

    `beside` has the first row's fields to the right of the column. `names` has the headings of the column and
    of those fields, if there are any.
    """
    counts = _counts_up(column)
    if counts and (_has_non_cell(column) or _are_unlike(column, beside)):
        return True
    if names is None:
        return None if counts and len(column) > 1 else False
    name, *others = names
    is_cells = all(map(_is_cell, column))
    if not name.strip():
        others = [other for other in others if other.strip()]
        if len(others) == 1 and is_cells:  # A single heading may be the table's title.
            if len(beside) != 1 or not counts:
                return False
            return None if " " in others[0].strip() else True
        return len(others) == len(beside) or _is_series(others)
    if _is_series(names):
        return False
    is_named = bool(_INDEX_NAME.fullmatch(name.strip())) or (len(others) > 1 and _is_series(others))
    if is_cells:
        if not counts:
            return False
        return True if is_named else None
    return is_named and len(set(column)) == len(column)


def _margin(row: list[str]) -> int:
    """Return the number of blank fields at the start of `row`."""
    return next(place for place, field in enumerate(row) if field.strip())


def _is_word(row: list[str]) -> bool:
    """Return whether `row` is a single word, such as the name of an index on a line of its own."""
    return len(row) == 1 and math.isnan(number_in(row[0]))


def _is_cell(field: str) -> bool:
    return number_in(field) in (0, 1)


def _are_bare_cells(column: list[str]) -> bool:
    return all(map(_is_cell, column)) and not _counts_up(column)


def _has_non_cell(fields: list[str]) -> bool:
    return len(fields) > 1 and not all(map(_is_cell, fields))


def _counts_up(fields: list[str]) -> bool:
    """Return whether `fields` count up from 0 or 1."""
    first = number_in(fields[0]) if fields and fields[0].strip()[:1].isdigit() else math.nan
    return first in (0, 1) and all(number_in(field) == first + place for place, field in enumerate(fields))


def _are_even(fields: list[str]) -> bool:
    """Return whether `fields` are evenly spaced numbers, as coordinates are."""
    numbers = list(map(number_in, fields))
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    is_even = all(step and math.isclose(step, steps[0], rel_tol=0.01) for step in steps)
    return bool(numbers) and not math.isnan(numbers[0]) and is_even


def _are_unlike(numbers: list[str], cells: list[str]) -> bool:
    """Return whether `numbers` are written as integers while `cells` are not, as with 0.0 or False."""
    return all(field.strip().isdigit() for field in numbers) and not any(
        field.strip(" '\"").isdigit() for field in cells
    )


def _is_series(names: Iterable[str]) -> bool:
    """Return whether `names` form a series, like 0, 1 or a, b, c or V1, V2. NumPy puts a # before it."""
    names = [name.strip().lstrip("# ") for name in names]
    if _are_even(names):
        return True
    if all(len(name) == 1 for name in names):
        return len(names) > 1 and all(ord(b) == ord(a) + 1 for a, b in itertools.pairwise(names))
    stems = {_DIGITS.sub("0", name) for name in names}
    return len(stems) == 1 and "0" in stems.pop()
