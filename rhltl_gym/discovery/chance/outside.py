"""The generators that an env's code can reach and its copies share: in modules, classes and closures."""

import contextlib
import functools
import gc
import pickle
import random
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from rhltl_gym.discovery.chance.branches import Line, Unfollowable, is_library
from rhltl_gym.discovery.chance.stand_ins import StandIn, generator_behind, gives_chance

# The code of these packages is not searched. It draws from what it is given, or from the global generators.
_UNSEARCHED = {"gymnasium", "matplotlib", "networkx", "numba", "numpy", "pandas", "pygame", "rhltl_gym"}
_UNSEARCHED |= {"scipy", "torch", *sys.stdlib_module_names}
_LONGEST_SEARCHED, _MOST_SEARCHED = 256, 50_000
_PLAIN = (int, float, str, bytes, bool, type(None), np.ndarray)
_CACHED_FUNCTION = type(functools.cache(print))
_ABSENT: Any = object()
_one_at_a_time = threading.RLock()  # Without this lock, one thread would put back the stand-ins of another.

# A place is a dict or a list with a key, or a class, a cell or an object with an attribute's name.
Place = tuple[Any, Any]


def _get(holder: Any, key: Any) -> Any:
    if isinstance(holder, list):
        return holder[key]
    if isinstance(holder, dict | type):
        return (holder if isinstance(holder, dict) else vars(holder)).get(key, _ABSENT)
    return object.__getattribute__(holder, key)


def _put(holder: Any, key: Any, value: Any) -> None:
    if value is _ABSENT:
        holder.pop(key, None)
    elif isinstance(holder, dict | list):
        holder[key] = value
    elif isinstance(holder, type):
        setattr(holder, key, value)
    else:
        object.__setattr__(holder, key, value)  # A frozen dataclass would refuse setattr.


def is_searched(module: Any) -> bool:
    return str(module).partition(".")[0] not in _UNSEARCHED


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _named(namespace: dict[str, Any], names: set[str]) -> Iterator[Place]:
    """The places that code with these names can reach, as in `helpers.wind.rng`."""
    pending, seen = [namespace], {id(namespace)}
    for each in pending:
        for name in names.intersection(each) if len(each) < len(names) else filter(each.__contains__, names):
            yield each, name
            if isinstance(module := each[name], types.ModuleType) and id(vars(module)) not in seen:
                seen.add(id(vars(module)))
                pending.append(vars(module))


def _slots(value: Any) -> list[Place]:
    owners = [each for each in type(value).__mro__ if "__slots__" in vars(each)]
    members = [part for each in owners for part in vars(each).values()]
    names = [part.__name__ for part in members if type(part) is types.MemberDescriptorType]
    return [(value, name) for name in names if hasattr(value, name)]


def _inside(value: Any) -> tuple[Iterable[Place], Iterable[Any]]:
    """Return the places in `value` that may hold a generator, and the other objects that it refers to."""
    kind = type(value)
    if kind is types.FunctionType:
        if not is_searched(value.__globals__.get("__name__")):
            return (), [getattr(value, "__wrapped__", None)]
        cells = [(cell, "cell_contents") for cell in value.__closure__ or () if cell != types.CellType()]
        named = _named(value.__globals__, _names_in(value.__code__))
        return [*named, *cells], [value.__defaults__, value.__kwdefaults__]
    if issubclass(kind, type):
        owners = [each for each in value.__mro__ if is_searched(each.__module__)]
        return [(owner, name) for owner in owners for name in vars(owner)], ()
    if issubclass(kind, dict | list | tuple):
        if len(value) > _LONGEST_SEARCHED or issubclass(kind, tuple):
            return (), value if len(value) <= _LONGEST_SEARCHED else ()
        return [(value, key) for key in (value if issubclass(kind, dict) else range(len(value)))], ()
    if kind in (types.MethodType, staticmethod, classmethod, property, functools.partial):
        parts = ("__self__", "__func__", "fget", "func", "args", "keywords")
        return (), [getattr(value, part, None) for part in parts]
    if issubclass(kind, types.ModuleType):
        return (), [kind]
    if not kind.__dictoffset__ or kind is _CACHED_FUNCTION:
        # Only the garbage collector can see into a cache, an iterator or a deque.
        return _slots(value), [kind, *gc.get_referents(value)[:_LONGEST_SEARCHED]]
    if is_searched(kind.__module__) or issubclass(kind, gym.Space) or kind is types.SimpleNamespace:
        return [(vars(value), name) for name in vars(value)] + _slots(value), [kind]
    # Of a library's object, such as one of scipy's distributions, only a generator matters.
    return [(vars(value), name) for name, part in vars(value).items() if gives_chance(part)], ()


