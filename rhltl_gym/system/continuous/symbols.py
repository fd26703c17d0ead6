"""Stand-ins for numbers and arrays, which write down what numpy is asked to do with them."""

import functools
import math
import numbers
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from rhltl_gym.system.continuous.intervals import Op
from rhltl_gym.system.continuous.operations import Operations

_BRANCH = (
    "it asks whether something holds of a coordinate, which on a cell may be both so and not. Write "
    "np.where(condition, a, b) for `if`, & | ~ for `and`, `or` and `not`, (a < x) & (x < b) for a < x < b, "
    "and np.minimum and np.maximum for min and max"
)
_NUMBER = (
    "it needs one number where a cell has a whole range. Write np.cos for math.cos, and so on, np.floor for "
    "int, and np.where for a look-up, and leave out float()"
)
_WHAT_CAN = (
    "Write it with arithmetic, comparisons, @, and numpy's sin, cos, tan, their inverses, arctan2, sinh, "
    "cosh, tanh, exp, log, sqrt, abs, sign, floor, minimum, maximum, clip, where, hypot and linalg.norm"
)
_GIVES_TRUTH = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.AND, Op.OR, Op.NOT)
_KEEPS_TRUTH = {
    Op.ADD: Op.OR,
    Op.MAXIMUM: Op.OR,
    Op.MULTIPLY: Op.AND,
    Op.MINIMUM: Op.AND,
}  # as numpy's bools do


class UntraceableError(Exception):
    """Its text says what the code did, and what to write."""


def is_users(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__") or ""
    return name.partition(".")[0] not in ("numpy", "contextlib") and not name.startswith(f"{__package__}.")


def _users_line() -> str:
    frame = sys._getframe()
    while frame.f_back and not is_users(frame):
        frame = frame.f_back
    return f"line {frame.f_lineno} of {frame.f_code.co_filename}"


class _Traced:
    """What a symbol and an array of them have in common."""

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, out: Any = None, **keywords: Any) -> Any:
        operands, name = [_plain(each) for each in given], ufunc.__name__
        if name == "matmul":
            found = np.matmul(*(np.asarray(each, object) for each in operands))
        elif name not in UFUNCS or method not in ("__call__", "reduce", "accumulate", "outer"):
            raise UntraceableError(f"np.{name} takes only numbers. {_WHAT_CAN}")
        else:
            keywords = {key: keywords[key] for key in ("axis", "keepdims") if key in keywords}
            if name == "add" and method in ("reduce", "accumulate"):
                operands[0] = operands[0] + 0  # a sum counts truths
            each = np.frompyfunc(functools.partial(_elementwise, ufunc), ufunc.nin, 1)
            found = getattr(each, method)(*operands, **keywords)
        if out is None:
            return traced(found)
        if out[0].dtype != object:
            raise UntraceableError(
                "it writes into an array of numbers. Write a = a + b for a += b, and so on"
            )
        out[0][...] = found
        return out[0]

    def __array_function__(self, function: Any, types: Any, given: Any, keywords: Any) -> Any:
        if function.__name__ in _FUNCTIONS:
            return _FUNCTIONS[function.__name__](*given, **keywords)
        try:
            return traced(function._implementation(*given, **keywords))
        except (TypeError, AttributeError):
            name = function.__name__
            if holds_symbol([given, list(keywords.values())]):
                raise UntraceableError(f"np.{name} takes only numbers. {_WHAT_CAN}") from None
            return function(*_as_floats(given), **keywords)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        value: Any = self
        if np.dtype(dtype) == bool:
            return value != 0
        if np.dtype(dtype) == int:
            return np.where(value < 0, np.ceil(value), np.floor(value))
        if np.dtype(dtype) not in (float, object):
            raise UntraceableError(
                f"it rounds to {np.dtype(dtype)}. Keep to float64, and let noise= cover the env's rounding"
            )
        return value * 1.0


class Symbol(_Traced):
    """A number or a truth that depends on the state or the action."""

    shape, ndim = (), 0
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, operations: Operations, number: int, is_truth: bool = False) -> None:
        self.operations, self.number, self.is_truth = operations, number, is_truth

    def __bool__(self) -> NoReturn:
        raise UntraceableError(_BRANCH)

    def __float__(self) -> NoReturn:
        raise UntraceableError(_NUMBER)

    __int__ = __index__ = __float__

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<a truth>" if self.is_truth else "<a number>"

    def between(self, low: float, high: float) -> "Symbol":
        """A constant of which only the bounds are known."""
        return Symbol(self.operations, self.operations.constant(low, high))

    def item(self) -> "Symbol":
        return self

    conjugate = copy = item

    def clip(self, low: Any = None, high: Any = None) -> Any:
        return _clip(self, low, high)


class Vector(_Traced, np.ndarray):
    """An array of objects, some of which may be symbols."""

    def any(self, axis: Any = None, **_: Any) -> Any:  # type: ignore[override]
        return np.logical_or.reduce(self != 0, axis=axis)

    def all(self, axis: Any = None, **_: Any) -> Any:  # type: ignore[override]
        return np.logical_and.reduce(self != 0, axis=axis)


