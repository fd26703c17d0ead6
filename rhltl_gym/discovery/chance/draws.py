"""The methods of numpy's generators, with the same arguments, rewritten to fork where they would draw."""

import functools
import math
from collections.abc import Callable, MutableSequence
from typing import Any

import numpy as np

from rhltl_gym.discovery.chance.branches import MOST_BRANCHES, SAMPLED, SYMBOLS, Follower, Line, Unfollowable
from rhltl_gym.discovery.chance.symbols import FEW_VALUES, Points, Symbol

_FLOAT_POINTS = 2**53  # random() returns a whole number below this, divided by it.
_SINGLE_POINTS = 2**24  # This is the count for dtype=float32.
_ROUNDING = 8  # Chances that are meant to sum to 1 may leave over this many points, or 1e-15.
_MOST_SYMBOLS = 256  # A larger array is sampled.

# Past this many standard deviations, or scales of an exponential tail, the chance is below the smallest
# float.
_NORMAL, _EXPONENTIAL = 40, 750


def _about(tail: float) -> Callable[..., Any]:
    return lambda loc=0.0, scale=1.0, size=None: (loc - tail * scale, loc + tail * scale, size)


# For each draw whose chances are not followed, a function of its arguments gives (low, high, size).
_RANGES: dict[str, Callable[..., Any]] = {
    "beta": lambda a, b, size=None: (0 * a * b, 1, size),
    "exponential": lambda scale=1.0, size=None: (0, _EXPONENTIAL * scale, size),
    "gamma": lambda shape, scale=1.0, size=None: (0, (_EXPONENTIAL + _NORMAL * shape) * scale, size),
    "geometric": lambda p, size=None: (1, 1 + np.where(p < 1, _EXPONENTIAL / p, 0), size),
    "gumbel": _about(_EXPONENTIAL),
    "laplace": _about(_EXPONENTIAL),
    "logistic": _about(_EXPONENTIAL),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: (*np.exp(_about(_NORMAL)(mean, sigma)[:2]), size),
    "normal": _about(_NORMAL),
    "poisson": lambda lam=1.0, size=None: (0, 3 * lam + np.where(lam > 0, _EXPONENTIAL, 0), size),
    "randn": lambda *shape: (-_NORMAL, _NORMAL, shape or None),
    "standard_exponential": lambda size=None, dtype=None, method=None, out=None: (0, _EXPONENTIAL, size),
    "standard_normal": lambda size=None, dtype=None, out=None: (-_NORMAL, _NORMAL, size),
    "triangular": lambda left, mode, right, size=None: (left, right, size),
}
_WHOLE = ("geometric", "poisson")


def _shape(size: Any, *parameters: Any) -> tuple[int, ...]:
    if size is None:
        return np.broadcast_shapes(*map(np.shape, parameters))
    return tuple(map(int, size)) if np.ndim(size) else (int(size),)


def _filled(one: Callable[..., Any], size: Any, *parameters: Any) -> Any:
    """Call `one` on each element of the broadcast parameters, and return a number or an array."""
    if size is None and all(type(each) in (int, float) or not np.ndim(each) for each in parameters):
        return one(*parameters)
    shape = _shape(size, *parameters)
    columns = [np.broadcast_to(each, shape).ravel().tolist() for each in parameters]
    values = [one(*(column[place] for column in columns)) for place in range(math.prod(shape))]
    return np.array(values, object if Symbol in map(type, values) else None).reshape(shape)


def _typed_like(example: Any, drawn: Any) -> Any:
    """Return `drawn` with the types of `example`, which is numpy's own answer to the same call."""

    def typed(kind: type, number: Any) -> Any:
        if number.__class__ is kind:  # A symbol's comparisons are faster with no function on top.
            return number
        return number._mapped(kind) if type(number) is Symbol else kind(number)

    if not isinstance(example, np.ndarray):
        return typed(type(example), drawn[()] if isinstance(drawn, np.ndarray) else drawn)
    drawn = np.asarray(drawn)
    if Symbol not in map(type, drawn.flat):
        return drawn.astype(example.dtype)
    return np.array([typed(example.dtype.type, each) for each in drawn.flat], object).reshape(drawn.shape)


