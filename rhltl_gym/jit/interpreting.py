"""Runs kernels as plain Python, for `NUMBA_DISABLE_JIT=1`, with the arithmetic that they have when compiled.

numba widens every integer to 64 bits and lets it wrap, widens a float32 that meets any other number, and
reads a record's fields as attributes. numpy does none of that, so a kernel sees its arrays through `_Array`.
"""

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
import numpy as np


class _Single(np.float32):
    """A float32 that, as in numba, widens to float64 unless the other operand is a float32 or a bool."""

    def __neg__(self) -> Any:
        return _Single(-float(self))

    def __pow__(self, power: Any, _: Any = None) -> Any:
        return (_Single if isinstance(power, int | np.integer) else np.float64)(float(self) ** power)


def _widening(name: str) -> Callable[[Any, Any], Any]:
    def operate(self: Any, other: Any) -> Any:
        if isinstance(other, np.float32 | np.bool_ | bool):
            return _read(getattr(np.float32, name)(np.float32(self), np.float32(other)))
        return getattr(np.float64(self), name)(other)

    return operate


for _name in "add radd sub rsub mul rmul truediv rtruediv lt le gt ge".split():  # noqa: SIM905
    setattr(_Single, f"__{_name}__", _widening(f"__{_name}__"))


class _Record:
    """A row of a structured array, whose fields can be read and written as attributes."""

    _fields: Any

    def __init__(self, fields: np.void) -> None:
        vars(self)["_fields"] = fields

    def __getitem__(self, name: str) -> Any:
        return _read(self._fields[name])

    def __setitem__(self, name: str, value: Any) -> None:
        self._fields[name] = _storable(value, self._fields.dtype[name])

    __getattr__, __setattr__ = __getitem__, __setitem__


class _Array(np.ndarray):
    """A view of an array whose elements are read and stored as compiled code would do it."""

    def __getitem__(self, index: Any) -> Any:
        return _read(super().__getitem__(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _storable(value, self.dtype))


_READERS: dict[type, Callable[[Any], Any]] = {
    **dict.fromkeys((int, np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32), np.int64),
    float: np.float64,
    np.float32: _Single,
    np.void: _Record,
    np.record: _Record,
    np.ndarray: lambda array: array.view(_Array),
}


def _read(value: Any) -> Any:
    """Convert a value to the type that behaves as the value does in compiled code."""
    reader = _READERS.get(type(value))
    return reader(value) if reader else value


def _storable(value: Any, dtype: np.dtype) -> Any:
    """Convert a value for storing in an array of `dtype`. An integer that doesn't fit wraps around."""
    if isinstance(value, _Record):
        return value._fields
    if isinstance(value, _Single):
        return float(value)
    return np.array(value).astype(dtype)[()] if dtype.kind in "iu" else value


def _for_python(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view(np.ndarray)
    return value.item() if isinstance(value, np.number | np.bool_) else value


def _map_nested(convert: Callable[[Any], Any], value: Any) -> Any:
    """Apply `convert` to a value or, if it is a tuple, to every item at any depth."""
    if not isinstance(value, tuple):
        return convert(value)
    return getattr(value, "_make", tuple)(_map_nested(convert, part) for part in value)


def _reading(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **keywords: _read(function(*arguments, **keywords))


def _unifying(extreme: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `min` or `max` so that a float32 result widens if another argument is not a float32."""

    def choose(*numbers: Any) -> Any:
        found = extreme(*numbers)
        is_mixed = isinstance(found, _Single) and not all(isinstance(one, _Single) for one in numbers)
        return np.float64(found) if is_mixed and len(numbers) > 1 else found

    return choose


def _single_precision(name: str) -> Callable[[Any], Any]:
    """Return a version of `math.<name>` that computes a float32 argument in single precision.

    It calls the C library as compiled code does, because numpy's result may differ in the last bit.
    """

    def apply(number: Any) -> Any:
        if not isinstance(number, _Single):
            return getattr(math, name)(number)
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        return _Single(ctypes.CFUNCTYPE(ctypes.c_float, ctypes.c_float)((f"{name}f", library))(number))

    return apply


def _wrapping(kind: type) -> Callable[[Any], Any]:
    return lambda number: np.array(number).astype(kind)[()]


_MAKERS = {name: _reading(getattr(np, name)) for name in ("empty", "full", "ones", "zeros")}
_FUNCTIONS = {name: _single_precision(name) for name in ("exp", "log", "log1p", "sqrt")}
STAND_INS: dict[int, Any] = {
    id(math): SimpleNamespace(**vars(math) | _FUNCTIONS),
    id(np): SimpleNamespace(**vars(np) | _MAKERS | {"float32": _Single}),
    id(numba.int64): _wrapping(np.int64),
    id(numba.uint64): np.int64,  # Kernels use uint64 only to mark an index as not negative.
}
_running = threading.local()


class Interpreted:
    """Runs a kernel as plain Python, in place of numba's dispatcher.

    The function's own code object is run, so a debugger and a coverage tool see its lines.
    """

    def __init__(self, function: Any) -> None:
        names = {name: STAND_INS.get(id(value), value) for name, value in function.__globals__.items()}
        names = {"min": _unifying(min), "max": _unifying(max)} | names
        self._function = FunctionType(
            function.__code__, names, None, function.__defaults__, function.__closure__
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        keywords = {name: _map_nested(_read, value) for name, value in keywords.items()}
        if getattr(_running, "is_inside", False):
            return _read(self._function(*map(_read, arguments), **keywords))
        _running.is_inside = True
        try:
            with np.errstate(all="ignore"):
                return _map_nested(_for_python, self._function(*_map_nested(_read, arguments), **keywords))
        finally:
            _running.is_inside = False

    def compile(self, signature: Any) -> "Interpreted":
        return self
