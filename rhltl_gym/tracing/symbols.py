"""Symbolic numbers and arrays, which record the numpy operations that are applied to them."""

import functools
import inspect
import math
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from rhltl_gym.tracing import calls, functions
from rhltl_gym.tracing.elements import (
    TRUTHS,
    UFUNCS,
    Element,
    ElementArray,
    array_of,
    example,
    holds_symbol,
    kind_of,
    leaves,
    node_of,
    objects,
    plain,
)
from rhltl_gym.tracing.operations import Operations
from rhltl_gym.tracing.refusals import (
    BRANCH,
    NUMBER,
    WHAT_CAN,
    UntraceableAttributeError,
    UntraceableError,
    is_users,
    users_line,
)

_PYTHON_KINDS: dict[type, type] = {np.bool_: bool, np.int64: int, np.float64: float}


class _Traced:
    """What a symbol and an array of them have in common."""

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **keywords: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), given, keywords)

    def __array_function__(self, function: Any, types: Any, given: Any, keywords: Any) -> Any:
        return call(function, given, keywords)

    @property
    def dtype(self) -> np.dtype:
        """The dtype in a run on numbers. numpy's own code is told `object`, since it allocates with this."""
        is_bool = isinstance(self, Element) and self.is_truth  # np.mean rounds to the type of such an object.
        return np.dtype(_kind(self) if is_bool or is_users(sys._getframe(1)) else object)

    def astype(
        self, dtype: Any, order: Any = "K", casting: Any = "unsafe", subok: bool = True, copy: bool = True
    ) -> Any:
        example(self).astype(dtype, order, casting, subok)  # These options decide only whether numpy raises.
        found: Any = call(np.array if copy else np.asarray, (self, dtype), {})
        return found[()] if isinstance(self, Symbol) else found

    def tolist(self) -> Any:
        return objects(self, _PYTHON_KINDS.get(_kind(self))).tolist()

    def item(self, *index: Any) -> Any:
        return objects(self, _PYTHON_KINDS.get(_kind(self))).item(*index)

    def reshape(self, *shape: Any, **keywords: Any) -> Any:
        return call(np.reshape, (self, shape[0] if len(shape) == 1 else shape), keywords)

    def transpose(self, *axes: Any) -> Any:
        return call(np.transpose, (self, axes[0] if len(axes) == 1 else axes or None), {})

    def flatten(self, order: str = "C") -> Any:
        return call(np.ravel, (self, order), {}).copy()

    def view(self) -> Any:
        return self[...]  # type: ignore[index]

    def compress(self, condition: Any, axis: Any = None) -> Any:
        return call(np.compress, (condition, self, axis), {})

    def clip(self, min: Any = None, max: Any = None, **keywords: Any) -> Any:
        return call(np.clip, (self, min, max), keywords)


class Symbol(_Traced, Element):
    """A number or a boolean that depends on the state or the action."""

    shape, ndim, size = (), 0, 1
    __hash__ = __iter__ = None  # type: ignore[assignment]

    def __bool__(self) -> NoReturn:
        raise UntraceableError(BRANCH)

    def __float__(self) -> NoReturn:
        raise UntraceableError(NUMBER)

    __int__ = __index__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Wrap the symbol in an object array.

        The tracer can't follow it there, so a boolean becomes loose.
        """
        self.is_loose = self.is_truth
        return array_of([self])

    def __getitem__(self, index: Any) -> Any:
        return call(np.array, (self,), {})[index]

    def __getattr__(self, name: str) -> Any:
        if name in UFUNCS:  # On an array of objects, np.sin calls the `sin` of each.
            return functools.partial(_method(getattr(np, name)), self)
        raise _no_attribute(name)

    def __round__(self, digits: None = None) -> Any:
        if digits is not None:
            raise UntraceableError("Python's round with digits can't be traced. Write np.round")
        return _operate(round, np.rint, self)

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<a truth>" if self.is_truth else "<a number>"

    def between(self, low: float, high: float) -> "Symbol":
        """Return a symbolic constant that is only known to lie between `low` and `high`."""
        return type(self)(self.operations, self.operations.constant(low, high))

    def copy(self) -> "Symbol":
        return self

    T = real = property(copy)


class TypedSymbol(Symbol):
    """A symbol for which `isinstance(x[0], float)` in the user's code answers as it would on numbers."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        if not is_users(sys._getframe(1)):
            return TypedSymbol
        return np.ndarray if self.is_array else self.kind