def holds_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbol, value.flat))
    return any(map(holds_symbol, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol)


def _as_floats(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_floats, value))
    return _plain(value).astype(float) if isinstance(value, Vector) else value


def _plain(value: Any) -> np.ndarray:
    return np.asanyarray(value, object).view(np.ndarray)


def traced(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Vector) if value.ndim else value.item()
    return value


def as_symbol(operations: Operations, value: Any) -> Symbol:
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if isinstance(value, Symbol):
        if value.operations is not operations:
            raise UntraceableError(
                "it uses something that it kept from an earlier call. Make that a coordinate"
            )
        return value
    if not isinstance(value, numbers.Real | np.bool_):
        raise UntraceableError(f"{value!r} is not a real number")
    number = operations.constant(float(value), line=_users_line())
    return Symbol(operations, number, isinstance(value, bool | np.bool_))


def _apply(op: Op, *given: Any) -> Symbol:
    operations = next(each for each in given if isinstance(each, Symbol)).operations
    operands = [as_symbol(operations, each) for each in given]
    are_truths = all(each.is_truth for each in operands)
    if op in (Op.AND, Op.OR, Op.NOT) and not are_truths:
        raise UntraceableError(
            "& | and ~ join comparisons, not numbers. Write (x[0] > 1) & (x[1] < 2), in brackets"
        )
    op = _KEEPS_TRUTH.get(op, op) if are_truths else op
    number = operations.apply(op, *(each.number for each in operands), line=_users_line())
    return Symbol(operations, number, op in _GIVES_TRUTH or (op == Op.WHERE and are_truths))


def _elementwise(ufunc: Any, *operands: Any) -> Any:
    return UFUNCS[ufunc.__name__](*operands) if holds_symbol(operands) else ufunc(*operands)


def _truth(value: Any) -> Any:
    return value if isinstance(value, Symbol) and value.is_truth else value != 0


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return (
        _apply(Op.WHERE, _truth(condition), yes, no)
        if isinstance(condition, Symbol)
        else yes
        if condition
        else no
    )


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return traced(np.frompyfunc(_choose, 3, 1)(_plain(condition), _plain(yes), _plain(no)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **keywords: Any) -> Any:
    low, high = keywords.get("min", a_min), keywords.get("max", a_max)
    found = traced(_plain(a))
    found = found if low is None else np.maximum(found, traced(_plain(low)))
    found = found if high is None else np.minimum(found, traced(_plain(high)))
    if keywords.get("out") is not None:
        keywords["out"][...] = found
    return found


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    sizes, along = np.abs(_plain(x).view(Vector)), {"axis": axis, "keepdims": keepdims}
    if ord is not None and (ord not in (1, 2, math.inf) or (np.ndim(sizes) > 1 and axis is None)):
        raise UntraceableError(
            "of the norms, only those of a vector with ord 1, 2 or np.inf can be evaluated"
        )
    if ord in (1, math.inf):
        return (np.add if ord == 1 else np.maximum).reduce(sizes, **along)
    return np.sqrt(np.add.reduce(sizes * sizes, **along))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = _where(condition, choice, default)
    return default


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "clip": _clip,
    "norm": _norm,
    "select": _select,
    "any": lambda a, axis=None: _plain(a).view(Vector).any(axis),
    "all": lambda a, axis=None: _plain(a).view(Vector).all(axis),
}

# By the names of numpy's ufuncs.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{
        op.name.lower(): functools.partial(_apply, op)
        for op in Op
        if hasattr(np, op.name.lower()) and op > Op.OR
    },
    "bitwise_and": functools.partial(_apply, Op.AND),
    "bitwise_or": functools.partial(_apply, Op.OR),
    "bitwise_xor": lambda a, b: (a | b) & ~(a & b),
    "invert": functools.partial(_apply, Op.NOT),
    "logical_and": lambda a, b: _truth(a) & _truth(b),
    "logical_or": lambda a, b: _truth(a) | _truth(b),
    "logical_xor": lambda a, b: _truth(a) ^ _truth(b),
    "logical_not": lambda a: ~_truth(a),
    "greater": lambda a, b: _apply(Op.LESS, b, a),
    "greater_equal": lambda a, b: _apply(Op.LESS_EQUAL, b, a),
    "not_equal": lambda a, b: _apply(Op.NOT, _apply(Op.EQUAL, a, b)),
    "clip": _clip,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "ceil": lambda a: -np.floor(-a),
    "reciprocal": lambda a: 1 / a,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}

_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_ONE_WAY = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
    "floor": np.floor,
    "ceil": np.ceil,
}


def _method(ufunc: Any, order: int = 1) -> Callable[..., Any]:
    return lambda *operands: ufunc(*operands[::order])


for _name, _ufunc in (_OPERATORS | _ONE_WAY).items():
    setattr(Symbol, f"__{_name}__", _method(_ufunc))
for _name, _ufunc in _OPERATORS.items():
    setattr(Symbol, f"__r{_name}__", _method(_ufunc, -1))
for _name in (
    UFUNCS.keys() - vars(Symbol).keys()
):  # on a plain array of objects, np.sin calls each one's `sin`
    setattr(Symbol, _name, _method(getattr(np, _name)))
