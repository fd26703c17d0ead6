"""np.linalg's solve, inv and det, on matrices whose entries may be symbols.

Elimination would divide by pivots, and which of them are 0 differs from state to state. So these functions
use cofactors, and divide only by what is 0 when the matrix is singular.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.tracing.elements import Element, array_of, example, holds_symbol, objects
from rhltl_gym.tracing.refusals import UntraceableError

_LARGEST = 6  # The cofactors of n rows take about n * n * 2**n operations.

Places = tuple[int, ...]


def solve(kind: type, a: Any, b: Any) -> np.ndarray:
    matrix, right = _matrix(a), objects(b, kind)
    if right.ndim > 2:
        raise UntraceableError("it solves for a stack of matrices. Solve for one at a time")
    columns = [_solution(matrix, list(column)) for column in right.reshape(len(right), -1).T]
    return array_of((each for row in zip(*columns, strict=True) for each in row), right.shape)


def inv(kind: type, a: Any) -> np.ndarray:
    return solve(kind, a, np.eye(len(a)))


def det(kind: type, a: Any) -> Any:
    matrix = _matrix(a)
    places = tuple(range(len(matrix)))
    return _minors(matrix)(places, places)


def _matrix(value: Any) -> np.ndarray:
    matrix = objects(value, np.float64)
    if matrix.ndim != 2 or (len(matrix) > _LARGEST and holds_symbol(matrix)):
        raise UntraceableError(
            f"np.linalg takes one matrix at a time, of at most {_LARGEST} rows if it depends on the state or "
            "the action. Split the matrix into blocks, or write out the solution"
        )
    return matrix


def _is_zero(entry: Any) -> bool:
    return not isinstance(entry, Element) and entry == 0


def _dot(first: Any, second: Any) -> Any:
    """Return a dot product without the terms that are always 0, so that it depends on fewer axes."""
    terms = [a * b for a, b in zip(first, second, strict=True) if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else np.float64(0)


def _without(places: Places, place: int) -> Places:
    return tuple(each for each in places if each != place)


def _minors(matrix: np.ndarray) -> Callable[[Places, Places], Any]:
    """A function that gives the determinant of some rows and columns of `matrix`."""

    @functools.cache
    def minor(rows: Places, columns: Places) -> Any:
        if len(rows) < 2:
            return matrix[rows[0], columns[0]] if rows else np.float64(1)
        entries = [matrix[rows[0], column] for column in columns]
        rest = [minor(rows[1:], _without(columns, column)) for column in columns]
        return _dot(entries[::2], rest[::2]) - _dot(entries[1::2], rest[1::2])

    return minor


def _solution(matrix: np.ndarray, right: list[Any]) -> list[Any]:
    if not holds_symbol(matrix):
        return [_dot(row, right) for row in np.linalg.inv(example(matrix))] if right else []
    places = tuple(range(len(matrix)))
    for row in places:
        # A row with one entry gives its unknown at once, and more tightly than a ratio of determinants.
        columns = [column for column in places if not _is_zero(matrix[row, column])]
        if len(columns) == 1:
            column, others = columns[0], _without(places, row)
            known = right[row] if _is_zero(right[row]) else right[row] / matrix[row, column]
            remaining = [right[other] - _dot([matrix[other, column]], [known]) for other in others]
            rest = _solution(np.delete(np.delete(matrix, row, 0), column, 1), remaining)
            return [*rest[:column], known, *rest[column:]]
    minor = _minors(matrix)

    def cofactor(row: int, column: int) -> Any:
        found = minor(_without(places, row), _without(places, column))
        return -found if (row + column) % 2 else found

    determinant = minor(places, places)
    return [_dot([cofactor(row, column) for row in places], right) / determinant for column in places]
