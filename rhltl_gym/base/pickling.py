"""Support for copying objects, and for unpickling them from read-only memory such as Ray's object store.

Kernels are compiled for writable arrays, so a read-only array has to be copied.
"""

import weakref
from typing import Any

import numpy as np

_LONGEST_SEARCHED = 1024  # A longer sequence holds names or numbers, not arrays.

# The objects of one pickle share arrays, and must go on sharing their copies.
_copies: dict[int, np.ndarray] = {}


def writable(value: Any) -> Any:
    """Return `value` with each read-only array replaced by a copy, also inside nested tuples and lists."""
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
    """Return a shallow copy of `original` with the attributes `changes`, and without those named in `stale`.

    `stale` is for cached properties that the changes invalidate. `copy.copy` takes ten times as long.
    """
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **changes)
    for name in stale:
        vars(twin).pop(name, None)
    return twin


class OwnsArrays:
    """A base class that makes an object's arrays writable when it is unpickled.

    Inherit from it if the class writes to its arrays, or passes them to kernels.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: writable(value) for name, value in state.items()})
