"""The errors for a user's `labels_of` that raises or returns something wrong."""

import contextlib
import os
import traceback
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from rhltl_gym.base.checks import suggestion
from rhltl_gym.base.errors import MapError
from rhltl_gym.worlds.labels import label_set


class LabelError(MapError):
    """`labels_of` raised, or gave something other than known labels.

    Attributes:
        step: the step of the call. It is 0 at the reset, and None while `shield_env` builds its model.
    """

    step: int | None = None


def call_of(labels_of: Any, step: int | None) -> str:
    """Return the start of an error message, which names `labels_of` and says when it was called."""
    name = getattr(labels_of, "__qualname__", None) or repr(labels_of)
    if name.endswith("<lambda>") and (code := getattr(labels_of, "__code__", None)):
        name = f"<lambda> in {os.path.basename(code.co_filename)}, line {code.co_firstlineno}"
    when = {None: "While the env was modelled", 0: "At step 0 (the reset)"}.get(step, f"At step {step}")
    return f"{when}, labels_of ({name})"


def _error(labels_of: Any, step: int | None, problem: str) -> LabelError:
    error = LabelError(f"{call_of(labels_of, step)} {problem}").about("labels_of")
    error.step = step
    return error


def failure(labels_of: Any, step: int | None, cause: Exception) -> LabelError:
    return _error(labels_of, step, f"raised {cause!r}. It is given env.unwrapped.")


def checked_labels(labels_of: Any, step: int, found: Any, known: Collection[str] | None) -> frozenset[str]:
    """Check the answer `found` of `labels_of`, and return it as a set.

    If `known` is None, any name is allowed.
    """
    try:
        labels = label_set(found, "the env")
    except (MapError, TypeError):
        advice = "Return a name, a list or set of names, or None."
        if isinstance(found, Mapping):
            advice = "Return the names that hold, as in [name for name, holds in found.items() if holds]."
        raise _error(labels_of, step, f"returned {found!r}. {advice}") from None
    except Exception as cause:  # If `found` is a generator, the user's code runs only now.
        raise failure(labels_of, step, cause) from cause
    if known is not None and (unknown := sorted(labels.difference(known))):
        raise _error(
            labels_of,
            step,
            f"returned {unknown[0]!r}, which is not a label.{suggestion(unknown[0], known)} The labels are: "
            f"{', '.join(sorted(known)) or 'none'}. List in labels= every name that it may return.",
        )
    return labels


@contextlib.contextmanager
def modelling(labels_of: Any) -> Iterator[None]:
    """Turn an error that came from `labels_of` inside the block into a `LabelError`.

    The traceback shows where the error came from. `labels_of` itself is not wrapped, because adapters recover
    from some of its errors.
    """
    try:
        yield
    except Exception as cause:
        codes = [frame.f_code for frame, _ in traceback.walk_tb(cause.__traceback__)]
        function = getattr(labels_of, "func", labels_of)  # This unwraps a `functools.partial`.
        if getattr(function, "__code__", None) in codes:
            raise failure(labels_of, None, cause) from cause
        if labels_of is not None and label_set.__code__ in codes:
            raise _error(labels_of, None, f"returned something other than labels. {cause}") from cause
        raise
