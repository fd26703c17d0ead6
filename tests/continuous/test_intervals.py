"""Intervals against mpmath's real results and numpy's rounded ones."""

import itertools
import math
import operator
import random

import mpmath as mp
import numpy as np
import pytest

from rhltl_gym.system.continuous.intervals import Op, over_boxes
from rhltl_gym.system.continuous.operations import Operations
from rhltl_gym.system.continuous.rewriting import with_narrow_branches
from rhltl_gym.system.continuous.symbols import UFUNCS, Symbol, as_symbol

NO_ACTION = np.zeros((1, 0))
# Poles, turning points, jumps, and where results overflow or underflow.
SPECIAL = [
    0.0,
    0.5,
    1.0,
    2.0,
    3.0,
    0.1,
    5e-324,
    1e-200,
    1e200,
    800.0,
    *(k * math.pi / 2 for k in (1, 2, 3, 4, 201)),
]
SPECIAL += [-each for each in SPECIAL]

UNARY = {
    **{
        name: getattr(mp, name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
    },
    **{name: getattr(mp, name) for name in ("floor", "ceil", "sign", "fabs")},
    "arcsin": mp.asin,
    "arccos": mp.acos,
    "arctan": mp.atan,
    "rint": mp.nint,
    "absolute": abs,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}
BINARY = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "remainder": operator.mod,
    "floor_divide": lambda a, b: mp.floor(a / b),
    "minimum": min,
    "maximum": max,
    "hypot": mp.hypot,
    "arctan2": mp.atan2,
}
COMPARISONS = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
CONNECTIVES = {
    f"{kind}_{name}": getattr(operator, f"__{name}__")
    for kind in ("bitwise", "logical")
    for name in ("and", "or", "xor")
}
NEGATIONS = dict.fromkeys(("invert", "logical_not"), operator.not_)
REAL = UNARY | BINARY | COMPARISONS | CONNECTIVES | NEGATIONS | {"clip": lambda a, b, c: min(max(a, b), c)}


def test_every_supported_operation_has_its_judge():
    assert REAL.keys() == UFUNCS.keys()
    assert {op.name.lower() for op in Op} - REAL.keys() == {"input", "constant", "where", "and", "or", "not"}


def number(rng):
    return rng.choice(SPECIAL) if rng.random() < 0.6 else rng.uniform(-4, 4)


def expression(rng, depth):
    """A tree of (name, operands...), whose leaves are floats and the numbers of axes."""
    if depth == 0:
        return rng.randrange(2) if rng.random() < 0.7 else number(rng)
    name = rng.choice([*UNARY, *BINARY, *BINARY, "clip", "where", "where", "where"])
    count = 1 if name in UNARY else 3 if name == "clip" else 2
    operands = [expression(rng, rng.randrange(depth)) for _ in range(count)]
    return (name, *[truth(rng, depth - 1)] * (name == "where"), *operands)


def truth(rng, depth):
    name = rng.choice([*COMPARISONS, *COMPARISONS, *([*CONNECTIVES, *NEGATIONS] if depth else [])])
    if name in COMPARISONS:
        return name, expression(rng, depth), expression(rng, rng.randrange(depth + 1))
    return name, *(truth(rng, depth - 1) for _ in range(1 if name in NEGATIONS else 2))


def by_numpy(tree, x, leaf=np.float64):
    if not isinstance(tree, tuple):
        return x[tree] if isinstance(tree, int) else leaf(tree)
    return getattr(np, tree[0])(*(by_numpy(each, x, leaf) for each in tree[1:]))


def by_mpmath(tree, x):
    """It raises ArithmeticError where there is no real result, or one too far out to compute with."""
    if not isinstance(tree, tuple):
        return mp.mpf(x[tree] if isinstance(tree, int) else tree)
    if tree[0] == "where":
        return by_mpmath(tree[2 if by_mpmath(tree[1], x) else 3], x)
    operands = [by_mpmath(each, x) for each in tree[1:]]
    if tree[0] in ("exp", "sinh", "cosh", "power") and abs(operands[-1]) > 1e4:
        raise OverflowError
    found = REAL[tree[0]](*operands)
    if isinstance(found, mp.mpc) or not mp.isfinite(found) or (found and abs(mp.mag(found)) > 1400):
        raise ArithmeticError
    return found


