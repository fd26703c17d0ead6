"""Compiles a function that only other kernels call, to LLVM code that is not optimised or made runnable.

By default, numba optimises each function and makes machine code of it, and then does both again inside every
caller, up to the outermost. Doing both once, in the outermost caller, takes under half the time.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

from llvmlite.binding import Linkage
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.types.misc import Omitted, VarArg, unliteral
from numba.core.typing.templates import AbstractTemplate
from numba.extending import intrinsic, lower_builtin


class _Unoptimised(JITCodeLibrary):
    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        """Do nothing, because the outermost caller optimises all the code that it has linked."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Return the module itself. numba would return a copy, to keep the original runnable."""
        self._ensure_finalized()
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        return self._final_module


class _OptimisedWhole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Skip the per-function passes. The module passes do that work once the callees are linked in."""
        module.data_layout = self._codegen._data_layout


class OutermostCompiler(compiler.Compiler):
    """The compiler pipeline for a `hot` function that is called from Python."""

    def __init__(self, typing_context: Any, context: Any, _: Any, *others: Any) -> None:
        library = _OptimisedWhole(context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, context, library, *others)


class _Flags(compiler.Flags):
    """Compiler flags that are quick to hash and compare, which numba does for each overload that it tries."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


def _extreme_of_two(beats: Callable[[Any, Any], Any]) -> Any:
    """Return an intrinsic that gives its second argument if `beats(second, first)`, and else its first."""

    @intrinsic
    def extreme(typing_context: Any, first: Any, second: Any) -> Any:
        common = typing_context.unify_types(first, second)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            compare = context.get_function(beats, types.boolean(common, common))
            return builder.select(compare(builder, arguments[::-1]), *arguments[::-1])

        return common(common, common), generate

    return extreme


# numba compiles and optimises its own `min` and `max` anew for each pair of types. These replacements take
# exactly two numbers, so they are used only in this package's functions, and not in a user's.
_QUICK_BUILTINS = {"min": _extreme_of_two(operator.lt), "max": _extreme_of_two(operator.gt)}


class _Code(NamedTuple):
    """The parts of a compilation result that a caller needs. The rest of the result can be freed."""

    signature: Any
    fndesc: Any
    library: Any


@functools.cache
def _compiled(function: Any, argument_types: tuple[Any, ...]) -> _Code:
    flags = _Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.nrt, flags.error_model = False, "numpy"
    context = cpu_target.target_context
    library = _Unoptimised(context.codegen(), function.__qualname__)
    if str(function.__module__).startswith("rhltl_gym."):
        names = _QUICK_BUILTINS | function.__globals__
        function = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    result = compiler.compile_extra(
        cpu_target.typing_context, context, function, argument_types, None, flags, {}, library
    )
    return _Code(result.signature, result.fndesc, result.library)


def inlined_type(choose: Callable[..., Callable[..., Any]]) -> Any:
    """Return the numba type of a function that kernels inline.

    `choose` takes the types of the arguments, and returns the function to compile.
    """

    class Template(AbstractTemplate):
        key = choose

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            function = choose(*arguments)
            parameters = inspect.signature(function)
            given = parameters.bind(*arguments, **keywords).arguments
            in_order = tuple(
                unliteral(given[name]) if name in given else Omitted(parameter.default)
                for name, parameter in parameters.parameters.items()
            )
            return _compiled(function, in_order).signature.replace(pysig=parameters)

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _compiled(choose(*signature.args), signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    lower_builtin(choose, VarArg(types.Any))(call)
    return types.Function(Template)
