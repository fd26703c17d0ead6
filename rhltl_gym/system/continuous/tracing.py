"""Calls the user's functions on symbols, to learn what they do."""

import linecache
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError, RHLTLError
from rhltl_gym.system.continuous.elements import array_of, example, leaves
from rhltl_gym.system.continuous.operations import Operations
from rhltl_gym.system.continuous.refusals import WHAT_CAN, UntraceableError, is_users
from rhltl_gym.system.continuous.stand_ins import watching_numpy
from rhltl_gym.system.continuous.symbols import Symbol, Vector, as_symbol


def failure(name: str, error: Exception, advice: str = "") -> InputError:
    """What to raise when the user's function has raised `error`. `advice` is for an error that has none."""
    frames = [(frame, line) for frame, line in traceback.walk_tb(error.__traceback__) if is_users(frame)]
    place = code = ""
    if frames:
        path, line = frames[-1][0].f_code.co_filename, frames[-1][1]
        place, code = f" at line {line} of {path}", linecache.getline(path, line).strip()
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    problem = str(cause)
    if not isinstance(cause, UntraceableError):
        problem = f"{type(cause).__name__}: {problem.rstrip('.')}. {advice}".rstrip(". ")
    message = f"{name} can't be evaluated on intervals{place}: {problem}."
    return InputError(f"{message}\n    {code}" if code else message)


def _symbols(operations: Operations, start: int, count: int) -> Vector:
    return array_of((Symbol(operations, start + place) for place in range(count)), (count,)).view(Vector)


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

    # Arrays with room for symbols come second, since other libraries can't take them as constants.
    for makes_room in (False, True):
        try:
            with watching_numpy(makes_room), np.errstate(all="ignore"):
                return twice()
        except RHLTLError:
            raise
        except Exception as error:
            cause = error
    raise failure(name, cause, WHAT_CAN) from cause


def _elements(found: Any) -> list[Any]:
    """The elements of what the user's function has returned."""
    example(found)  # This refuses a kind of array whose elements are not all that it means.
    return list(leaves(found))


def _coordinates(operations: Operations, found: Any) -> list[Symbol]:
    axes = operations.num_axes
    is_many = isinstance(found, Sequence) or np.ndim(found) > 0
    parts = [_elements(part) for part in (found if is_many else [found])]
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
        found = np.where(is_given, of(action.copy), found)
    return [each.number for each in found], obstacle


def trace_label(name: str, label: Callable[..., Any], operations: Operations) -> int:
    def call() -> list[Symbol]:
        found = _elements(label(_symbols(operations, 0, operations.num_axes)))
        if len(found) != 1 or found[0] is None or not as_symbol(operations, found[0]).is_truth:
            raise InputError(
                f"The label {name!r} must return one truth, such as (x[0] > 1) & (x[1] < 2), and it returns "
                f"{', '.join(map(repr, found))}." + " Join them with np.all or np.any." * (len(found) > 1)
            )
        return [as_symbol(operations, found[0])]

    return _traced(f"The label {name!r}", call)[0].number
