"""Stand-ins for numbers and arrays, which write down what numpy is asked to do with them.

Every call is first made on example numbers. So numpy itself says whether the call is valid, and gives the
result's type and shape. Only the values are left to our own handlers.
"""

import functools
import inspect
import math
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from rhltl_gym.system.continuous import functions
from rhltl_gym.system.continuous.elements import (
    FLOATS,
    INTEGERS,
    TRUTHS,
    UFUNCS,
    Element,
    ElementArray,
    array_of,
    cast,
    compute,
    elementwise,
    example,
    holds_symbol,
    kind_of,
    leaves,
    node_of,
    objects,
    plain,
)
from rhltl_gym.system.continuous.operations import Operations
from rhltl_gym.system.continuous.refusals import (
    BRANCH,
    NUMBER,
    PLAIN_ARRAYS,
    UNKNOWN_TRUTHS,
    WHAT_CAN,
    UntraceableAttributeError,
    UntraceableError,
    is_users,
    users_line,
)

_NO_ROOM = "it writes into an array of numbers. Write a = a + b for a += b, and so on"
_PYTHON_KINDS: dict[type, type] = {np.bool_: bool, np.int64: int, np.float64: float}
_TO_INTEGER = (math.floor, math.ceil, math.trunc, round)
_SCALARS = frozenset((*TRUTHS, *INTEGERS, *FLOATS))
# The results of these are the same whether their operands are truths, or the numbers 0 and 1.
_BLIND_TO_TYPE = frozenset(
    (np.all, np.any, np.count_nonzero, np.bitwise_and, np.bitwise_or, np.bitwise_xor)
    + (np.logical_and, np.logical_not, np.logical_or, np.logical_xor)
    + (np.equal, np.not_equal, np.greater, np.greater_equal, np.less, np.less_equal)
)


class _Traced:
    """What a symbol and an array of them have in common."""

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **keywords: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), given, keywords)

    def __array_function__(self, function: Any, types: Any, given: Any, keywords: Any) -> Any:
        return call(function, given, keywords)

    @property
    def dtype(self) -> np.dtype:
        """The type on numbers. numpy's own code, which makes arrays of this type, is told of objects."""
        is_bool = isinstance(self, Element) and self.is_truth  # np.mean rounds to the type of such an object.
        return np.dtype(_kind(self) if is_bool or is_users(sys._getframe(1)) else object)

    def astype(
        self, dtype: Any, order: Any = "K", casting: Any = "unsafe", subok: bool = True, copy: bool = True
    ) -> Any:
        example(self).astype(dtype, order, casting, subok)  # These options decide only whether numpy raises.
        found = call(np.array if copy else np.asarray, (self, dtype), {})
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
        return self[...]

    def compress(self, condition: Any, axis: Any = None) -> Any:
        return call(np.compress, (condition, self, axis), {})

    def clip(self, min: Any = None, max: Any = None, **keywords: Any) -> Any:
        return call(np.clip, (self, min, max), keywords)


class Symbol(_Traced, Element):
    """A number or a truth that depends on the state or the action."""

    shape, ndim, size = (), 0, 1
    __hash__ = __iter__ = None  # type: ignore[assignment]

    def __bool__(self) -> NoReturn:
        raise UntraceableError(BRANCH)

    def __float__(self) -> NoReturn:
        raise UntraceableError(NUMBER)

    __int__ = __index__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """numpy calls this when it puts the symbol into an array of objects, out of the tracer's sight."""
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
        """A constant of which only the bounds are known."""
        return type(self)(self.operations, self.operations.constant(low, high))

    def copy(self) -> "Symbol":
        return self

    T = real = property(copy)


