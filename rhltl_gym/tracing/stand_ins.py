"""Intercepts the numpy calls that numpy would not dispatch to the tracer.

numpy dispatches on array arguments, but not on the objects within a list. So `np.sum([x[0] > 0, x[1] > 0])`
would run on an object array, where it means something else, and `np.zeros(2)` can't hold a symbol.

No function of numpy is replaced. While a trace runs, the module has a class that answers `np.name` with a
stand-in, but only to the user's code, and only in the thread that traces. Everybody else gets numpy's own
functions. So does code that took a function earlier, as with `from numpy import array`. Its symbols end up in
arrays of objects, where floats act as they should and truths are marked as loose.
"""

import contextlib
import functools
import inspect
import sys
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from rhltl_gym.tracing.elements import holds_symbol
from rhltl_gym.tracing.refusals import is_users
from rhltl_gym.tracing.symbols import as_vector, call

_BLANK = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.identity,
    np.zeros_like,
    np.ones_like,
    np.empty_like,
)
_FUNCTION_TYPES = (np.ufunc, type(np.sum), type(np.array), type(np.isscalar))


class _Setting(threading.local):
    is_tracing = False
    makes_room = False


_setting, _one_at_a_time = _Setting(), threading.RLock()


class _StandIn:
    def __init__(self, original: Any) -> None:
        self._original = original

    def __call__(self, *given: Any, **keywords: Any) -> Any:
        if holds_symbol((*given, *keywords.values())):
            return call(self._original, given, keywords)
        found = self._original(*given, **keywords)
        if _setting.makes_room and self._original in _BLANK and type(found) is np.ndarray:
            return as_vector(found) if found.dtype == float else found
        return found

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        return _StandIn(found) if inspect.isbuiltin(found) else found  # as for np.add.reduce

    def __eq__(self, other: object) -> bool:
        return bool(other == self._original)

    def __hash__(self) -> int:
        return hash(self._original)

    def __reduce__(self) -> tuple[Any, ...]:
        return _StandIn, (self._original,)


class _WatchedName:
    """The descriptor through which a watched module gives out one of its functions."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, module: ModuleType, owner: type) -> Any:
        found = vars(module)[self._name]
        if _setting.is_tracing and is_users(frame := sys._getframe(1)):
            # A module that is imported during the trace would keep the stand-in, so only functions get one.
            return _StandIn(found) if frame.f_code.co_flags & inspect.CO_NEWLOCALS else found
        return found

    def __set__(self, module: ModuleType, value: Any) -> None:
        vars(module)[self._name] = value


@functools.cache
def _watched_class(module: ModuleType) -> type:
    names = {
        name: _WatchedName(name)
        for name, each in vars(module).items()
        if isinstance(each, _FUNCTION_TYPES) and not name.startswith("_")
    }
    # Without a __getattr__, newer Pythons may read a module's dictionary and pass over its descriptors.
    return type("module", (ModuleType,), {**names, "__getattr__": ModuleType.__getattribute__})


@contextlib.contextmanager
def watching_numpy(makes_room: bool) -> Iterator[None]:
    """Within this context, the user's code in this thread gets stand-ins for numpy's functions.

    With `makes_room`, np.zeros and similar functions also return arrays that symbols can be written to.
    """
    with _one_at_a_time:
        classes = {module: type(module) for module in (np, np.linalg)}
        before = _setting.is_tracing, _setting.makes_room
        try:
            _setting.is_tracing, _setting.makes_room = True, makes_room
            for module in classes:
                module.__class__ = _watched_class(module)
            yield
        finally:
            for module, original in classes.items():
                module.__class__ = original
            _setting.is_tracing, _setting.makes_room = before
