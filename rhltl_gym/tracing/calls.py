"""Traces one call of a numpy function, or one of Python's operators.

The call is first made on example numbers. So numpy itself says whether it is valid, and gives the result's
type and shape. Only the values are left to the handlers in `functions`.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.tracing import functions
from rhltl_gym.tracing.elements import (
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
    objects,
    plain,
)
from rhltl_gym.tracing.refusals import (
    PLAIN_ARRAYS,
    UNKNOWN_TRUTHS,
    WHAT_CAN,
    UntraceableError,
)

_NO_ROOM = "it writes into an array of numbers. Write a = a + b for a += b, and so on"
_TO_INTEGER = (math.floor, math.ceil, math.trunc, round)
_SCALARS = frozenset((*TRUTHS, *INTEGERS, *FLOATS))
# These functions give the same result for booleans as for the numbers 0 and 1.
_BLIND_TO_TYPE = frozenset(
    (np.all, np.any, np.count_nonzero, np.bitwise_and, np.bitwise_or, np.bitwise_xor)
    + (np.logical_and, np.logical_not, np.logical_or, np.logical_xor)
    + (np.equal, np.not_equal, np.greater, np.greater_equal, np.less, np.less_equal)
)


def store(array: np.ndarray, kind: type) -> np.ndarray:
    """Cast the elements of `array` to `kind` for an ElementArray, and mark symbolic booleans as loose.

    The array is changed in place, so that a view stays a view.
    """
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
    """Convert a handler's result `found` to the type of `expected`, which numpy gave for the example."""
    if isinstance(expected, list | tuple):
        return type(expected)(_like(*pair, keeps_arrays) for pair in zip(expected, found, strict=True))
    kind = _result_kind(expected)
    array = plain(found) if isinstance(found, np.ndarray) else array_of([found])
    if array.shape != np.shape(expected):
        raise UntraceableError(f"numpy gives this another shape on numbers than on symbols. {WHAT_CAN}")
    if array.ndim or (keeps_arrays and isinstance(expected, np.ndarray)):
        if not (array.size or keeps_arrays):
            return expected  # An empty array of elements would forget its type.
        return store(array if array.dtype == object else objects(array), kind).view(ElementArray)
    element = cast(array.item(), kind)
    if isinstance(element, Element):
        element = element.as_kind(kind)
        element.is_array = isinstance(expected, np.ndarray)
    return element


def _has_loose_truth(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_loose_truth, value))
    if type(value) is np.ndarray and value.dtype == object:
        return any(isinstance(example(each), TRUTHS) for each in value.flat)
    return isinstance(value, Element) and value.is_loose


def _check_objects(function: Any, array: np.ndarray) -> None:
    """Refuse a plain object array on which numpy's logic may differ from the traced logic.

    Such an array may have dtype=object when the function runs on numbers too.
    """
    for each in array.flat:
        is_truth = isinstance(example(each), TRUTHS)
        # A boolean that is not loose was assigned to the array, so np.empty(n, object) must have made it.
        is_assigned = is_truth and isinstance(each, Element) and not each.is_loose
        if is_assigned or (not is_truth and function in (np.logical_and, np.logical_or)):
            raise UntraceableError(UNKNOWN_TRUTHS)


def _check_types(function: Any, kind: type, operands: Any) -> None:
    """Refuse operands whose types make the trace unreliable, where the result's type doesn't reveal that."""
    if kind in TRUTHS and any(isinstance(each, Element) and each.kind is float for each in operands):
        for each in operands:  # numpy rounds Python's float to compare it with a float32.
            kind_of(np.result_type(np.asarray(example(each)).dtype, 1.0))
    for each in operands:
        if type(each) is np.ndarray and each.dtype == object:
            _check_objects(function, each)
    # A loose boolean is accepted only where the result is the same for each type that it may have.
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


