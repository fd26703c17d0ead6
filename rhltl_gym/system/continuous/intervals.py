"""Evaluates a list of operations on intervals, or on numbers.

An interval holds the real result and numpy's, for any operands within theirs. A truth is 0 or 1, so (0, 1) is
undecided. Ends that are NaN stand for anything at all, NaN included. With a `unit` of 0 nothing is rounded,
and equal ends give what numpy gives.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from rhltl_gym.base.jit import hot, unsigned

Interval = tuple[float, float]

ULP = 2.0**-52
# What an operation depends on, or what has changed since the last evaluation. Axis i is `FIRST_AXIS << i`.
ALWAYS, ACTION, FIRST_AXIS = 1, 2, 4

_LIBRARY = 8  # in ulps: numpy's own functions may be 4 from the truth, and the C library's 2
_TINY, _HUGE = 1e-300, 1.7e308
_ANYTHING, _ALL_NUMBERS = (math.nan, math.nan), (-math.inf, math.inf)


class Op(enum.IntEnum):
    INPUT, CONSTANT, WHERE, AND, OR = range(5)
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, FLOOR_DIVIDE, REMAINDER, MINIMUM, MAXIMUM = range(5, 14)
    HYPOT, ARCTAN2, LESS, LESS_EQUAL, EQUAL, NOT, NEGATIVE, ABSOLUTE, SQUARE, SIN, COS, TAN = range(14, 26)
    ARCCOS, SIGN, FLOOR, RINT, SQRT, EXP, LOG, SINH, COSH, TANH, ARCSIN, ARCTAN = range(26, 38)


class Program(NamedTuple):
    """`values` has an interval for each axis, each coordinate of the action, each constant and each step."""

    steps: np.ndarray  # [step]: the operation, what it depends on, and the rows of its result and operands
    values: np.ndarray
    outputs: np.ndarray  # rows of `values`


@hot
def _down(value: float, unit: float) -> float:
    """It keeps the sign, which rounding never gets wrong, so that a root of a product stays a number."""
    if unit == 0:
        return value
    value = min(value, _HUGE)
    lower = value - (abs(value) * unit + _TINY)
    return 0.0 if lower < 0 and math.copysign(1.0, value) > 0 else lower


@hot
def _widened(low: float, high: float, unit: float) -> Interval:
    return _down(low, unit), -_down(-high, unit)


@hot
def _sum_down(a: float, b: float, unit: float) -> float:
    total = a + b
    part = total - a
    return total if (a - (total - part)) + (b - part) >= 0 else _down(total, unit)  # Knuth's two-sum


@hot
def _sum(a: float, b: float, c: float, d: float, unit: float) -> Interval:
    if math.isnan(a + d) or math.isnan(b + c):
        return _ANYTHING
    return _sum_down(a, c, unit), -_sum_down(-b, -d, unit)


@hot
def _is_exact(a: float, b: float) -> bool:
    """Whether their product surely needs no rounding."""
    return a == 0 or b == 0 or (np.float32(a) == a and np.float32(b) == b)


@hot
def _product_down(a: float, b: float, unit: float) -> float:
    return a * b if _is_exact(a, b) else _down(a * b, unit)


@hot
def _product(a: float, b: float, c: float, d: float, unit: float) -> Interval:
    if (a <= 0 <= b and max(-c, d) == math.inf) or (c <= 0 <= d and max(-a, b) == math.inf):
        return _ANYTHING
    low, high = math.inf, -math.inf
    for one in (a, b):
        low = min(low, _product_down(one, c if one >= 0 else d, unit))
        high = max(high, -_product_down(-one, d if one >= 0 else c, unit))
    return low, high


@hot
def _quotient(a: float, b: float, c: float, d: float, unit: float, floors: bool) -> Interval:
    if (a <= 0 <= b and c <= 0 <= d) or (max(-a, b) == math.inf and (floors or max(-c, d) == math.inf)):
        return _ANYTHING
    if c <= 0 <= d and (unit > 0 or c < d):
        return _ALL_NUMBERS  # a zero may have either sign
    low, high = math.inf, -math.inf
    for above in (a, b):
        for below in (c, d):
            ratio = above / below
            if floors and below != 0:  # the floor of a rounded ratio may be one too high
                rest = np.fmod(above, below)
                ratio = np.rint((above - rest) / below) - (rest != 0 and (rest < 0) != (below < 0))
                is_exact = abs(ratio) < 2.0**50
            else:
                is_exact = _is_exact(ratio, below) and ratio * below == above
            least, most = _widened(ratio, ratio, 0.0 if is_exact else 4 * unit)
            low, high = min(low, least), max(high, most)
    return low, high


@hot
def _remainder(a: float, b: float, c: float, d: float, unit: float) -> Interval:
    if c <= 0 <= d or max(-a, b) == math.inf:
        return _ANYTHING
    if c == d:
        low, high = np.remainder(a, c), np.remainder(b, c)
        if a == b or (b - a < abs(c) / 2 and low < high):
            # Only operands of opposite signs leave numpy something to round.
            return _widened(low, high, 0.0 if (a >= 0 if c > 0 else b <= 0) else unit)
    return min(c, 0.0), max(d, 0.0)


@hot
def _magnitude(a: float, b: float) -> Interval:
    return max(max(a, -b), 0.0), max(-a, b)


@hot
def _power(a: float, b: float, c: float, d: float, unit: float) -> Interval:
    if c == d and abs(c) < math.inf and c == np.floor(c):
        if c % 2 == 0:
            a, b = _magnitude(a, b)
        elif c < 0 and a <= 0 <= b and (unit > 0 or a < b):
            return _ALL_NUMBERS
    elif a < 0:
        return _ANYTHING
    elif a == 0 and c < 0 and unit > 0:
        return _ALL_NUMBERS
    low, high = math.inf, -math.inf
    for base in (a, b):
        for exponent in (c, d):
            value = np.power(base, exponent)
            least, most = _widened(value, value, 0.0 if base == 0 or abs(base) == 1 else _LIBRARY * unit)
            low, high = min(low, least), max(high, most)
    return low, high


@hot
def _angle(a: float, b: float, c: float, d: float, unit: float) -> Interval:
    """Of the points whose y is from `a` to `b`, and whose x is from `c` to `d`."""
    if a <= 0 <= b and c <= 0 and (unit > 0 or a < b or c < d):
        return _widened(-math.pi, math.pi, _LIBRARY * unit)
    low, high = math.inf, -math.inf
    for y in (a, b):  # off the cut, the extremes are at corners
        for x in (c, d):
            angle = math.atan2(y, x)
            least, most = _widened(angle, angle, _LIBRARY * unit)
            low, high = min(low, least), max(high, most)
    return low, high


@hot
def _may_pass(a: float, b: float, point: float, period: float) -> bool:
    """Whether `point` plus some periods may lie between `a` and `b`."""
    doubt = 8 * ULP * (1 + max(-a, b))
    return a < b and np.ceil((a - point) / period - doubt) <= (b - point) / period + doubt


@hot
def _wave(a: float, b: float, unit: float, is_sine: bool) -> Interval:
    if max(-a, b) == math.inf:
        return _ANYTHING
    first = last = math.sin(a) if is_sine else math.cos(a)
    if a < b:
        last = math.sin(b) if is_sine else math.cos(b)
    low, high = _widened(min(first, last), max(first, last), _LIBRARY * unit)
    peak = math.pi / 2 if is_sine else 0.0
    low = -1.0 if _may_pass(a, b, peak + math.pi, 2 * math.pi) else max(low, -1.0)
    return low, 1.0 if _may_pass(a, b, peak, 2 * math.pi) else min(high, 1.0)


@hot
def _rising(op: int, value: float) -> float:
    if op == Op.SIGN:
        return np.sign(value)
    if op == Op.FLOOR:
        return np.floor(value)
    if op == Op.RINT:
        return np.rint(value)
    if op == Op.SQRT:
        return np.sqrt(value)
    if op == Op.EXP:
        return np.exp(value)
    if op == Op.LOG:
        return np.log(value)
    if op == Op.SINH:
        return np.sinh(value)
    if op == Op.COSH:
        return np.cosh(value)
    if op == Op.TANH:
        return np.tanh(value)
    if op == Op.ARCSIN:
        return np.arcsin(value)
    return np.tan(value) if op == Op.TAN else np.arctan(value)


@hot
def _monotone(op: int, a: float, b: float, unit: float) -> Interval:
    if op == Op.COSH:
        a, b = _magnitude(a, b)
    elif op == Op.TAN and max(-a, b) == math.inf:
        return _ANYTHING
    elif op == Op.TAN and _may_pass(a, b, math.pi / 2, math.pi):
        return _ALL_NUMBERS
    low, high = (np.arccos(b), np.arccos(a)) if op == Op.ARCCOS else (_rising(op, a), _rising(op, b))
    if math.isnan(low) or math.isnan(high):
        return _ANYTHING
    if op == Op.SIGN or op == Op.FLOOR or op == Op.RINT:
        return low, high
    low, high = _widened(low, high, _LIBRARY * unit)
    return (max(low, -1.0), min(high, 1.0)) if op == Op.TANH else (low, high)


@hot
def _apply(op: int, a: float, b: float, c: float, d: float, unit: float) -> Interval:
    """The first operand is from `a` to `b`, and the second from `c` to `d`."""
    if op == Op.AND and (b == 0 or d == 0):
        return 0.0, 0.0
    if op == Op.OR and (a == 1 or c == 1):
        return 1.0, 1.0
    if math.isnan(a) or math.isnan(c):
        return _ANYTHING
    if op == Op.ADD or op == Op.SUBTRACT:
        c, d = (c, d) if op == Op.ADD else (-d, -c)
        return _sum(a, b, c, d, unit)
    if op == Op.MULTIPLY:
        return _product(a, b, c, d, unit)
    if op == Op.MINIMUM or op == Op.AND:
        return min(a, c), min(b, d)
    if op == Op.MAXIMUM or op == Op.OR:
        return max(a, c), max(b, d)
    if op == Op.LESS:
        return 1.0 if b < c else 0.0, 1.0 if a < d else 0.0
    if op == Op.LESS_EQUAL:
        return 1.0 if b <= c else 0.0, 1.0 if a <= d else 0.0
    if op == Op.EQUAL:
        return 1.0 if a == d and b == c else 0.0, 1.0 if a <= d and c <= b else 0.0
    if op == Op.NOT:
        return 1 - b, 1 - a
    if op == Op.NEGATIVE:
        return -b, -a
    if op == Op.SIN or op == Op.COS:
        return _wave(a, b, unit, op == Op.SIN)
    if op == Op.DIVIDE or op == Op.FLOOR_DIVIDE:
        return _quotient(a, b, c, d, unit, op == Op.FLOOR_DIVIDE)
    if op == Op.REMAINDER:
        return _remainder(a, b, c, d, unit)
    if op == Op.POWER:
        return _power(a, b, c, d, unit)
    if op == Op.ARCTAN2:
        return _angle(a, b, c, d, unit)
    if op == Op.ABSOLUTE or op == Op.SQUARE or op == Op.HYPOT:
        (a, b), (c, d) = _magnitude(a, b), _magnitude(c, d)
        if op == Op.SQUARE:
            return _product_down(a, a, unit), -_product_down(-b, b, unit)
        return (a, b) if op == Op.ABSOLUTE else _widened(np.hypot(a, c), np.hypot(b, d), _LIBRARY * unit)
    return _monotone(op, a, b, unit)


@hot
def evaluate(steps: np.ndarray, values: np.ndarray, changed: int, unit: float) -> None:
    """Bring up to date the values that depend on what has `changed`."""
    for step in range(len(steps)):
        if steps[step, 1] & changed:
            op, result = steps[step, 0], unsigned(steps[step, 2])
            first, second = unsigned(steps[step, 3]), unsigned(steps[step, 4])
            a, b, c, d = values[first, 0], values[first, 1], values[second, 0], values[second, 1]
            if op == Op.WHERE:
                third = unsigned(steps[step, 5])
                low, high = values[third, 0], values[third, 1]
                if a == 1:
                    low, high = c, d
                elif b != 0:
                    is_lost = math.isnan(a) or math.isnan(c) or math.isnan(low)
                    low, high = _ANYTHING if is_lost else (min(c, low), max(d, high))
            else:
                low, high = _apply(op, a, b, c, d, unit)
            values[result, 0], values[result, 1] = low, high


@hot
def evaluate_boxes(
    program: Program,
    lows: np.ndarray,
    highs: np.ndarray,
    order: np.ndarray,
    actions: np.ndarray,
    unit: float,
    found: np.ndarray,
) -> None:
    """Fill `found[output, box, action]`. Boxes that share coordinates with the one before cost less."""
    values, axes, changed = program.values, lows.shape[1], ALWAYS
    for action in range(len(actions)):
        for place in range(actions.shape[1]):
            values[axes + place, 0] = values[axes + place, 1] = actions[action, place]
        changed |= ACTION
        for box in order:
            for axis in range(axes):
                low, high = lows[box, axis], highs[box, axis]
                if changed & ALWAYS or values[axis, 0] != low or values[axis, 1] != high:
                    values[axis, 0], values[axis, 1] = low, high
                    changed |= FIRST_AXIS << axis
            evaluate(program.steps, values, changed, unit)
            changed = 0
            for output in range(len(program.outputs)):
                for end in range(2):
                    found[output, box, action, end] = values[program.outputs[output], end]


def over_boxes(
    program: Program, lows: np.ndarray, highs: np.ndarray, actions: np.ndarray, unit: float = ULP
) -> np.ndarray:
    """The two ends of each output, for each box and action."""
    found = np.empty((len(program.outputs), len(lows), len(actions), 2))
    lows, highs, actions = (np.array(rows, float, order="C") for rows in (lows, highs, actions))
    # The axis on which most steps depend changes least often.
    costs = [np.count_nonzero(program.steps[:, 1] & FIRST_AXIS << axis) for axis in range(lows.shape[1])]
    evaluate_boxes(program, lows, highs, np.lexsort(lows.T[np.argsort(costs)]), actions, unit, found)
    return found