@functools.lru_cache(maxsize=256)
def _binomial_chances(trials: int, chance: float) -> list[float]:
    chances = np.ones(1)
    for _ in range(trials):
        chances = np.convolve(chances, [1 - chance, chance])
    return chances.tolist()


class Draws:
    """Carries out the draws of one line of the env's code, as forks of the follower."""

    def __init__(self, follower: Follower, line: Line) -> None:
        self._follower, self._line = follower, line

    def draw(self, scratch: Any, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Return the result of the numpy generator's method `name` in this play.

        `scratch` is a real generator of the same class.

        The real function is called first, so numpy itself checks the arguments and shows the result's type.
        """
        if name == "shuffle":  # A shuffle has no result, and the real one would change its argument.
            return self.shuffle(*arguments, **keywords)
        example = getattr(scratch, name)(*arguments, **keywords)
        if isinstance(example, np.ndarray) and any(example is v for v in (*arguments, *keywords.values())):
            self.refuse("is written to out=")
        if name in _RANGES:
            return _typed_like(example, self.in_range(name, *arguments, **keywords))
        if hasattr(self, name):
            drawn = getattr(self, name)(*arguments, **keywords)
            # Chosen items may be of mixed kinds, and they keep the types that they have.
            are_items = name in ("choice", "permutation") and np.ndim([*arguments, keywords.get("a", ())][0])
            return drawn if are_items else _typed_like(example, drawn)
        # The draw's range is unknown too, so it can only be a symbol that may be any number.
        if self._follower.treatment[self._line] != SYMBOLS or np.asarray(example).dtype.kind not in "if":
            self.refuse(f"is from {name}(), whose range is not known here")
        return _typed_like(example, _filled(self._any_number, None, example))

    def in_range(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Return a draw whose range is known, and whose chances are not."""
        arguments = tuple(np.array(each) if isinstance(each, list | tuple) else each for each in arguments)
        keywords = {key: np.array(v) if isinstance(v, list | tuple) else v for key, v in keywords.items()}
        low, high, size = _RANGES[name](*arguments, **keywords)
        if name in _WHOLE:
            return self._whole(low, np.floor(high) + 1, size, np.int64, are_even=False)
        return self._real(low, high, size, are_even=False)

    def _any_number(self, example: Any) -> Any:
        lines = frozenset([self._line])
        return self._follower.decided(lambda: Symbol(self._follower, lines), lambda _: example)

    def refuse(self, reason: str) -> None:
        self._follower.stop(Unfollowable([self._line], reason))

    def _refuse_many(self) -> None:
        """Refuse a draw with too many values. A sample could miss the one value that the env looks for."""
        self.refuse(f"has more than {MOST_BRANCHES:,} values, each of which may matter")

    def _symbol(self, count: int, are_even: bool, value: Callable[[int], Any], sliver: int = 0) -> Any:
        points = Points(range(count), are_even, self._follower.play_number, sliver)
        lines = frozenset([self._line])
        return self._follower.decided(lambda: Symbol(self._follower, lines, points, value), Symbol._example)

    def _shares(self, size: Any, *parameters: Any) -> Any:
        """Return where the numbers fall in their ranges if this line is sampled, and otherwise None."""
        follower, line = self._follower, self._line
        if follower.treatment[line] == SAMPLED:
            return follower.shares(line, _shape(size, *parameters))
        if size is not None and math.prod(_shape(size)) > _MOST_SYMBOLS:
            follower.give_up([line], SAMPLED)
        return None

    def _real(self, low: Any, high: Any, size: Any, are_even: bool, count: int = _FLOAT_POINTS) -> Any:
        """Draw real numbers from `low` to `high`. `are_even` says that the draw is uniform."""
        if (shares := self._shares(size, low, high)) is not None:
            values = low + np.subtract(high, low) * shares * (1 - 1 / count)
            return values if np.ndim(values) else float(values)

        def one(first: Any, last: Any) -> Any:
            first, span = float(first), float(last) - float(first)
            if not span:
                return first
            if self._follower.treatment[self._line] != SYMBOLS:
                self._follower.give_up([self._line], SAMPLED)
            sliver = _ROUNDING if count == _FLOAT_POINTS else 0
            return self._symbol(count, are_even, lambda n: first + span * (n / count), sliver)

        return _filled(one, size, low, high)

    def _whole(self, low: Any, stop: Any, size: Any, kind: Any, are_even: bool = True) -> Any:
        """Draw whole numbers of type `kind` from `low` to `stop - 1`.

        `are_even` says that they are uniform.
        """
        if (shares := self._shares(size, low, stop)) is not None:
            counts = np.asarray(stop, float) - low
            values = low + np.minimum(np.floor(counts * shares), np.floor(np.nextafter(counts, 0)))
            return values.astype(kind) if np.ndim(values) else kind(values)

        def one(first: Any, last: Any) -> Any:
            first, count = int(first), int(last) - int(first)
            if count < 1:
                raise ValueError("low >= high")
            is_open = self._follower.treatment[self._line] == SYMBOLS
            if count == 1 or (are_even and count <= (FEW_VALUES if is_open else MOST_BRANCHES)):
                return kind(first + self._pick([1 / count] * count))
            if not is_open and are_even and size is None:
                self._refuse_many()
            if not is_open:
                self._follower.give_up([self._line], SAMPLED)
            if count >= 2**63:  # A `range` can't have this length.
                return self._any_number(kind(first + count // 2))
            return self._symbol(count, are_even, lambda n: kind(first + n))

        return _filled(one, size, low, stop)

    def _pick(self, chances: Any) -> int:
        return self._follower.decided(lambda: self._follower.pick(self._line, chances))

    def random(self, size: Any = None, dtype: Any = float, out: None = None) -> Any:
        count = _SINGLE_POINTS if np.dtype(dtype) == np.float32 else _FLOAT_POINTS
        return self._real(0.0, 1.0, size, are_even=True, count=count)

    random_sample = random

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._real(low, high, size, are_even=True)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        stop = np.asarray(high, object) + 1 if endpoint else high
        return self._whole(low, stop, size, int if dtype is int else np.dtype(dtype).type)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        return self.integers(low, high, size, dtype)

    def random_integers(self, low: Any, high: Any = None, size: Any = None) -> Any:
        low, high = (1, low) if high is None else (low, high)
        return self.integers(low, high, size, int, endpoint=True)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        items = np.asarray(a)
        count = items.shape[axis] if items.ndim else int(a)
        if not (replace or shuffle):
            self.refuse("has an order that is not even, with shuffle=False")
        if p is None and (replace or size is None):
            chosen = self.randint(count, size=size)
        else:
            weights = [1.0] * count if p is None else np.asarray(p, float).tolist()
            if not replace and math.perm(sum(map(bool, weights)), math.prod(_shape(size))) > MOST_BRANCHES:
                self._refuse_many()

            def one() -> int:
                total = math.fsum(weights)
                index = self._pick([weight / total for weight in weights])
                if not replace:
                    weights[index] = 0.0
                return index

            chosen = _filled(one, size)
        return items.take(np.asarray(chosen, int), axis) if items.ndim else chosen

    def permutation(self, x: Any, axis: int = 0) -> Any:
        return self.choice(x, np.shape(x)[axis] if np.ndim(x) else x, replace=False, axis=axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, np.ndarray):
            x[...] = self.permutation(x, axis)
        elif axis != 0 or not isinstance(x, MutableSequence):
            self.refuse(f"shuffles a {type(x).__name__} in a way that is not known here")
        else:
            for place, item in enumerate([x[index] for index in self.permutation(len(x))]):
                x[place] = item

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def one(trials: Any, chance: Any) -> Any:
            trials, chance = int(trials), float(chance)
            if trials >= MOST_BRANCHES:
                least = trials if chance == 1 else 0
                most = trials if chance > 0 else 0
                return self._whole(least, most + 1, None, int, False)
            return self._pick(_binomial_chances(trials, chance))

        return _filled(one, size, n, p)

    def multinomial(self, n: int, pvals: Any, size: Any = None) -> Any:
        if np.ndim(n) or np.ndim(pvals) != 1:
            self.refuse("is from multinomial() with an array of counts or a matrix of chances")
        *chances, last = np.asarray(pvals, float).tolist()
        rest = 1 - math.fsum(chances)  # numpy gives the last outcome whatever chance is left.
        chances.append(last if abs(rest - last) < 1e-12 else rest)
        picks = np.asarray(_filled(lambda: self._pick(chances), (*_shape(size), n)), int)
        return (picks[..., None] == np.arange(len(chances))).sum(axis=-2)