class TypedSymbol(Symbol):
    """A symbol of which `isinstance(x[0], float)` says to the user's code what it says on numbers."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        return self.kind if is_users(sys._getframe(1)) else TypedSymbol


class Vector(_Traced, ElementArray):  # type: ignore[misc]
    """An array whose elements may be symbols."""

    def __getitem__(self, index: Any) -> Any:
        found = plain(self)[_constant_index(index)]
        if isinstance(found, Element):
            return found.as_kind(found.kind)  # The copy is not loose.
        return found.view(Vector) if isinstance(found, np.ndarray) else found

    def __setitem__(self, index: Any, value: Any) -> None:
        kind = _kind(self)
        if (
            holds_symbol(index)
            and _kind(index) in TRUTHS
            and np.shape(index) == self.shape
            and not np.ndim(value)
        ):
            index, value = ..., functions.where(kind, index, value, self)
        stored = _store(objects(value, kind), kind)
        array, index = plain(self), _constant_index(index)
        array[index] = stored if isinstance(array[index], np.ndarray) else stored.item()

    def __repr__(self) -> str:
        return repr(plain(self).tolist())

    __str__ = __repr__

    def fill(self, value: Any) -> None:
        self[...] = value

    @property
    def flat(self) -> Any:  # type: ignore[override]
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
    """A copy that has room for symbols."""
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


def _store(array: np.ndarray, kind: type) -> np.ndarray:
    """Make the elements of `array` fit for a Vector, in place so that a view stays a view."""
    for place, each in enumerate(array.flat):
        if not isinstance(each, Element):
            if type(each) is not kind:
                array.flat[place : place + 1] = array_of([cast(each, kind)])
        elif each.kind is not kind or (kind is np.bool_ and not each.is_loose):
            array.flat[place : place + 1] = array_of([cast(each, kind).as_kind(kind, kind is np.bool_)])
    return array


def _result_kind(expected: Any) -> type:
    if type(expected) in _SCALARS:
        return type(expected)
    if type(expected) is np.ndarray or isinstance(expected, np.generic):
        return kind_of(expected.dtype)
    raise UntraceableError(f"it gives a {type(expected).__name__}, and not a real number. {PLAIN_ARRAYS}")


def _like(expected: Any, found: Any, keeps_arrays: bool) -> Any:
    """What a handler has `found`, with the type that numpy gave to the example."""
    if isinstance(expected, list | tuple):
        return type(expected)(_like(*pair, keeps_arrays) for pair in zip(expected, found, strict=True))
    kind = _result_kind(expected)
    array = plain(found) if isinstance(found, np.ndarray) else array_of([found])
    if array.shape != np.shape(expected):
        raise UntraceableError(f"numpy gives this another shape on numbers than on symbols. {WHAT_CAN}")
    if array.ndim or (keeps_arrays and isinstance(expected, np.ndarray)):
        if not (array.size or keeps_arrays):
            return expected  # An empty Vector would forget its type.
        return _store(array if array.dtype == object else objects(array), kind).view(Vector)
    element = cast(array.item(), kind)
    return element.as_kind(kind) if isinstance(element, Element) else element


def _has_loose_truth(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_loose_truth, value))
    if type(value) is np.ndarray and value.dtype == object:
        return any(isinstance(example(each), TRUTHS) for each in value.flat)
    return isinstance(value, Element) and value.is_loose


def _check_types(function: Any, kind: type, operands: Any) -> None:
    """Refuse what the type of the result does not show."""
    if kind in TRUTHS and any(isinstance(each, Element) and each.kind is float for each in operands):
        for each in operands:  # numpy rounds Python's float to compare it with a float32.
            kind_of(np.result_type(np.asarray(example(each)).dtype, 1.0))
    # A loose truth is taken only where the result is the same for each type that it may have.
    if function in _BLIND_TO_TYPE or not _has_loose_truth(operands):
        return
    combines = isinstance(function, np.ufunc) or function in (np.where, np.select, np.dot)
    if kind in TRUTHS or not combines:
        raise UntraceableError(UNKNOWN_TRUTHS)


@functools.cache
def _handler(function: Any) -> tuple[functions.Handler, inspect.Signature]:
    handler = functions.HANDLERS.get(function)
    owner = getattr(function, "__self__", None)
    ufunc, method = (owner, function.__name__) if isinstance(owner, np.ufunc) else (function, "__call__")
    name = ufunc.__name__ if isinstance(ufunc, np.ufunc) else ""
    # Other libraries have ufuncs with the names of numpy's. The ufunc of clip is private.
    if (
        name in UFUNCS
        and method in functions.UFUNC_METHODS
        and (getattr(np, name) is ufunc or name == "clip")
    ):
        handler = functools.partial(functions.UFUNC_METHODS[method], name)
    if handler is None:
        raise UntraceableError(f"{_name(function)} takes only numbers. {WHAT_CAN}")
    return handler, inspect.signature(handler)


def _name(function: Any) -> str:
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc):
        return f"np.{owner.__name__}.{function.__name__}"
    module = getattr(function, "__module__", None) or "numpy"
    return f"{module.replace('numpy', 'np', 1)}.{function.__name__}"


def call(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Trace a call of one of numpy's functions, ufuncs or methods of a ufunc."""
    if not keywords and (found := _on_floats(function, given)) is not None:
        return found
    keywords = dict(keywords)
    if isinstance(function, np.ufunc) and len(given) > function.nin:
        given, keywords["out"] = given[: function.nin], given[function.nin :]
    out = keywords.pop("out", None)
    if out is not None:
        return _call_into(
            out[0] if isinstance(out, tuple) and len(out) == 1 else out, function, given, keywords
        )
    if function in functions.WRITING and given:
        return _write(function, given[0], given[1:], keywords)
    if function in functions.COMPOSED:
        return _compose(function, given, keywords)
    operands, keeps_arrays = (*given, *keywords.values()), function in functions.KEEPING_ARRAYS
    is_traced = keeps_arrays or (holds_symbol(operands) and function not in functions.INSPECTING)
    if is_traced:
        handler, signature = _handler(function)
        try:
            if keywords or not isinstance(function, np.ufunc):
                signature.bind(None, *given, **keywords)
        except TypeError as error:
            raise UntraceableError(
                f"{_name(function)} can't be traced with these arguments ({error}). Give options by keyword, "
                f"and leave out any that it does not know. {WHAT_CAN}"
            ) from None
    with np.errstate(all="ignore"):
        expected = function(*example(given), **{key: example(each) for key, each in keywords.items()})
        is_array = type(expected) is np.ndarray
        if not is_traced:
            return as_vector(expected) if is_array and expected.ndim and expected.dtype == float else expected
        if is_array and expected.dtype == object and keeps_arrays:
            expected = _as_floats(expected)
        kind = _result_kind(expected[0] if isinstance(expected, list | tuple) else expected)
        _check_types(function, kind, operands)
        found = _like(expected, handler(kind, *given, **keywords), keeps_arrays)
    if (
        keeps_arrays
        and is_array
        and kind is not np.float64
        and "dtype" in keywords
        and not holds_symbol(found)
    ):
        return example(found).copy()  # It may be used as an index, which a Vector can't be.
    return found


