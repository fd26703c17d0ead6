"""The objects that replace an env's random generators while it is modelled."""

import functools
import os
import random
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from rhltl_gym.discovery.chance.branches import Follower, Line, Unfollowable
from rhltl_gym.discovery.chance.draws import Draws

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
NUMPY_GLOBAL: Any = np.random.random.__self__  # type: ignore[attr-defined]

# Functions of numpy's global generator that are not its bound methods.
_UNBOUND = {id(np.random.seed): "seed", id(np.random.ranf): "random", id(np.random.sample): "random"}
_MAKERS = {id(np.random.default_rng): lambda made: made, id(seeding.np_random): lambda made: (made, 0)}
_ENTROPY = (id(os.urandom), id(random.Random.seed))
_LIBRARIES = ("builtins", "_random", "random", "numpy")
_METHODS = (types.MethodType, types.BuiltinMethodType)


def generator_behind(value: Any) -> Any:
    """Return the generator that `value` is or is a method of, or None."""
    if id(value) in _UNBOUND:
        return NUMPY_GLOBAL
    owner = value.__self__ if type(value) in _METHODS else value
    return owner if issubclass(type(owner), GENERATORS) else None


def gives_chance(value: Any) -> bool:
    """Whether `value` is a generator, a method of one, or a function that makes or seeds one."""
    return id(value) in _MAKERS or id(value) in _ENTROPY or generator_behind(value) is not None


@functools.lru_cache(maxsize=64)
def _own_methods(kind: type) -> list[str]:
    """The methods of a generator that the user's subclass replaces, and that a stand-in would pass over."""
    subclasses = [each for each in kind.__mro__ if each.__module__.partition(".")[0] not in _LIBRARIES]
    names = [name for each in subclasses for name in vars(each) if not name.startswith("_")]
    return [name for name in names if any(hasattr(base, name) for base in GENERATORS)]


