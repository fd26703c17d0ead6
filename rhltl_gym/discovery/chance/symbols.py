"""Symbolic random numbers. Each comparison of one is a fork, which narrows its possible values."""

import bisect
import dataclasses
import math
import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from rhltl_gym.discovery.chance.branches import MOST_BRANCHES, Follower, Line, StartAgain

FEW_VALUES = 16  # This many values are cheaper to try in turn than to keep as a symbol.
_NUMBERS = (numbers.Real, np.bool_)


@dataclasses.dataclass
class Points:
    """The whole numbers, called points, that a draw may still have come from in one play."""

    left: range
    are_even: bool  # This says whether the points are equally likely. If not, their chances are unknown.
    play_number: int
    sliver: int = 0  # A branch with at most this many points is taken for rounding, and left out.


class Symbol:
    """A drawn number whose value is not yet decided.

    `value` is a monotone function from the draw's `points` to the number. A symbol with no points may be any
    number.
    """

    __slots__ = ("_follower", "_lines", "_points", "_value")
    # With this priority, numpy's scalars defer to the symbol and keep their type, while arrays don't defer.
    __array_priority__ = -1.0

    def __init__(
        self, follower: Follower, lines: frozenset[Line], points: Points | None = None, value: Any = None
    ) -> None:
        self._follower, self._lines, self._points, self._value = follower, lines, points, value
        follower.symbolic_lines.update(lines)

    @property
    def _open_points(self) -> Points | None:
        """The draw's points, or None for a draw from an earlier play, which may be any number."""
        points = self._points
        return points if points and points.play_number == self._follower.play_number else None

    def _give_up(self, *_: Any) -> NoReturn:
        self._follower.give_up(self._lines)

    __index__ = __hash__ = __str__ = __repr__ = __format__ = __complex__ = _give_up

    def _holds(self, test: Callable[[Any, Any], bool], other: Any) -> Any:
        """Return `test(self, other)`, and fork if the result depends on the draw."""
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        follower, points = self._follower, self._open_points
        if not follower.is_playing:
            self._give_up()
        if other is self:
            return test(*[self._ends()[0]] * 2)
        if points is None or type(other) is Symbol:
            return follower.unknown_truth(self._unknown(other)._lines)
        left, value = points.left, self._value
        # The results come from tests of real values, since `np.bool_` adds and negates differently from
        # `bool`.
        at_first, at_last = test(value(left[0]), other), test(value(left[-1]), other)
        if at_first == at_last:
            return at_first
        turn = bisect.bisect_left(left, True, key=lambda point: test(value(point), other) != at_first)
        parts = left[:turn], left[turn:]
        if not points.are_even or self._lines & follower.blinded_lines:
            side = int(follower.either(self._lines))
        else:
            sizes = [size if size > points.sliver or 2 * size >= len(left) else 0 for size in map(len, parts)]
            side = follower.pick(min(self._lines), [size / sum(sizes) for size in sizes])
        points.left = parts[side]
        return at_last if side else at_first

    def __lt__(self, other: Any) -> Any:
        return self._holds(operator.lt, other)

    def __le__(self, other: Any) -> Any:
        return self._holds(operator.le, other)

    def __gt__(self, other: Any) -> Any:
        return self._holds(operator.gt, other)

    def __ge__(self, other: Any) -> Any:
        return self._holds(operator.ge, other)

    def __eq__(self, other: Any) -> Any:
        return self >= other and self <= other if isinstance(other, _NUMBERS) else NotImplemented

    def __ne__(self, other: Any) -> Any:
        is_equal = self.__eq__(other)
        return is_equal if is_equal is NotImplemented else type(is_equal)(not is_equal)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def _example(self) -> Any:
        """A real number that agrees with every comparison so far."""
        assert self._points is not None
        return self._value(self._points.left[len(self._points.left) // 2])

    def _mapped(self, monotone: Callable[[Any], Any]) -> "Symbol":
        points, value = self._open_points, self._value
        return Symbol(self._follower, self._lines, points, points and (lambda point: monotone(value(point))))

    def _unknown(self, other: Any = None) -> "Symbol":
        """Return a symbol that may be any number, for a result that isn't monotone in one draw."""
        symbols = [each for each in (self, other) if type(each) is Symbol]
        for symbol in symbols:
            if (points := symbol._open_points) and points.are_even and len(points.left) <= MOST_BRANCHES:
                symbol._give_up()  # The values are few enough to try in turn, which loses nothing.
        return Symbol(self._follower, self._lines.union(*(symbol._lines for symbol in symbols)))

    def _ends(self) -> list[Any]:
        """Return the least and the greatest value that the symbol may still have."""
        points = self._open_points
        return sorted(self._value(points.left[end]) for end in (0, -1)) if points else [-math.inf, math.inf]

    def _settled(self, most: int) -> Any:
        """Fork until a whole-numbered symbol has one value, and return that value.

        If the symbol's range has more than `most` values, return the symbol itself.
        """
        while (ends := self._ends())[0] != ends[1]:
            if ends[1] - ends[0] >= most:
                return self
            self.__le__((ends[0] + ends[1]) // 2)
        return ends[0]

    def __neg__(self) -> "Symbol":
        return operator.mul(self, -1)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self._unknown() if self._open_points is None else -self if self < 0 else self

    def __floor__(self) -> Any:
        return self._mapped(math.floor)._settled(FEW_VALUES)

    def __ceil__(self) -> Any:
        return self._mapped(math.ceil)._settled(FEW_VALUES)

    def __trunc__(self) -> Any:
        return self._mapped(int)._settled(FEW_VALUES)

    def __round__(self, digits: int | None = None) -> Any:
        rounded = self._mapped(lambda value: round(value, digits))
        return rounded._settled(FEW_VALUES) if digits is None else rounded

    def __int__(self) -> int:
        if type(whole := self.__trunc__()) is Symbol:
            self._keep_open(int)
            whole = whole._settled(MOST_BRANCHES)
        return self._give_up() if type(whole) is Symbol else whole

    def __float__(self) -> float:
        self._keep_open(float)
        self._give_up()

    def _keep_open(self, kind: type) -> None:
        """Shadow `int` or `float` in the caller's module with a `_Converter`, and restart the search.

        The built-in types can't return a symbol, and a converter can.
        """
        caller, name = sys._getframe(2), kind.__name__
        if name in caller.f_code.co_names and name not in caller.f_globals:
            caller.f_globals[name] = _Converter(name, (kind,), {"dtype": np.dtype(kind)})
            self._follower.patches.callback(caller.f_globals.pop, name, None)
            self._follower.stop(StartAgain())

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The type of the number that the symbol stands for, so that `isinstance` accepts the symbol."""
        return type(self._ends()[0])

    def __getattr__(self, name: str) -> Any:
        if name in ("floor", "ceil", "rint"):  # On an object, a numpy ufunc calls the method of its name.
            return lambda: self._mapped(getattr(np, name))._settled(FEW_VALUES)
        if isinstance(vars(np).get(name), np.ufunc):
            return self._unknown
        raise AttributeError(name)


def _arithmetic(function: Callable[[Any, Any], Any], is_monotone: bool) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        if type(other) is Symbol or not is_monotone or not math.isfinite(other):
            return self._unknown(other)
        for end in self._ends():
            # numpy's whole numbers wrap round when they overflow, which is not monotone.
            result = function(end, other)
            if isinstance(result, np.integer) and int(result) != function(int(end), np.asarray(other).item()):
                self._give_up()
        return self._mapped(lambda value: function(value, other))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    _function, _is_linear = getattr(operator, _name), _name in ("add", "sub", "mul")
    setattr(Symbol, f"__{_name}__", _arithmetic(_function, _is_linear or _name.endswith("div")))
    setattr(Symbol, f"__r{_name}__", _arithmetic(lambda a, b, f=_function: f(b, a), _is_linear))  # type: ignore[misc]


class _Converter(type):
    """The metaclass of a replacement for `int` or `float` that converts a symbol to a symbol."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        kind = cls.__mro__[1]
        if arguments and type(arguments[0]) is Symbol:
            return arguments[0].__trunc__() if kind is int else arguments[0]._mapped(float)
        return kind(*arguments, **keywords)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.__mro__[1])

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(other, cls.__mro__[1])

    def __eq__(cls, other: Any) -> bool:
        return other is cls or other is cls.__mro__[1]

    def __hash__(cls) -> int:
        return hash(cls.__mro__[1])
