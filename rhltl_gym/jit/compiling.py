"""How functions are compiled with numba."""

import functools
import importlib
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload, register_jitable

from rhltl_gym.base.pickling import writable
from rhltl_gym.jit.interpreting import STAND_INS, Interpreted
from rhltl_gym.jit.kernel_cache import IS_TESTED, cached_dispatcher

if IS_TESTED:
    from rhltl_gym.jit.inlining import OutermostCompiler, inlined_type

Function = TypeVar("Function", bound=Callable[..., Any])

# `widened` casts to 64 bits. In a kernel, int() leaves a 32-bit integer as it is, and numba can't unify
# tuples whose integers differ in width.
widened: Callable[[Any], int] = numba.int64
# `unsigned` marks an index as not negative, which saves three instructions. Arithmetic that mixes unsigned
# and signed integers gives floats.
unsigned: Callable[[Any], int] = numba.uint64


# These named tuple classes select third-party code in a kernel. A kernel that is given one is not cached on
# disk, because the cache could not tell when that code has changed.
THIRD_PARTY_TYPES: set[type] = set()


def _has_third_party_type(value: Any) -> bool:
    return isinstance(value, tuple) and (
        type(value) in THIRD_PARTY_TYPES or any(map(_has_third_party_type, value))
    )


def _overload(name: Any, choose: Callable[..., Any]) -> None:
    """Define `name` for kernels through numba's public API.

    `choose` takes the types of the arguments, and returns the function to compile.
    """
    overload(name, jit_options={"error_model": "numpy"}, strict=False)(choose)


class _Compiled:
    """A function that is compiled on first use, separately for calls from Python and calls from kernels."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._allocates = function, allocates
        if not IS_TESTED:
            self._numba_type_ = None
            _overload(self, lambda *_, **__: function)

    def _dispatcher(self, uncached: bool) -> Any:
        if numba.config.DISABLE_JIT:
            return Interpreted(self.py_func)
        if not IS_TESTED:
            return cached_dispatcher(self.py_func, uncached)
        if self._allocates:
            return cached_dispatcher(self.py_func, uncached, _nrt=True)
        return cached_dispatcher(self.py_func, uncached, _nrt=False, pipeline_class=OutermostCompiler)

    _for_python = functools.cached_property(lambda self: self._dispatcher(uncached=False))
    _for_third_parties = functools.cached_property(lambda self: self._dispatcher(uncached=True))

    def for_arguments(self, arguments: tuple[Any, ...]) -> Any:
        return (
            self._for_third_parties
            if THIRD_PARTY_TYPES and _has_third_party_type(arguments)
            else self._for_python
        )

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """The type that numba gives this function when a kernel calls it."""
        return numba.typeof(self._for_python) if self._allocates else inlined_type(lambda *_: self.py_func)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.for_arguments(arguments)(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.py_func.__name__


def kernel(function: Function) -> Function:
    """Decorate a function that may allocate arrays, to be compiled with numba on first use."""
    return cast(Function, _Compiled(function, allocates=True))


def hot(function: Function) -> Function:
    """Decorate a function that allocates no arrays, to be compiled with numba on first use.

    The function is inlined into the kernels that call it, and does no reference counting. With named tuples
    of arrays, the counting would cost more than the work.
    """
    return cast(Function, _Compiled(function, allocates=False))


def by_type(tables: Mapping[type, Any], name: str) -> Callable[..., Any]:
    """Return a function that kernels can call, and that dispatches on the class of its first argument.

    `tables` maps each class to an object whose attribute `name` is the `hot` function for that class.
    """

    def chosen(*arguments: Any) -> Any:
        return getattr(tables[type(arguments[0])], name)(*arguments)

    def body(first: Any, *_: Any) -> Any:
        return getattr(tables[first.instance_class], name).py_func

    if IS_TESTED:
        vars(chosen)["_numba_type_"] = inlined_type(body)
    else:
        _overload(chosen, body)
    return chosen


def faster_than(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that turns a function into a numba intrinsic, with `plain` as its fallback.

    `plain` does the same in ordinary Python. It is used when numba is disabled or its version is untested.
    """

    def chosen(typer: Callable[..., Any]) -> Any:
        function = intrinsic(typer) if IS_TESTED else register_jitable(error_model="numpy")(plain)
        STAND_INS[id(function)] = plain
        return function

    return chosen


