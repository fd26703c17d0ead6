"""Zonotopes, with every rounding error accounted for.

A zonotope holds the points `centre + generators @ shares + e`, where each share is from -1 to 1 and `e` is
within `box`. Its first rows are the state, and the rest the action that feedback gives in that state.
"""

import math
from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot
from rhltl_gym.tracing.enclosures import UNDERFLOW
from rhltl_gym.tracing.intervals import ULP

# This share of the absolute terms of a sum covers the sum's rounding, for up to `MOST_TERMS` terms.
SUM_ERROR, MOST_TERMS = 64 * ULP, 120
_DUST = 1e-4  # A side of the box becomes a generator once it is this share of its row's radius.


class Zonotope(NamedTuple):
    """A zonotope whose number of generators the caller keeps. `radii` bounds it around its centre.

    `spare` is scratch space in the shape of `generators`, and `square` has a row and a column for each axis.
    """

    centre: np.ndarray
    box: np.ndarray
    radii: np.ndarray
    generators: np.ndarray
    spare: np.ndarray
    square: np.ndarray

    @classmethod
    def empty(cls, axes: int, inputs: int, room: int) -> "Zonotope":
        rows = axes + inputs
        (centre, box, radii), (generators, spare) = np.zeros((3, rows)), np.zeros((2, rows, room))
        return cls(centre, box, radii, generators, spare, np.zeros((axes, axes)))


@hot
def total(row: np.ndarray, count: int) -> float:
    """Return an upper bound on the sum of the magnitudes of the first `count` numbers of `row`."""
    a = b = c = d = 0.0  # Four sums that don't wait for each other take a quarter of the time.
    for group in range(count // 4):
        a, b = a + abs(row[4 * group]), b + abs(row[4 * group + 1])
        c, d = c + abs(row[4 * group + 2]), d + abs(row[4 * group + 3])
    for place in range(count - count % 4, count):
        a += abs(row[place])
    return (a + b + c + d) * (1 + (count + 8) * ULP)


@hot
def combine(shape: Zonotope, count: int, weights: np.ndarray, target: np.ndarray) -> float:
    """Write a weighted sum of the generators' first rows to `target`. Return the box of that sum."""
    for place in range(count):
        target[place] = 0.0
    box = 0.0
    for row in range(len(weights)):
        weight, source = weights[row], shape.generators[row]
        if weight != 0:
            box += abs(weight) * (shape.box[row] + SUM_ERROR * shape.radii[row])
            for place in range(count):
                target[place] += weight * source[place]
    return box * (1 + SUM_ERROR) + UNDERFLOW


@hot
def add_generator(shape: Zonotope, count: int, row: int, length: float) -> int:
    """Add a generator along one row, and return the new count."""
    for each in range(len(shape.generators)):
        shape.generators[each, count] = length if each == row else 0.0
    return count + 1


@hot
def settle(shape: Zonotope, count: int, has_room: bool) -> int:
    """Compute the state's radii, and turn the larger sides of the box into generators. Return the new count.

    A box forgets how the axes depend on each other, so it would grow at every step.
    """
    for row in range(len(shape.square)):
        shape.radii[row] = (total(shape.generators[row], count) + shape.box[row]) * (1 + 2 * ULP)
        if has_room and shape.box[row] > _DUST * shape.radii[row]:
            count = add_generator(shape, count, row, shape.box[row])
            shape.box[row] = 0.0
    return count


@hot
def _choose_basis(shape: Zonotope, old: int) -> None:
    """Set `square` to a lower triangular basis in which the first `old` generators are about round.

    The basis is the Cholesky factor of their weighted moments. Any other would be as sound.
    """
    generators, basis, axes = shape.generators, shape.square, len(shape.square)
    weights, weighted = shape.spare[0], shape.spare[1]
    for place in range(old):
        weights[place] = 1e-9
    for row in range(axes):
        unit = 1 / (shape.radii[row] + UNDERFLOW)
        for place in range(old):
            weights[place] += abs(generators[row, place]) * unit
    for row in range(axes):
        for place in range(old):
            weighted[place] = generators[row, place] / weights[place]
        for column in range(row + 1):
            moment = 0.0
            for place in range(old):
                moment += weighted[place] * generators[column, place]
            rest = moment
            for earlier in range(column):
                rest -= basis[row, earlier] * basis[column, earlier]
            if column < row:
                basis[row, column] = rest / basis[column, column]
            else:
                basis[row, row] = math.sqrt(max(rest, 1e-12 * moment) + UNDERFLOW)


@hot
def merge(shape: Zonotope, count: int, old: int) -> int:
    """Replace the first `old` generators by a parallelotope that holds them, and return the new count.

    `old` is at least the number of axes. Call `settle` next, since the radii grow.
    """
    generators, basis, axes = shape.generators, shape.square, len(shape.square)
    _choose_basis(shape, old)
    lengths = shape.spare[0]
    for row in range(axes):  # Substitution writes the old generators in the basis.
        target = generators[row]
        for column in range(row):
            weight, source = basis[row, column], generators[column]
            for place in range(old if weight != 0 else 0):
                target[place] -= weight * source[place]
        for place in range(old):
            target[place] /= basis[row, row]
        lengths[row] = total(target, old)
    for row in range(axes):
        for column in range(axes):
            generators[row, column] = basis[row, column] * lengths[column] if column <= row else 0.0
        # Substitution is exact for a basis that is wrong by a few roundings in each entry.
        shape.box[row] = (shape.box[row] + 2 * SUM_ERROR * total(generators[row], axes)) * (
            1 + 2 * ULP
        ) + UNDERFLOW
        for place in range(count - old):
            generators[row, axes + place] = generators[row, old + place]
    return axes + count - old