def _as_floats(array: np.ndarray) -> np.ndarray:
    """With dtype=object, floats act as they always do, but truths and integers don't."""
    if any(isinstance(each, TRUTHS) for each in array.flat):
        raise UntraceableError(UNKNOWN_TRUTHS)
    if not all(isinstance(each, (*FLOATS, int)) for each in array.flat):
        raise UntraceableError("it makes an array of objects that are not floats. Leave out dtype=object")
    return array.astype(float)


def _compose(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    def as_array(value: Any) -> Any:
        return call(np.asarray, (value,), {}) if holds_symbol(value) else value

    if function is np.linalg.multi_dot:  # Its list is of arrays, and is not one.
        return function.__wrapped__(list(map(as_array, *given)), **keywords)
    return function.__wrapped__(
        *map(as_array, given), **{key: as_array(each) for key, each in keywords.items()}
    )


def _write(function: Any, target: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    model = np.array(example(target))
    function(model, *example(given), **{key: example(each) for key, each in keywords.items()})
    if target.dtype != object and holds_symbol(given):
        raise UntraceableError(_NO_ROOM)
    functions.HANDLERS[function](None, target, *given, **keywords)
    if isinstance(target, Vector):
        _store(plain(target), kind_of(model.dtype))


def _call_into(out: Any, function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if _has_loose_truth(out):
        raise UntraceableError(UNKNOWN_TRUTHS)
    is_ufunc = isinstance(function, np.ufunc)
    others = {key: each for key, each in keywords.items() if not (is_ufunc and key == "where")}
    found, model = call(function, given, others), np.array(example(out))
    if not is_ufunc and np.asarray(example(found)).dtype != model.dtype:
        raise UntraceableError("out= has another type than the result. Leave it out, and assign the result")
    # numpy checks that the result may be cast to the type of `out`, and that it fits.
    function(*example(given), **{key: example(each) for key, each in keywords.items()}, out=model)
    if len(others) < len(keywords):
        found = functions.where(kind_of(model.dtype), keywords["where"], found, out)
    if isinstance(out, Vector):
        out[...] = found
    elif out.dtype == object:
        out[...] = _store(objects(found, kind_of(model.dtype)), kind_of(model.dtype))
    elif holds_symbol(found):
        raise UntraceableError(_NO_ROOM)
    else:
        out[...] = example(found)
    return out


@functools.cache
def _kind_on_floats(function: Any) -> type | None:
    """The type of an elementwise ufunc's result for float64, and None for any other function."""
    if not isinstance(function, np.ufunc) or function.__name__ not in UFUNCS:
        return None
    _handler(function)
    with np.errstate(all="ignore"):
        return type(function(*np.ones(function.nin)))


def _on_floats(ufunc: Any, operands: tuple[Any, ...]) -> Any:
    """The result of the commonest calls, whose types need no example. It is None for all the others."""
    has_symbol = has_array = False
    for each in operands:
        first = each
        if type(each) in (Vector, np.ndarray) and each.ndim and each.size:
            first, has_array = plain(each).flat[0], True
            if type(each) is np.ndarray and each.dtype != float:
                return None
        if isinstance(first, Element) and first.kind is np.float64:
            has_symbol = True
        elif type(first) not in (np.float64, float, int):
            return None
    if not has_symbol or (kind := _kind_on_floats(ufunc)) is None or len(operands) != ufunc.nin:
        return None
    if not has_array:
        return compute(ufunc.__name__, kind, *operands)
    return _store(elementwise(ufunc.__name__, kind, *operands), kind).view(Vector)


def _operate(operation: Callable[..., Any], ufunc: np.ufunc, *operands: Any) -> Any:
    """Trace one of Python's operators. Its type can differ from that of its ufunc, as for Python's bools."""
    if operation not in _TO_INTEGER and (found := _on_floats(ufunc, operands)) is not None:
        return found
    if not holds_symbol(operands):
        return call(ufunc, operands, {})
    name, examples = ufunc.__name__, example(operands)
    with np.errstate(all="ignore"):
        expected = operation(*examples)
        kind = _result_kind(expected)
        if not _SCALARS.issuperset(map(type, examples)):
            _check_types(ufunc, kind, operands)
            return _like(expected, _handler(ufunc)[0](kind, *operands), False)
    # What follows is for scalars. numpy's loops over arrays of objects come here too.
    is_loose = _has_loose_truth(operands)
    needs_type = name in ("add", "multiply", "invert") and all(type(each) in TRUTHS for each in examples)
    # Such a loop treats the constants beside a loose truth as Python's bools. It also calls math.floor for
    # np.floor, so a symbol that looks like Python's bool may be numpy's.
    if needs_type and (is_loose or kind is int):
        raise UntraceableError(UNKNOWN_TRUTHS)
    if operation in _TO_INTEGER:
        return compute("add", float, compute(name, float, *operands), 0).as_kind(kind)  # An int has no -0.
    found = compute(name, kind, *operands)
    found.is_loose = is_loose and kind in TRUTHS
    return found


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
# What a Vector keeps of ndarray's own. These don't look at the elements.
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
    """Python's own errors name the class of an operand or a method, so these get names that users know."""
    for owner in (_Traced, Symbol, TypedSymbol, Vector):
        owner.__name__ = owner.__qualname__ = "traced array" if owner is Vector else "traced number"
        for method_name, method in vars(owner).items():
            if inspect.isfunction(method):
                method.__qualname__ = method_name


_add_methods()
_rename_for_errors()
