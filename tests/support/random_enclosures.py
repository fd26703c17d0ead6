"""Judges the enclosures of random expressions by mpmath's real results and by numpy's rounded ones."""

import contextlib
import itertools
import math
import operator

import mpmath as mp
import numpy as np

from rhltl_gym.tracing.enclosures import Enclosure, enclose
from rhltl_gym.tracing.operations import Operations
from rhltl_gym.tracing.values import Op

_NAMED_ALIKE = "sin cos tan sinh cosh tanh sqrt exp expm1 log log10 log1p sign floor"
UNARY = {Op[name.upper()]: getattr(mp, name) for name in _NAMED_ALIKE.split()} | {
    Op.ARCSIN: mp.asin,
    Op.ARCCOS: mp.acos,
    Op.ARCTAN: mp.atan,
    Op.LOG2: lambda a: mp.log(a, 2),
    Op.RINT: mp.nint,
    Op.NEGATIVE: operator.neg,
    Op.ABSOLUTE: abs,
    Op.SQUARE: lambda a: a * a,
}
BINARY = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.POWER: operator.pow,
    Op.REMAINDER: operator.mod,
    Op.FMOD: lambda a, b: mp.sign(a) * (abs(a) % abs(b)),
    Op.FLOOR_DIVIDE: lambda a, b: mp.floor(a / b),
    Op.MINIMUM: min,
    Op.MAXIMUM: max,
    Op.HYPOT: mp.hypot,
    Op.ARCTAN2: mp.atan2,
}
COMPARISONS = {Op.LESS: operator.lt, Op.LESS_EQUAL: operator.le, Op.EQUAL: operator.eq}
CONNECTIVES = {Op.AND: min, Op.OR: max, Op.NOT: operator.not_}
REAL = UNARY | BINARY | COMPARISONS | CONNECTIVES | {Op.WHERE: None}
# These are poles, turning points, jumps, and places where results overflow or underflow.
_SPECIAL = [0.0, 0.5, 1.0, 2.0, 3.0, 0.1, math.pi / 2, math.pi, 5e-324, 1e-200, 1e70, 1e200, 400.0]


def _number(rng):
    return rng.choice([-1, 1]) * rng.choice(_SPECIAL) if rng.random() < 0.3 else rng.uniform(-2, 3)


def expression(rng, op, depth):
    """Return a tree (op, operands...). A leaf is an axis's number, a float, or a list of two bounds."""

    def number():
        if depth and rng.random() < 0.6:
            return expression(rng, rng.choice([*UNARY, *BINARY, *BINARY, Op.WHERE]), depth - 1)
        constant = _number(rng)
        return rng.choice([0, 1, 0, 1, constant, constant, [constant, constant + 0.01]])

    def truth():
        return expression(rng, rng.choice([*COMPARISONS, *(CONNECTIVES if depth else [])]), max(depth - 1, 0))

    if op == Op.WHERE:
        return op, truth(), number(), number()
    operand = truth if op in CONNECTIVES else number
    return op, *(operand() for _ in range(1 if op in UNARY or op == Op.NOT else 2))


def _traced(tree, operations):
    if isinstance(tree, tuple):
        return operations.apply(tree[0], *(_traced(each, operations) for each in tree[1:]))
    return tree if isinstance(tree, int) else operations.constant(*np.ravel(tree))


def _leaf(tree, point):
    return point[tree] if isinstance(tree, int) else tree[point[2]] if isinstance(tree, list) else tree


def _by_numpy(tree, point):
    if not isinstance(tree, tuple):
        return np.float64(_leaf(tree, point))
    function = getattr(np, ("logical_" if tree[0] in CONNECTIVES else "") + tree[0].name.lower())
    return np.float64(function(*(_by_numpy(each, point) for each in tree[1:])))


def _by_mpmath(tree, point):
    """Raise ArithmeticError where there is no real result, or one too far out to compute with."""
    if not isinstance(tree, tuple):
        return mp.mpf(_leaf(tree, point))
    if tree[0] == Op.WHERE:
        return _by_mpmath(tree[2 if _by_mpmath(tree[1], point) else 3], point)
    operands = [_by_mpmath(each, point) for each in tree[1:]]
    if tree[0] in (Op.EXP, Op.EXPM1, Op.SINH, Op.COSH, Op.TANH, Op.POWER) and abs(operands[-1]) > 1e4:
        raise OverflowError
    found = REAL[tree[0]](*operands)
    if isinstance(found, mp.mpc) or not mp.isfinite(found) or (found and abs(mp.mag(found)) > 1400):
        raise ArithmeticError
    return mp.mpf(found)


def judge(tree, centres, spreads, rng):
    """Return how many results the enclosure of `tree` on a box holds, and the points that it misses."""
    operations, centres, spreads = Operations(2, 0), np.array(centres), np.array(spreads)
    # One float inwards, the ends are surely within the spread.
    lows, highs = np.nextafter(centres - spreads, centres), np.nextafter(centres + spreads, centres)
    domain = np.transpose([lows, highs]) + np.array([-1, 1]) * rng.choice([0, 1, 100])
    with np.errstate(all="ignore"):
        enclosure = Enclosure.of(operations, [_traced(tree, operations)], [0, 1], domain)
    function, nodes = enclosure
    nodes["centre"][:2], nodes["spread"][:2] = centres, spreads
    enclose(enclosure)
    node, slopes = nodes[function.outputs[0]], function.derivatives[function.jacobian[0]]
    if not np.isfinite([node["error"], *slopes]).all():
        return 0, []
    samples = [
        {low, high, *(min(max(inner, low), high) for inner in (rng.uniform(low, high), 0.0, -centre))}
        for low, high, centre in zip(lows.tolist(), highs.tolist(), centres.tolist(), strict=True)
    ]
    held, missed = 0, []
    is_periodic = any(name in str(tree) for name in ("REMAINDER", "FMOD", "FLOOR"))
    with mp.workprec(4000 if is_periodic else 1200), np.errstate(all="ignore"):
        for x in itertools.product(*samples):
            point = (*x, rng.randrange(2))
            linear = mp.fdot(slopes.tolist(), [mp.mpf(x[axis]) - float(centres[axis]) for axis in range(2)])
            results = [mp.mpf(float(_by_numpy(tree, point)))]
            with contextlib.suppress(ArithmeticError):
                results.append(_by_mpmath(tree, point))
            for result in results:
                rest = result - float(node["centre"]) - linear
                lost = max(abs(linear) - float(node["spread"]), 0)  # The error covers a spread's underflow.
                if lost < 1e-200 and abs(rest) + lost <= float(node["error"]):
                    held += 1
                else:
                    missed.append((tree, centres.tolist(), spreads.tolist(), point))
    return held, missed


def judge_operation(op, rng, trees):
    """Judge random expressions that end in `op`, each on a random box. Return the same as `judge`."""
    held, missed = 0, []
    for number in range(trees):
        centres = [_number(rng), _number(rng)]
        spreads = [
            rng.choice([0, 1e-15, 1e-8, 0.01, 0.3, 2]) * rng.choice([1, abs(each)]) for each in centres
        ]
        count, points = judge(expression(rng, op, number % 3), centres, spreads, rng)
        held, missed = held + count, missed + points
    return held, missed