@functools.cache
def _global_places() -> list[Place]:
    modules = map(vars, (random, np.random, seeding))
    places = [(each, name) for each in modules for name, value in each.items() if gives_chance(value)]
    return [*places, (random.Random, "seed")]


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state().numpy()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(sys.modules["torch"].from_numpy(state) if type(state) is np.ndarray else state)


class Outside:
    """Finds and controls the generators that can be reached from `roots`, an env's classes and functions.

    Attributes:
        reached: each module, class, function and object that was found, but for plain data.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        with _one_at_a_time:
            self._search(list(roots))

    def _search(self, pending: list[Any]) -> None:
        self._places = list(_global_places())
        seen: dict[int, Any] = {}
        found = [np.random.random, random.random]
        while pending and len(seen) < _MOST_SEARCHED:
            value = pending.pop()
            if type(value) in _PLAIN or id(value) in seen:
                continue
            seen[id(value)] = value
            if gives_chance(value):
                found.append(value)
                continue
            if issubclass(type(value), gym.Space):  # A space makes its generator on first use.
                self._places += [(vars(value), "_np_random"), (vars(value), "_np_random_seed")]
            try:
                places, others = _inside(value)
            except Exception:  # An object of compiled code may lack even a module's name.
                continue
            values = [_get(*place) for place in places]
            self._places += [place for place, part in zip(places, values, strict=True) if gives_chance(part)]
            pending += [*values, *others]
        self.reached = list(seen.values())
        generators = {id(each): each for each in map(generator_behind, found) if each is not None}
        self._generators = [
            g for g in generators.values() if not isinstance(g, random.SystemRandom | StandIn)
        ]
        if torch_global := getattr(sys.modules.get("torch"), "default_generator", None):
            self._generators.append(torch_global)

    @contextlib.contextmanager
    def undisturbed(self, stand_in: Callable[[Any], Any] | None = None) -> Iterator[None]:
        """Restore the generators when the block ends, and close any figures that it has opened.

        With `stand_in`, each generator is replaced by `stand_in(generator)` inside the block.
        """
        with _one_at_a_time:
            yield from self._undisturbed(stand_in)

    def _undisturbed(self, stand_in: Callable[[Any], Any] | None) -> Iterator[None]:
        values, states = [_get(*place) for place in self._places], list(map(_state_of, self._generators))
        figures = _open_figures()
        try:
            for place, value in zip(self._places, values, strict=True):
                if stand_in and gives_chance(value):
                    _put(*place, stand_in(value))
            yield
        finally:
            for place, value in zip(self._places, values, strict=True):
                _put(*place, value)
            for generator, state in zip(self._generators, states, strict=True):
                _set_state(generator, state)
            for number in _open_figures() - figures:
                sys.modules["matplotlib.pyplot"].close(number)

    def reseed(self, seed: int) -> None:
        """Give each generator a stream of its own that depends only on `seed`. Use it in `undisturbed`."""
        for number, generator in enumerate(self._generators, seed * len(self._generators)):
            if isinstance(generator, np.random.Generator | np.random.RandomState):
                bits: Any = generator._bit_generator  # type: ignore[union-attr]
                bits.state = type(bits)(number).state
            elif isinstance(generator, random.Random):
                generator.setstate(random.Random(number).getstate())
            else:
                generator.manual_seed(number)

    def generator_states(self) -> bytes:
        """Return the states of the real generators, which change when a draw bypasses the stand-ins."""
        return pickle.dumps(list(map(_state_of, self._generators)))

    def watched(self, move: Callable[[], Any]) -> Any:
        """Play `move` under a slow trace, and raise with the line if it draws from a real generator."""
        before, lines = self.generator_states(), [Line.calling()]

        def trace(frame: types.FrameType, event: str, _: Any) -> Any:
            if is_library(frame) or self.generator_states() != before:
                return None
            lines.append(Line.calling(frame.f_back if event == "return" else frame))
            return trace

        earlier = sys.gettrace()
        sys.settrace(trace)
        try:
            return move()
        finally:
            sys.settrace(earlier)
            if self.generator_states() != before:
                raise Unfollowable(
                    lines[-1:], "uses a generator that can't be followed, or another thread does"
                )


def _open_figures() -> set[int]:
    pyplot = sys.modules.get("matplotlib.pyplot")
    return set(pyplot.get_fignums()) if pyplot else set()
