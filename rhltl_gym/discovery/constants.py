"""Finds an env's large tables, which its copies share for as long as `step` doesn't change them."""

import sys
import types
from typing import Any, NamedTuple

import numpy as np

_LEAST_SHARED = 4000  # A table is shared only if its lists and dicts take this many bytes.
_DEEPEST = 3  # At most this many objects lie between the env and a table.
_VALUES = (int, float, str, bytes, bool, type(None), np.generic)


class Constant(NamedTuple):
    """A large table of plain data in an env.

    Attributes:
        place: the names of the attributes that lead from the env to the table.
        original: a copy of the table, which shows whether it has changed.
        parts: the table's lists and dicts, any of which the env may hold by another name too.
    """

    place: tuple[str, ...]
    table: Any
    original: Any
    parts: list[Any]


def _copied(value: Any, parts: list[Any]) -> Any:
    """Return a deep copy of plain data, and add its mutable containers to `parts`.

    Anything but plain data raises TypeError.
    """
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
    """Return the large tables among the attributes of `holder`, and of the objects that it holds."""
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