def program_of(tree):
    operations = Operations(2, 0)
    found = by_numpy(
        tree, [Symbol(operations, axis) for axis in range(2)], lambda value: as_symbol(operations, value)
    )
    return operations.program(with_narrow_branches(operations, [found.number]))


def interval(rng):
    one = number(rng)
    return sorted(
        [one, rng.choice([one, number(rng), np.nextafter(one, rng.choice([-9, 9])), one + rng.random()])]
    )


def samples(rng, low, high):
    within = [each for each in SPECIAL if low <= each <= high]
    return {low, high, min(rng.uniform(low, high), high), *rng.sample(within, min(len(within), 2))}


def check(tree, rng, boxes):
    """How many real results were found in an interval that is bounded."""
    program, count = program_of(tree), 0
    for box in ([interval(rng), interval(rng)] for _ in range(boxes)):
        low, high = over_boxes(program, *np.transpose(box)[:, None], NO_ACTION).ravel()
        for x in () if math.isnan(low) else itertools.product(*(samples(rng, *ends) for ends in box)):
            with np.errstate(all="ignore"):
                assert low <= by_numpy(tree, np.array(x)) <= high, (tree, box, x)
            assert low <= over_boxes(program, [x], [x], NO_ACTION, 0.0).ravel()[0] <= high, (tree, box, x)
            try:
                with mp.workprec(4000 if "remainder" in str(tree) or "floor" in str(tree) else 200):
                    real = by_mpmath(tree, x)
            except ArithmeticError:
                continue
            assert low <= real <= high, (tree, box, x)
            count += math.isfinite(high - low)
    return count


@pytest.mark.parametrize("name", [*UNARY, *BINARY, *COMPARISONS])
def test_an_operations_interval_holds_its_results(name):
    assert check((name, 0) if name in UNARY else (name, 0, 1), random.Random(name), 30) > 5


@pytest.mark.parametrize("exponent", [-3.0, -2.0, -0.5, 0.0, 0.5, 2.0, 3.0, 4.0])
def test_so_does_that_of_a_power(exponent):
    assert check(("power", 0, exponent), random.Random(exponent), 30) > 5


def test_so_do_those_of_random_expressions():
    rng = random.Random(0)
    assert sum(check((truth if n % 4 == 0 else expression)(rng, 3), rng, 2) for n in range(200)) > 1000


@pytest.mark.parametrize("name", sorted({*UNARY, *BINARY} - {"remainder", "floor_divide"}))
def test_an_interval_is_no_wider_than_the_results(name):
    tree, lows, highs = (name, 0) if name in UNARY else (name, 0, 1), [0.2, 1.5], [0.9, 2.5]
    results = by_numpy(tree, np.meshgrid(*map(np.linspace, lows, highs)))
    found = over_boxes(program_of(tree), [lows], [highs], NO_ACTION).ravel()
    assert found == pytest.approx([results.min(), results.max()], rel=1e-13)


@pytest.mark.parametrize(
    "tree",
    [
        ("sqrt", ("add", ("multiply", 0, 0), ("square", 1))),
        ("sqrt", ("subtract", 1.0, ("square", ("cos", 0)))),
        ("sqrt", ("multiply", 0.1, ("absolute", 0))),
        ("arcsin", ("sin", 0)),
        ("where", ("greater", 0, 0.0), ("sqrt", 0), 0.0),
    ],
)
def test_rounding_makes_no_nan_at_the_edge_of_a_domain(tree):
    assert np.isfinite(over_boxes(program_of(tree), [[-2, -2]], [[2, 2]], NO_ACTION)).all()


@pytest.mark.parametrize(
    "outer", [("minimum", 1.0), ("multiply", 0.0), ("power", 0.0), ("less", 9.0), ("sign",)]
)
def test_nan_is_never_lost(outer):
    tree = (outer[0], ("log", 0), *outer[1:])
    assert np.isnan(over_boxes(program_of(tree), [[-1e-9, 0]], [[1, 0]], NO_ACTION)).all()