def _check_arguments(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    try:
        _handler(function)[1].bind(None, *given, **keywords)
    except TypeError as error:
        raise UntraceableError(
            f"{_name(function)} can't be traced with these arguments ({error}). Give options by keyword, and "
            f"leave out any that it does not know. {WHAT_CAN}"
        ) from None


def _on_examples(function: Any, given: tuple[Any, ...], keywords: dict[str, Any], **writable: Any) -> Any:
    return function(*example(given), **{key: example(each) for key, each in keywords.items()}, **writable)


def call(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Trace a call of one of numpy's functions, ufuncs or methods of a ufunc."""
    if not keywords and (found := _on_floats(function, given)) is not None:
        return found
    keywords = dict(keywords)
    if isinstance(function, np.ufunc) and len(given) > function.nin:
        given, keywords["out"] = given[: function.nin], given[function.nin :]
    out = keywords.pop("out", None)
    with np.errstate(all="ignore"):
        if out is not None:
            return _call_into(out[0] if isinstance(out, tuple) else out, function, given, keywords)
        if function in functions.WRITING and given:
            return _write(function, given[0], given[1:], keywords)
        has_symbols = holds_symbol((*given, *keywords.values()))
        if function in functions.KEEPING_ARRAYS or (has_symbols and function not in functions.INSPECTING):
            return _handled(function, given, keywords)
        found = _on_examples(function, given, keywords)
    # Keep a float result as an ElementArray, so that symbols can still be written into it.
    has_room = type(found) is np.ndarray and found.ndim and found.dtype == float
    return objects(found).view(ElementArray) if has_room else found


def _handled(function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    _check_arguments(function, given, keywords)
    expected = _on_examples(function, given, keywords)
    if function in functions.CONVERTERS and expected.dtype == object:
        return _as_objects(given[0], expected.shape)
    kind = _result_kind(expected[0] if isinstance(expected, list | tuple) else expected)
    _check_types(function, kind, (*given, *keywords.values()))
    found = _handler(function)[0](kind, *given, **keywords)
    found = _like(expected, found, function in functions.KEEPING_ARRAYS)
    is_index = isinstance(found, ElementArray) and kind is not np.float64 and "dtype" in keywords
    # np.zeros_like(x, dtype=int) may be used to index a plain array, which an array of objects can't.
    return example(found).copy() if is_index and not holds_symbol(found) else found


def _as_objects(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return `value` as an object array. Booleans are refused, since numpy would treat them differently."""
    elements = list(leaves(value))
    if any(isinstance(example(each), TRUTHS) for each in elements):
        raise UntraceableError(UNKNOWN_TRUTHS)
    return array_of(elements, shape)


def _write(function: Any, target: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    model = np.array(example(target))
    _on_examples(functools.partial(function, model), given, keywords)
    if target.dtype != object and holds_symbol(given):
        raise UntraceableError(_NO_ROOM)
    functions.HANDLERS[function](None, target, *given, **keywords)
    if isinstance(target, ElementArray):
        store(plain(target), kind_of(model.dtype))


def _call_into(out: Any, function: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if _has_loose_truth(out):
        raise UntraceableError(UNKNOWN_TRUTHS)
    is_ufunc = isinstance(function, np.ufunc)
    others = {key: each for key, each in keywords.items() if not (is_ufunc and key == "where")}
    found, model = call(function, given, others), np.array(example(out))
    if not is_ufunc and np.asarray(example(found)).dtype != model.dtype:
        raise UntraceableError("out= has another type than the result. Leave it out, and assign the result")
    # numpy checks that the result may be cast to the type of `out`, and that it fits.
    _on_examples(function, given, keywords, out=model)
    if len(others) < len(keywords):
        found = functions.where(kind_of(model.dtype), keywords["where"], found, out)
    if isinstance(out, ElementArray):
        out[...] = found
    elif out.dtype == object:
        out[...] = store(objects(found, kind_of(model.dtype)), kind_of(model.dtype))
    elif holds_symbol(found):
        raise UntraceableError(_NO_ROOM)
    else:
        out[...] = example(found)
    return out


@functools.cache
def _kind_on_floats(function: Any) -> type | None:
    """Return the type of an elementwise ufunc's result on float64, or None for any other function."""
    if not isinstance(function, np.ufunc) or function.__name__ not in UFUNCS:
        return None
    _handler(function)
    with np.errstate(all="ignore"):
        return type(function(*np.ones(function.nin)))


def _on_floats(ufunc: Any, operands: tuple[Any, ...]) -> Any:
    """Trace an elementwise ufunc on floats, or return None if the call is of any other kind.

    This is a fast path for the commonest calls, whose result types are known without an example.
    """
    has_symbol = has_array = False
    for each in operands:
        first = each
        if (type(each) is np.ndarray or issubclass(type(each), ElementArray)) and each.ndim and each.size:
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
    return store(elementwise(ufunc.__name__, kind, *operands), kind).view(ElementArray)


def operate(operation: Callable[..., Any], ufunc: np.ufunc, *operands: Any) -> Any:
    """Trace one of Python's operators.

    The result's type can differ from the ufunc's, as for Python's bools.
    """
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
    # Such a loop treats the constants beside a loose boolean as Python's bools. It also calls math.floor for
    # np.floor, so a symbol that looks like Python's bool may be numpy's.
    if needs_type and (is_loose or kind is int):
        raise UntraceableError(UNKNOWN_TRUTHS)
    if operation in _TO_INTEGER:
        return compute("add", float, compute(name, float, *operands), 0).as_kind(kind)  # An int has no -0.
    found = compute(name, kind, *operands)
    found.is_loose = is_loose and kind in TRUTHS
    return found
