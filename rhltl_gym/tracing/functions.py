"""The numpy functions that can be traced. A function that is not in `HANDLERS` is refused.

A handler gets the type of numpy's result and then the user's arguments, which numpy has already accepted on
example numbers. Its signature lists the arguments that it understands, and any other is refused. A `dtype`
that a handler does not read has had its effect on the type. It returns elements, or plain arrays of them.
"""

import contextlib
import functools
import itertools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.tracing import linear_algebra
from rhltl_gym.tracing.elements import (
    FLOATS,
    TRUTHS,
    Element,
    ElementArray,
    array_of,
    cast,
    choose,
    compute,
    elementwise,
    example,
    holds_symbol,
    mapped,
    objects,
    plain,
)
from rhltl_gym.tracing.refusals import UntraceableError

Handler = Callable[..., Any]


def where(kind: type, condition: Any, yes: Any, no: Any) -> np.ndarray:
    def chosen(*elements: Any) -> Any:
        found = choose(*elements)
        return found.as_kind(kind) if isinstance(found, Element) else found

    return mapped(chosen, objects(condition), objects(yes, kind), objects(no, kind))


def _select(kind: type, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = where(kind, condition, choice, default)
    return default


def _clip(
    kind: type, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    found = objects(a, kind)
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        if bound is not None:
            found = mapped(functools.partial(compute, name, kind), found, objects(bound))
    return found


def _nan_to_num(kind: type, x: Any) -> Any:
    """Trace np.nan_to_num by clipping infinities.

    A NaN stays in the trace, so a state in which numpy would replace one is refused or counted as losing.
    """
    return _clip(kind, x, -sys.float_info.max, sys.float_info.max) if kind in FLOATS else objects(x, kind)


def _round(kind: type, a: Any, decimals: int = 0) -> Any:
    if kind not in FLOATS and decimals >= 0:
        return objects(a, kind)
    if decimals == 0:
        return elementwise("rint", kind, a)
    scale = 10.0 ** abs(decimals)
    there, back = ("multiply", "divide") if decimals > 0 else ("divide", "multiply")
    return elementwise(back, float, elementwise("rint", float, elementwise(there, float, a, scale)), scale)


def _interp(kind: type, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> np.ndarray:
    knots, heights = np.asarray(example(xp), float), objects(fp, kind)
    if holds_symbol(xp) or not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise UntraceableError("np.interp needs an xp of finite constants, each above the one before")

    def at(point: Any) -> Any:
        if not isinstance(point, Element) and np.isnan(point):
            return point
        # A sum of ramps would need no choice, but its rounding would lift a stretch of zeros off 0. Each
        # piece sees only its own stretch, so on an interval the choice gives exactly the range.
        found = heights[-1]
        for (start, low), (end, high) in reversed(list(itertools.pairwise(zip(knots, heights, strict=True)))):
            piece = (high - low) / (end - start) * (np.clip(point, start, end) - start) + low
            found = choose(point < end, piece, found)
        if left is not None:
            found = choose(point < knots[0], cast(objects(left).item(), kind), found)
        if right is not None:
            found = choose(point > knots[-1], cast(objects(right).item(), kind), found)
        return found

    return mapped(at, objects(x, kind))


def _axes(axis: Any, ndim: int) -> tuple[int, ...]:
    if axis is None or ndim == 0:
        return tuple(range(ndim))
    return tuple(
        sorted(operator.index(each) % ndim for each in (axis if isinstance(axis, tuple) else [axis]))
    )


def _reduce(
    name: str, kind: type, a: Any, axis: Any, keepdims: bool = False, initial: Any = None, mask: Any = True
) -> np.ndarray:
    array, identity = objects(a, kind), getattr(np, name).identity
    if mask is not True:
        # An element that is left out is replaced by one that changes nothing.
        is_idempotent = name in ("minimum", "maximum")
        if identity is None and not is_idempotent:
            raise UntraceableError(f"np.{name}.reduce can't be traced with where=. Leave that out")
        array = where(kind, mask, array, initial if is_idempotent else identity)
    axes = _axes(axis, array.ndim)
    kept = [place for place in range(array.ndim) if place not in axes]
    shape = tuple(array.shape[place] for place in kept)
    rows = array.transpose(*kept, *axes).reshape(math.prod(shape), math.prod(array.shape[at] for at in axes))
    if initial is None and name == "add" and kind in FLOATS:
        initial = 0.0  # numpy's sums start from 0, and so are never -0.
    start = [] if initial is None else [objects(initial, kind).item()]
    step = functools.partial(compute, name, kind)
    found = array_of((functools.reduce(step, [*start, *row] or [kind(identity)]) for row in rows), shape)
    return np.expand_dims(found, axes) if keepdims else found


def _accumulate(name: str, kind: type, a: Any, axis: Any = None, dtype: Any = None) -> np.ndarray:
    array = np.atleast_1d(objects(a, kind))
    if axis is None:
        array, axis = array.ravel(), 0
    return np.frompyfunc(functools.partial(compute, name, kind), 2, 1).accumulate(array, axis)


def _total(
    name: str,
    kind: type,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> np.ndarray:
    return _reduce(name, kind, a, axis, keepdims, initial, where)


def _count_nonzero(kind: type, a: Any, axis: Any = None, *, keepdims: bool = False) -> np.ndarray:
    return _reduce("add", kind, objects(a, np.bool_), axis, keepdims)


def _ptp(kind: type, a: Any, axis: Any = None, *, keepdims: bool = False) -> np.ndarray:
    ends = (_reduce(name, kind, a, axis, keepdims) for name in ("maximum", "minimum"))
    return elementwise("subtract", kind, *ends)


def _average(kind: type, a: Any, axis: Any, keepdims: bool, mask: Any, fewer: float = 0) -> np.ndarray:
    if kind not in FLOATS:
        raise UntraceableError("it takes a mean in whole numbers or truths. Leave out dtype=")
    count = _reduce("add", kind, np.ones(objects(a).shape), axis, keepdims, mask=mask)
    if fewer:
        count = elementwise("maximum", kind, elementwise("subtract", kind, count, fewer), 0)
    return elementwise("divide", kind, _reduce("add", kind, a, axis, keepdims, mask=mask), count)


def _mean(
    kind: type, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> np.ndarray:
    return _average(kind, a, axis, keepdims, where)


def _spread(
    takes_root: bool,
    kind: type,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
    where: Any = True,
) -> np.ndarray:
    deviations = elementwise("subtract", kind, a, _average(kind, a, axis, True, where))
    variance = _average(kind, elementwise("square", kind, deviations), axis, keepdims, where, ddof)
    return elementwise("sqrt", kind, variance) if takes_root else variance


def _norm(kind: type, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> np.ndarray:
    sizes = elementwise("absolute", kind, objects(x, kind))
    is_of_vectors = len(_axes(axis, sizes.ndim)) == 1
    if ord in (None, "fro") or (is_of_vectors and ord == 2):
        return elementwise(
            "sqrt", kind, _reduce("add", kind, elementwise("square", kind, sizes), axis, keepdims)
        )
    names = {1: "add", math.inf: "maximum", -math.inf: "minimum"}
    if not is_of_vectors or ord not in names:
        raise UntraceableError(
            "of the norms, only those of a vector with ord 1, 2 or np.inf, and that of a matrix with no ord, "
            "can be evaluated. Write it out with np.abs, np.sum and np.max"
        )
    return _reduce(names[ord], kind, sizes, axis, keepdims)


def _array(
    kind: type,
    object: Any,
    dtype: Any = None,
    *,
    copy: bool | None = True,
    ndmin: int = 0,
    order: Any = None,
    subok: bool = False,
) -> np.ndarray:
    """Trace np.array. `order` is ignored, since any call that would reveal the memory layout is refused."""
    is_shared = not copy and isinstance(object, np.ndarray) and example(object).dtype == kind
    found = plain(object) if is_shared else objects(object, kind)
    return found.reshape((1,) * (ndmin - found.ndim) + found.shape)


def _full(kind: type, shape: Any, fill_value: Any, dtype: Any = None) -> np.ndarray:
    return np.broadcast_to(objects(fill_value, kind), shape).copy()


def _full_like(kind: type, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> np.ndarray:
    return _full(kind, np.shape(example(a)) if shape is None else shape, fill_value)


def _blank_like(value: int, kind: type, a: Any, dtype: Any = None, *, shape: Any = None) -> np.ndarray:
    return _full_like(kind, a, value, shape=shape)


def _linspace(kind: type, start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> np.ndarray:
    step = elementwise("divide", kind, elementwise("subtract", kind, stop, start), max(num - endpoint, 1))
    counts = np.arange(num).reshape(num, *[1] * step.ndim)
    found = elementwise("add", kind, elementwise("multiply", kind, counts, step), start)
    if endpoint and num > 1:
        found[-1, ...] = objects(stop, kind)
    return found


def _unwrapped(value: Any, kind: type | None = None) -> Any:
    """Put the symbols in `value` into plain object arrays, so that numpy doesn't dispatch back to us."""
    if isinstance(value, list | tuple):
        parts = [_unwrapped(part, kind) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    if isinstance(value, Element):
        return objects(value.as_kind(value.kind), kind)  # numpy would mark the user's own symbol as loose.
    if isinstance(value, ElementArray) or holds_symbol(value):
        return plain(value) if kind is None else objects(value, kind)
    return value


def _rearrange(function: Handler, kind: type, *given: Any, dtype: Any = None, **keywords: Any) -> Any:
    if any(isinstance(each, str) and each.upper() in ("A", "K") for each in (*given, *keywords.values())):
        raise UntraceableError("it depends on how an array lies in memory. Write order='C' or order='F'")
    if function in _JOINING and given and isinstance(given[0], np.ndarray):
        given = ([plain(given[0])[row, ...] for row in range(len(given[0]))], *given[1:])
    return function(*_unwrapped(given), **{key: _unwrapped(each) for key, each in keywords.items()})


def _pad(
    kind: type, array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = None
) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise UntraceableError(f"np.pad can't be traced with the mode {mode!r}. Write it with np.concatenate")
    keywords = {} if constant_values is None else {"constant_values": constant_values}
    return _rearrange(np.pad, kind, array, pad_width, mode, **keywords)


def _add_and_multiply(function: Handler, kind: type, *given: Any, **keywords: Any) -> Any:
    if kind in TRUTHS and function is np.diff:  # numpy takes the XOR of neighbours.
        return elementwise(
            "remainder", np.int64, _add_and_multiply(function, np.int64, *given, **keywords), 2
        )
    if kind in TRUTHS:
        kind = np.int64  # An OR of ANDs holds where the sum of products is not 0.
    found = function(
        *_unwrapped(given, kind), **{key: _unwrapped(each, kind) for key, each in keywords.items()}
    )
    is_scaling = function in (np.dot, np.inner) and any(objects(each).size == 1 for each in given)
    if function in _SUMMING and kind in FLOATS and not is_scaling:
        return elementwise("add", kind, found, 0.0)  # numpy's sums start from 0, and so are never -0.
    return found


def _named(names: str) -> frozenset[Handler]:
    """Return the numpy functions in the space-separated `names`, skipping any that this version lacks."""
    found = set()
    for name in names.split():
        with contextlib.suppress(AttributeError):
            found.add(operator.attrgetter(name)(np))
    return frozenset(found)


# These only move elements about, so numpy's own code does the same to objects as to numbers.
_JOINING = _named("column_stack concatenate dstack hstack row_stack stack vstack")
_REARRANGING = _JOINING | _named(
    "append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to choose compress "
    "copy delete diag diagflat diagonal dsplit expand_dims extract flip fliplr flipud hsplit insert "
    "matrix_transpose meshgrid moveaxis ravel real repeat reshape resize roll rollaxis rot90 split squeeze "
    "swapaxes take take_along_axis tile transpose tril triu unstack vsplit linalg.diagonal "
    "linalg.matrix_transpose lib.stride_tricks.sliding_window_view"
)
# These move elements into their first argument, and return nothing.
WRITING = _named("copyto fill_diagonal put put_along_axis")
# These do arithmetic in the result's type alone, which is the same on objects once they have that type.
_SUMMING = _named(
    "convolve correlate dot einsum inner matmul matvec tensordot trace vdot vecdot vecmat linalg.matmul "
    "linalg.tensordot linalg.trace linalg.vecdot"
)
_ARITHMETIC = _SUMMING | _named(
    "average cross diff ediff1d kron outer polyadd polyder polysub polyval vander linalg.cross "
    "linalg.matrix_power linalg.outer"
)
# numpy writes these with other functions and keeps an array's class, so each of their steps is traced.
COMPOSED = _named(
    "apply_along_axis cumulative_prod cumulative_sum isclose sinc trapezoid trapz linalg.matrix_norm "
    "linalg.multi_dot linalg.vector_norm"
)
# These depend only on shapes and types, so numpy's answer for the example is the answer.
INSPECTING = _named(
    "diag_indices_from iscomplexobj isrealobj isscalar iterable ndim result_type shape size "
    "tril_indices_from triu_indices_from"
)

CONVERTERS: dict[Any, Handler] = {
    np.array: _array,
    **dict.fromkeys((np.asarray, np.asanyarray), functools.partial(_array, copy=None)),
    np.ascontiguousarray: functools.partial(_array, copy=None, ndmin=1),
}
_BLANKS: dict[Any, Handler] = {
    np.full_like: _full_like,
    np.ones_like: functools.partial(_blank_like, 1),
    **dict.fromkeys((np.zeros_like, np.empty_like), functools.partial(_blank_like, 0)),
}
# These return a traced array even if it is constant or 0-d, since the user's code may write to it.
KEEPING_ARRAYS = frozenset({*_REARRANGING, *CONVERTERS, *_BLANKS})

HANDLERS: dict[Any, Handler] = {
    **{function: functools.partial(_rearrange, function) for function in _REARRANGING | WRITING},
    **{function: functools.partial(_add_and_multiply, function) for function in _ARITHMETIC},
    **CONVERTERS,
    **_BLANKS,
    **dict.fromkeys((np.min, np.amin), functools.partial(_total, "minimum")),
    **dict.fromkeys((np.max, np.amax), functools.partial(_total, "maximum")),
    **dict.fromkeys((np.round, np.around), _round),
    np.sum: functools.partial(_total, "add"),
    np.prod: functools.partial(_total, "multiply"),
    np.any: functools.partial(_total, "logical_or"),
    np.all: functools.partial(_total, "logical_and"),
    np.cumsum: functools.partial(_accumulate, "add"),
    np.cumprod: functools.partial(_accumulate, "multiply"),
    np.var: functools.partial(_spread, False),
    np.std: functools.partial(_spread, True),
    np.mean: _mean,
    np.ptp: _ptp,
    np.count_nonzero: _count_nonzero,
    np.where: where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.pad: _pad,
    np.full: _full,
    np.linspace: _linspace,
    np.linalg.norm: _norm,
    np.linalg.solve: linear_algebra.solve,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.det: linear_algebra.det,
}


def _call_ufunc(name: str, kind: type, *operands: Any, dtype: Any = None) -> np.ndarray:
    return elementwise(name, kind, *operands)


def _outer(name: str, kind: type, a: Any, b: Any, *, dtype: Any = None) -> np.ndarray:
    first, second = objects(a), objects(b)
    return elementwise(name, kind, first.reshape(first.shape + (1,) * second.ndim), second)


# The handler for each method of a ufunc. Each handler takes the ufunc's name first.
UFUNC_METHODS: dict[str, Handler] = {
    "__call__": _call_ufunc,
    "outer": _outer,
    "reduce": lambda name, kind, array, axis=0, dtype=None, *, keepdims=False, initial=None, where=True: (
        _reduce(name, kind, array, axis, keepdims, initial, where)
    ),
    "accumulate": lambda name, kind, array, axis=0, dtype=None: _accumulate(name, kind, array, axis),
}
