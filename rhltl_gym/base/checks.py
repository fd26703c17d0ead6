"""Checks of users' arguments, with errors that name the argument."""

import difflib
import math
import numbers
import operator
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError, UnknownKeywordError


def _span(low: float, high: float) -> str:
    return f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"


def refusal(name: str, wanted: str, value: Any) -> InputError:
    """Return the error "`name` must be `wanted`, not `value`", for the caller to raise."""
    return InputError(f"{name} must be {wanted}, not {value!r}.").about(name)


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int, or raise `InputError` unless it is an integer from `low` to `high`.

    Both ends are included, and True and False are refused. The message calls the argument `name`.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise refusal(name, f"a whole number {_span(low, high)}", value)
    return int(value)


def is_real(value: Any) -> bool:
    """Whether `value` is a finite number. True and False don't count."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def real_number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` as a float, or raise `InputError` unless it is a finite number from `low` to `high`.

    Both ends are included, and True and False are refused. The message calls the argument `name`.
    """
    if not is_real(value) or not low <= value <= high:
        raise refusal(name, f"a finite number {_span(low, high)}", value)
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if not is_real(value) or value <= 0:
        raise refusal(name, "a finite number above 0", value)
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refusal(name, "true or false", value)
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not isinstance(value, str | numbers.Integral | None) or value not in choices:
        raise refusal(name, f"one of {', '.join(map(repr, choices))}", value)
    return value


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known word nearest to `word`, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in sorted(known)}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def known_keys(given: Mapping[str, Any], known: Collection[str], noun: str = "key") -> None:
    """Raise `InputError` if `given` has a key that is not in `known`, and suggest the nearest known key.

    `noun` is what the message calls a key. For "keyword" and "option" the error is also a `TypeError`.
    """
    for key in given:
        if key not in known:
            advice = f"{suggestion(key, known)} The {noun}s are: {', '.join(known)}."
            if noun in ("keyword", "option"):
                # TorchRL finds out which keywords an env takes by looking for Python's own wording.
                raise UnknownKeywordError(
                    f"Unknown {noun}: got an unexpected keyword argument {key!r}.{advice}"
                )
            raise InputError(f"Unknown {noun} {key!r}.{advice}")


def action_index(action: Any, num_actions: int) -> int:
    """Check one action, and return it as a plain int.

    Kernels don't check bounds, so every action of a single env must pass through this function.
    """
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index < num_actions or isinstance(action, bool):
        raise InputError(f"An action must be one integer from 0 to {num_actions - 1}, not {action!r}.")
    return index


def action_batch(actions: Any, num_envs: int, num_actions: int) -> np.ndarray:
    """Check that there is one valid action for each env, and return the actions as a new int64 array."""
    wanted = f"The actions must be {num_envs} integers from 0 to {num_actions - 1}, one per env"
    try:
        batch = np.asarray(actions)
    except ValueError:
        raise InputError(f"{wanted}, not a ragged sequence.") from None
    if batch.shape != (num_envs,) or batch.dtype.kind not in "iu":
        raise InputError(f"{wanted}, not an array of shape {batch.shape} and type {batch.dtype}.")
    wide = batch.astype(np.int64)
    # Read as unsigned, a negative action is huge, so one comparison checks both ends of the range.
    if np.maximum.reduce(wide.view(np.uint64)) >= num_actions:
        env = int(np.argmax((batch < 0) | (batch >= num_actions)))
        raise InputError(f"{wanted}, but env {env} was given the action {batch[env]}.")
    return wide
