"""Makes numpy's functions take symbols that it would not hand over to them.

numpy asks an array what to do, but not the objects within it. So `np.clip(np.array([x[0], x[1]]), 0, 1)`
compares the symbols as if they were numbers, and `np.zeros(2)` has no room for one. For code that fails in
that way, these functions stand in for numpy's while it is traced again. They differ from numpy's only when
that code calls them, in that thread.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from rhltl_gym.system.continuous.symbols import Vector, holds_symbol, is_users, traced

_CONVERTING = ("array", "asarray")
_BLANK = ("zeros", "ones", "empty", "full", "eye")
_COMPARING = ("clip", "where", "minimum", "maximum", "min", "max", "sign", "any", "all", "hypot", "arctan2")

_one_at_a_time = threading.RLock()
_array = np.array


class _StandIn:
    def __init__(self, name: str) -> None:
        self._name, self.original, self._thread = name, getattr(np, name), threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)

    def __call__(self, *given: Any, **keywords: Any) -> Any:
        if threading.get_ident() != self._thread or not is_users(sys._getframe(1)):
            return self.original(*given, **keywords)
        if self._name in _COMPARING:
            given = tuple(traced(_array(each, object)) if holds_symbol(each) else each for each in given)
        elif given and holds_symbol(given[0]):
            found = traced(_array(given[0], object))
            dtype = given[1] if len(given) > 1 else keywords.get("dtype")
            return found if dtype is None else found.astype(dtype)
        found = self.original(*given, **keywords)
        return found.astype(object).view(Vector) if self._name in _BLANK and found.dtype == float else found


@contextlib.contextmanager
def lenient_numpy() -> Iterator[None]:
    with _one_at_a_time:
        stand_ins = {name: _StandIn(name) for name in (*_CONVERTING, *_BLANK, *_COMPARING)}
        try:
            vars(np).update(stand_ins)
            yield
        finally:
            vars(np).update({name: each.original for name, each in stand_ins.items()})