@faster_than(lambda array, index: None)
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """In a kernel, start to load `array[index]` into the CPU's cache. No data changes, and it can't fault."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        for_writing, into_every_cache, as_data = map(ir.IntType(32), (1, 3, 1))
        operands = [address, for_writing, into_every_cache, as_data]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), operands)
        return context.get_dummy_value()

    return numba.void(array, index), generate


def _copy_in_turn(target: np.ndarray, source: np.ndarray) -> None:
    for place in range(len(target)):
        target[place] = source[place]


@faster_than(_copy_in_turn)
def copy_into(typing_context: Any, target: Any, source: Any) -> Any:
    """In a kernel, copy one row over another of the same type and length. They must not overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        to, origin = (context.make_array(target)(context, builder, row) for row in arguments)
        size = context.get_abi_sizeof(context.get_data_type(target.dtype))
        cgutils.raw_memcpy(builder, to.data, origin.data, to.nitems, size)
        return context.get_dummy_value()

    return (numba.void(target, source), generate) if target == source and target.layout == "C" else None


@faster_than(lambda bits: math.frexp(float(bits & -bits))[1] - 1)
def trailing_zeros(typing_context: Any, bits: Any) -> Any:
    """In a kernel, return the index of the lowest bit that is set."""
    return bits(bits), lambda context, builder, _, given: builder.cttz(given[0], ir.IntType(1)(0))


_entry_points: dict[Any, Callable[..., Any]] = {}


def _kind(value: Any) -> Any:
    """Return a cheap key that is equal for two values only if numba gives them the same type."""
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    is_plain = isinstance(value, float | np.number) or (isinstance(value, int) and abs(value) < 2**63)
    return type(value) if is_plain else numba.typeof(value)


def _entry_point(function: Any, examples: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the machine code of `function` for the types of `examples`, compiling it if need be."""
    if not IS_TESTED:
        return function.for_arguments(examples)
    # A wrapped env may build a shield at each reset, and numba's own typing takes a millisecond.
    key = (function, _kind(examples))
    if key not in _entry_points:
        _entry_points[key] = function.for_arguments(examples).compile(tuple(map(numba.typeof, examples)))
    return _entry_points[key]


def fixed_types(function: Function) -> Function:
    """Decorate a kernel that only Python calls, always with arguments of the same types.

    As with `Direct`, the types are then looked up only once, and are not checked again. The kernel itself is
    the result's `__wrapped__`.
    """
    entry: list[Callable[..., Any]] = []

    @functools.wraps(function, updated=())
    def call(*arguments: Any) -> Any:
        if not entry:
            entry.append(_entry_point(function, arguments))
        return entry[0](*arguments)

    return cast(Function, call)


class Direct:
    """A kernel compiled for the types of some example arguments, for fast calls from Python.

    `call(*arguments)` runs the kernel without numba's type lookup, which takes longer than an env step. The
    types are not checked, so the caller must always pass the same types as the examples have.
    """

    def __init__(self, function: Any, *examples: Any) -> None:
        self._name = (function.__module__, function.__name__)
        self._examples = examples
        self.call = _entry_point(function, examples)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_direct, (*self._name, self._examples)


class _Unpickled(Direct):
    """A `Direct` that was loaded from a pickle.

    It compiles only at its first call, so that its owner can first replace one that an older version stored.
    """

    def __init__(self, module: str, name: str, examples: tuple[Any, ...]) -> None:
        self._name, self._examples = (module, name), examples
        self.call = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        module, name = self._name
        self.call = _entry_point(getattr(importlib.import_module(module), name), self._examples)
        return self.call(*arguments)


def _rebuild_direct(module: str, name: str, examples: tuple[Any, ...]) -> Direct:
    return _Unpickled(module, name, writable(examples))
