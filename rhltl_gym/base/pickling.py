"""Unpickling from read-only memory, such as Ray's object store. Kernels are compiled for writable arrays."""

import weakref
from typing import Any

import numpy as np

_LONGEST_SEARCHED = 1024  # a longer sequence holds names or numbers, not arrays

# The objects of one pickle share arrays, and must go on sharing their copies.
_copies: dict[int, np.ndarray] = {}


def writable(value: Any) -> Any:
    """`value`, with a copy in place of each read-only array in its tuples and lists."""
    if isinstance(value, np.ndarray) and not value.flags.writeable:
        if id(value) not in _copies:
            _copies[id(value)] = np.array(value)
            weakref.finalize(value, _copies.pop, id(value))
        return _copies[id(value)]
    if isinstance(value, tuple | list) and len(value) <= _LONGEST_SEARCHED:
        parts = [writable(part) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(value, "_make", type(value))(parts)
    return value


def altered(original: Any, *stale: str, **changes: Any) -> Any:
    """A shallow copy that forgets its `stale` results. `copy.copy` takes ten times as long."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **changes)
    for name in stale:
        vars(twin).pop(name, None)
    return twin


class OwnsArrays:
    """A base for the classes whose arrays are written, or given to kernels."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: writable(value) for name, value in state.items()})