class Vector(_Traced, ElementArray):  # type: ignore[misc]
    """An array whose elements may be symbols."""

    def __getitem__(self, index: Any) -> Any:
        found = plain(self)[_constant_index(index)]
        if isinstance(found, Element):
            return found.as_kind(found.kind)  # The copy is not loose.
        return found.view(Vector) if isinstance(found, np.ndarray) else found

    def __setitem__(self, index: Any, value: Any) -> None:
        kind = _kind(self)
        is_mask = holds_symbol(index) and _kind(index) in TRUTHS and np.shape(index) == self.shape
        if is_mask and not np.ndim(value):
            index, value = ..., functions.where(kind, index, value, self)
        stored = calls.store(objects(value, kind), kind)
        array, index = plain(self), _constant_index(index)
        array[index] = stored if isinstance(array[index], np.ndarray) else stored.item()

    def __repr__(self) -> str:
        return repr(plain(self).tolist())

    __str__ = __repr__

    def fill(self, value: Any) -> None:
        self[...] = value

    @property
    def flat(self) -> Any:
        found = self.reshape(-1)
        if not self.flags.c_contiguous:
            found.setflags(write=False)  # It is a copy, so a write would be lost.
        return found


def as_symbol(operations: Operations, value: Any) -> Symbol:
    if isinstance(value, np.ndarray):
        value = objects(value).item()
    is_truth = value.is_truth if isinstance(value, Element) else isinstance(value, TRUTHS)
    return Symbol(operations, node_of(operations, value, users_line()), np.bool_ if is_truth else np.float64)


def as_vector(constants: np.ndarray) -> Vector:
    """Return a copy of `constants` that symbols can be written to."""
    return objects(constants).view(Vector)


def _kind(value: Any) -> type:
    first = next(leaves(value), np.float64(0))
    return first.kind if isinstance(first, Element) else kind_of(np.dtype(type(first)))


def _constant_index(index: Any) -> Any:
    if type(index) is int:
        return index
    if holds_symbol(index):
        raise UntraceableError(
            "an index or a mask depends on a coordinate. Write np.where(mask, a, b), or np.sum(a, where=mask)"
        )
    return example(index)


def _no_attribute(name: str) -> UntraceableAttributeError:
    return UntraceableAttributeError(f".{name} takes only numbers. {WHAT_CAN}")


def call(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Trace a call of one of numpy's functions, ufuncs or methods of a ufunc."""
    if function not in functions.COMPOSED:
        return _with_vectors(calls.call(function, given, keywords))

    def as_array(value: Any) -> Any:
        return call(np.asarray, (value,), {}) if holds_symbol(value) else value

    if function.__name__ == "multi_dot":  # The argument is a list of arrays, and must not become one array.
        return function.__wrapped__(list(map(as_array, *given)), **keywords)
    return function.__wrapped__(
        *map(as_array, given), **{key: as_array(each) for key, each in keywords.items()}
    )


def _operate(operation: Any, ufunc: np.ufunc, *operands: Any) -> Any:
    return _with_vectors(calls.operate(operation, ufunc, *operands))


def _with_vectors(found: Any) -> Any:
    if type(found) in (list, tuple):
        return type(found)(map(_with_vectors, found))
    return found.view(Vector) if type(found) is ElementArray else found


def _operator(operation: Any, ufunc: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    if is_reflected:
        return lambda self, other: _operate(operation, ufunc, other, self)
    return lambda *operands: _operate(operation, ufunc, *operands)


def _method(function: Any) -> Callable[..., Any]:
    return lambda *given, **keywords: call(function, given, keywords)


def _only_for_constants(name: str) -> property:
    def get(self: Vector) -> Any:
        if holds_symbol(self):
            raise _no_attribute(name)
        return getattr(example(self), name)

    return property(get)


_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "matmul": np.matmul,
    "truediv": np.divide,
    "pow": np.power,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_NOT_REFLECTED = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
}
# The methods that take the same arguments as numpy's function of that name.
_METHODS = (
    "all any conj conjugate cumprod cumsum diagonal dot max mean min prod ptp ravel repeat round squeeze std "
    "sum swapaxes take trace var"
)
# The members that a Vector inherits from ndarray unchanged, since they don't read the elements.
_INHERITED = "T copy flags mT ndim real setflags shape size"


def _add_methods() -> None:
    for name, ufunc in (_ARITHMETIC | _NOT_REFLECTED).items():
        operation = getattr(operator, f"__{name}__")
        setattr(_Traced, f"__{name}__", _operator(operation, ufunc))
        if name in _ARITHMETIC:
            setattr(_Traced, f"__r{name}__", _operator(operation, ufunc, is_reflected=True))
    for name in ("floor", "ceil", "trunc"):
        setattr(Symbol, f"__{name}__", _operator(getattr(math, name), getattr(np, name)))
    for name in _METHODS.split():
        setattr(_Traced, name, _method(getattr(np, name)))
    for name in set(dir(np.ndarray)) - {*vars(_Traced), *vars(Vector), *_INHERITED.split()}:
        if not name.startswith("_"):
            setattr(Vector, name, _only_for_constants(name))


def _rename_for_errors() -> None:
    """Give the traced classes and their methods plain names, since Python's own errors show them to users."""
    for owner in (_Traced, Symbol, TypedSymbol, Vector):
        owner.__name__ = owner.__qualname__ = "traced array" if owner is Vector else "traced number"
        for method_name, method in vars(owner).items():
            if inspect.isfunction(method):
                method.__qualname__ = method_name


_add_methods()
_rename_for_errors()