class StandIn:
    """Replaces a generator, and turns its draws into forks while the follower plays a move.

    At any other time, and in other threads, each call goes to the real generator.
    """

    follower: Follower
    real: Any
    # If `step` has seeded the generator, this holds the play's number, the seeded generator and the line.
    _seeded: tuple[int, Any, Line] | None = None
    _was_free = False

    def __deepcopy__(self, memo: Any) -> "StandIn":
        return self

    def _call(self, name: str, draw: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        follower = self.follower
        if not follower.is_playing:
            return getattr(self.real, name)(*arguments, **keywords)
        line = Line.calling()
        if own := _own_methods(self.real.__class__):
            follower.stop(Unfollowable([line], f"is from a generator that has a {own[0]}() of its own"))
        if name == "seed":
            if [*arguments, keywords.get("a", keywords.get("seed"))][0] is not None:
                seeded = random.Random(0) if isinstance(self, random.Random) else np.random.RandomState(0)
                seeded.seed(*arguments, **keywords)
                self._seeded = follower.play_number, seeded, line
            elif self._seeded and self._seeded[0] == follower.play_number:
                follower.stop(Unfollowable([line], "takes its chance from the operating system"))
            return None
        if self._seeded and self._was_free:
            follower.stop(Unfollowable([self._seeded[2]], "seeds a generator that other steps draw from"))
        if self._seeded and self._seeded[0] == follower.play_number:
            return getattr(self._seeded[1], name)(*arguments, **keywords)
        self._was_free = True
        return draw(self, Draws(follower, line), *arguments, **keywords)


def _method(name: str, draw: Callable[..., Any] | None = None) -> Any:
    def as_numpy(self: StandIn, draws: Draws, /, *arguments: Any, **keywords: Any) -> Any:
        scratch = _SCRATCH_GENERATOR if isinstance(self, np.random.Generator) else _SCRATCH_STATE
        return draws.draw(scratch, name, *arguments, **keywords)

    def method(self: StandIn, /, *arguments: Any, **keywords: Any) -> Any:
        return self._call(name, draw or as_numpy, *arguments, **keywords)

    return method


def _refuse_state(_: Any, draws: Draws, *__: Any, **___: Any) -> None:
    draws.refuse("uses the state of a generator")


def _bit_generator(self: StandIn) -> Any:
    if self.follower.is_playing:
        self.follower.stop(Unfollowable([Line.calling()], "uses the bits of a generator"))
    return self.real.bit_generator


def _numpy_stand_in(kind: type) -> type:
    names = [name for name in dir(kind) if not name.startswith("_") and callable(getattr(kind, name))]
    members = {name: _method(name, _refuse_state if name.endswith("_state") else None) for name in names}
    if kind is np.random.Generator:
        members["bit_generator"] = property(_bit_generator)
    return type(kind.__name__, (StandIn, kind), members)


def _sample(_: Any, draws: Draws, population: Sequence[Any], k: int, *, counts: Any = None) -> list[Any]:
    random.Random(0).sample(population, k, counts=counts)  # Python itself checks the arguments.
    if counts is not None:
        population = [item for item, count in zip(population, counts, strict=True) for _ in range(count)]
    return [population[index] for index in draws.choice(len(population), k, replace=False)]


def _shuffle(_: Any, draws: Draws, x: Any) -> None:
    if isinstance(x, np.ndarray) and (x.ndim > 1 or x.dtype.names):
        draws.refuse("swaps rows of an array with Python's shuffle, which overwrites some of them")
    draws.shuffle(x)


def _triangular(_: Any, draws: Draws, low: float = 0.0, high: float = 1.0, mode: Any = None) -> Any:
    return draws.in_range("triangular", low, mode, high)


class _Random(StandIn, random.Random):
    """The stand-in for `random.Random`.

    `choice`, `choices`, `randrange` and `uniform` are inherited, and draw through `random` and `_randbelow`.
    """

    random = _method("random", lambda _, draws: draws.random())
    _randbelow = _method("_randbelow", lambda _, draws, n: draws.randint(n))
    getrandbits = _method("getrandbits", lambda _, draws, k: draws.randint(2**k))
    shuffle = _method("shuffle", _shuffle)
    sample = _method("sample", _sample)
    binomialvariate = _method("binomialvariate", lambda _, draws, n=1, p=0.5: draws.binomial(n, p))
    gauss = _method("gauss", lambda _, draws, mu=0.0, sigma=1.0: draws.in_range("normal", mu, sigma))
    normalvariate = _method("normalvariate", lambda self, _, mu=0.0, sigma=1.0: self.gauss(mu, sigma))
    lognormvariate = _method(
        "lognormvariate", lambda _, draws, mu, sigma: draws.in_range("lognormal", mu, sigma)
    )
    expovariate = _method("expovariate", lambda _, draws, lambd=1.0: draws.in_range("exponential", 1 / lambd))
    betavariate = _method("betavariate", lambda _, draws, alpha, beta: draws.in_range("beta", alpha, beta))
    gammavariate = _method("gammavariate", lambda _, draws, alpha, beta: draws.in_range("gamma", alpha, beta))
    triangular = _method("triangular", _triangular)
    seed = _method("seed")
    getstate, setstate = _method("getstate", _refuse_state), _method("setstate", _refuse_state)

    def __init__(self) -> None:
        pass


_Generator, _RandomState = map(_numpy_stand_in, GENERATORS[:2])
_UNUSED_BITS = np.random.PCG64(0)
_SCRATCH_GENERATOR, _SCRATCH_STATE = np.random.default_rng(0), np.random.RandomState(0)


class StandIns:
    """Makes the stand-in for any value that `gives_chance` accepts, one for each generator."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._made: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in _MAKERS:
            return functools.partial(self._make, value)
        if id(value) in _ENTROPY:
            return lambda *arguments, **keywords: self._ask_the_system(value, *arguments, **keywords)
        real = generator_behind(value)
        if isinstance(real, StandIn):
            return value
        if id(real) not in self._made:
            numpy_kind = _Generator if isinstance(real, np.random.Generator) else _RandomState
            made = _Random() if isinstance(real, random.Random) else numpy_kind(_UNUSED_BITS)
            made.follower, made.real = self._follower, real
            self._made[id(real)] = made
        made = self._made[id(real)]
        return made if value is real else getattr(made, _UNBOUND.get(id(value)) or value.__name__)

    def fresh(self) -> Any:
        return self(np.random.Generator(_UNUSED_BITS))

    def _make(self, maker: Callable[..., Any], seed: Any = None) -> Any:
        return _MAKERS[id(maker)](self.fresh()) if seed is None and self._follower.is_playing else maker(seed)

    def _ask_the_system(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        is_seeded = any(each is not None for each in (*arguments[1:2], keywords.get("a")))
        if self._follower.is_playing and not is_seeded:
            self._follower.stop(Unfollowable([Line.calling()], "takes its chance from the operating system"))
        return function(*arguments, **keywords)
