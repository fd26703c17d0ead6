"""Reads state names as coordinates, which locate the positions that are not in the model."""

import operator
from collections.abc import Collection, Hashable, Iterable
from numbers import Real
from typing import Any, NamedTuple

Point = tuple[int, ...]

# The most distinct steps for each number of axes. With more, the names are not treated as coordinates.
_MOST_STEPS = {1: 8, 2: 8, 3: 26}


def as_point(name: Any) -> Point | None:
    """Return the coordinates of a name that is a whole number or a tuple of them, and otherwise None."""
    parts = name if isinstance(name, tuple) else (name,)
    if all(isinstance(part, Real) and float(part).is_integer() for part in parts):
        return tuple(map(int, parts))
    return None


def is_cell(name: Any, shape: tuple[int, ...]) -> bool:
    """Whether `name` is a row and a column of a map of that shape."""
    point = as_point(name) or ()
    return len(point) == len(shape) and all(0 <= at < side for at, side in zip(point, shape, strict=True))


def step_between(source: Any, end: Any) -> Point | None:
    """Return the change of coordinates from `source` to `end`, or None if either is not a point."""
    first, second = as_point(source), as_point(end)
    return tuple(map(operator.sub, second, first)) if first and second else None


class Lattice(NamedTuple):
    """The geometry of a model whose state names are coordinates.

    `steps` has each change of coordinates that a move makes, a unit step along each axis, and the reverse of
    each of those. `has_tuples` says whether the names are tuples or single numbers.
    """

    steps: tuple[Point, ...]
    has_tuples: bool

    @classmethod
    def of(cls, names: Collection[Hashable], moves: Iterable[tuple[Hashable, Hashable]]) -> "Lattice | None":
        """Infer the lattice from state names and from moves, which are (source, target) pairs of names.

        Returns None unless all `names` are coordinates of one kind, with few distinct steps between them.
        """
        points: dict[Hashable, Any] = {name: as_point(name) for name in names}
        if None in points.values():
            return None
        kinds = {(len(point), isinstance(name, tuple)) for name, point in points.items()}
        axes, has_tuples = kinds.pop()
        if kinds or axes not in _MOST_STEPS:
            return None
        steps = {tuple(int(axis == chosen) for axis in range(axes)) for chosen in range(axes)}
        steps |= {tuple(map(operator.sub, points[to], points[at])) for at, to in moves if to != at}
        steps |= {tuple(map(operator.neg, step)) for step in steps}
        return cls(tuple(sorted(steps)), has_tuples) if len(steps) <= _MOST_STEPS[axes] else None

    def has(self, name: Any) -> bool:
        point = as_point(name)
        return isinstance(name, tuple) == self.has_tuples and len(point or ()) == len(self.steps[0])

    def neighbours(self, name: Any) -> list[Hashable]:
        if self.has_tuples:
            return [tuple(map(operator.add, name, step)) for step in self.steps]
        return [name + step for (step,) in self.steps]
