"""The large tables of an env, which its copies share for as long as `step` leaves them as they are."""

import sys
import types
from typing import Any, NamedTuple

import numpy as np

_LEAST_SHARED = 4000  # bytes of lists and dicts
_DEEPEST = 3  # objects between the env and a table
_VALUES = (int, float, str, bytes, bool, type(None), np.generic)


class Constant(NamedTuple):
    place: tuple[str, ...]  # the attributes that lead to it
    table: Any
    original: Any  # a copy to compare it with
    parts: list[Any]  # its lists and dicts, any of which the env may hold by another name too


def _copied(value: Any, parts: list[Any]) -> Any:
    """Raises TypeError for anything but plain data."""
    kind = type(value)
    if issubclass(kind, _VALUES):
        return value
    if kind in (tuple, frozenset):
        before = len(parts)
        items = [_copied(item, parts) for item in value]
        return value if len(parts) == before else kind(items)
    parts.append(value)
    if kind is dict:
        return {_copied(key, parts): _copied(item, parts) for key, item in value.items()}
    if kind in (list, set):
        return kind(_copied(item, parts) for item in value)
    raise TypeError(kind)


def constants_of(holder: Any, place: tuple[str, ...] = ()) -> list[Constant]:
    found = []
    for name, value in vars(holder).items():
        kind = type(value)
        if kind in (dict, list, set, tuple):
            parts = [value]
            try:
                original = _copied(value, parts)
            except (TypeError, RecursionError):
                continue
            if sum(map(sys.getsizeof, parts)) >= _LEAST_SHARED:
                found.append(Constant((*place, name), value, original, parts))
        elif kind.__dictoffset__ and len(place) < _DEEPEST and not issubclass(kind, type | types.ModuleType):
            found += constants_of(value, (*place, name))
    return found
