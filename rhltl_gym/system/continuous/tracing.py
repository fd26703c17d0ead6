"""Calls the user's functions on symbols, to learn what they do."""

import contextlib
import linecache
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError, RHLTLError
from rhltl_gym.system.continuous.lenient import lenient_numpy
from rhltl_gym.system.continuous.operations import Operations
from rhltl_gym.system.continuous.symbols import Symbol, UntraceableError, Vector, as_symbol, is_users


def failure(name: str, error: Exception) -> InputError:
    """What to raise when the user's function has raised `error`."""
    frames = [(frame, line) for frame, line in traceback.walk_tb(error.__traceback__) if is_users(frame)]
    place = code = ""
    if frames:
        path, line = frames[-1][0].f_code.co_filename, frames[-1][1]
        place, code = f" at line {line} of {path}", linecache.getline(path, line).strip()
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    problem = cause if isinstance(cause, UntraceableError) else f"{type(cause).__name__}: {cause}".rstrip(".")
    return InputError(
        f"{name} can't be evaluated on intervals{place}: {problem}." + f"\n    {code}" * bool(code)
    )


def _symbols(operations: Operations, start: int, count: int) -> Vector:
    return np.array([Symbol(operations, start + place) for place in range(count)], object).view(Vector)


def _traced(name: str, call: Callable[[], list[Symbol]]) -> list[Symbol]:
    def twice() -> list[Symbol]:
        first, second = call(), call()
        if [each.number for each in first] != [each.number for each in second]:
            raise InputError(
                f"{name} does something else each time that it is called. It must depend on its arguments "
                "alone. Leave out random numbers and give their bounds as noise=, and make anything that it "
                "remembers a coordinate."
            )
        return first

    for setting in (contextlib.nullcontext, lenient_numpy):
        try:
            with setting(), np.errstate(all="ignore"):
                return twice()
        except RHLTLError:
            raise
        except Exception as error:
            cause = error
    raise failure(name, cause) from cause


def _coordinates(operations: Operations, found: Any) -> list[Symbol]:
    axes = operations.num_axes
    is_many = isinstance(found, Sequence) or np.ndim(found) > 0
    parts = [np.ravel(np.asarray(part, object)) for part in (found if is_many else [found])]
    if found is None or len(parts) != axes or any(len(part) != 1 for part in parts):
        count = sum(map(len, parts))
        what = "None" if found is None else f"{count} in {len(parts)} parts" if count != len(parts) else count
        raise InputError(f"step must return one number for each of the {axes} axes, and it returns {what}.")
    return [as_symbol(operations, part[0]) for part in parts]


def trace_step(step: Callable[..., Any], operations: Operations, actions: list[Any]) -> tuple[list[int], str]:
    """The next state. If that took a trace for each of `actions`, also why no other can be evaluated."""
    axes, inputs = operations.num_axes, operations.num_inputs

    def of(action: Callable[[], Any]) -> list[Symbol]:
        return _traced(
            "step", lambda: _coordinates(operations, step(_symbols(operations, 0, axes), action()))
        )

    try:
        return [each.number for each in of(lambda: _symbols(operations, axes, inputs))], ""
    except InputError as error:
        if error.__cause__ is None:
            raise
        obstacle = str(error)
    found: Any = np.full(axes, np.nan)
    for action in actions:
        is_given = np.all(_symbols(operations, axes, inputs) == action)
        with np.errstate(invalid="ignore"):
            found = np.where(is_given, np.array(of(action.copy), object), found)
    return [each.number for each in found], obstacle


def trace_label(name: str, label: Callable[..., Any], operations: Operations) -> int:
    def call() -> list[Symbol]:
        found = np.ravel(np.asarray(label(_symbols(operations, 0, operations.num_axes)), object))
        if len(found) != 1 or found[0] is None or not as_symbol(operations, found[0]).is_truth:
            raise InputError(
                f"The label {name!r} must return one truth, such as (x[0] > 1) & (x[1] < 2), and it returns "
                f"{', '.join(map(repr, found))}." + " Join them with np.all or np.any." * (len(found) > 1)
            )
        return [as_symbol(operations, found[0])]

    return _traced(f"The label {name!r}", call)[0].number
