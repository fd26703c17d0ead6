"""What goes wrong with a user's `labels_of` in a real episode."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from rhltl_gym.base.checks import suggestion
from rhltl_gym.base.errors import InputError, MapError
from rhltl_gym.system.labels import label_set


class LabelError(InputError):
    """`labels_of` raised, or gave something other than known labels. `step` is 0 at the reset."""

    step = 0


def call_of(labels_of: Any, step: int) -> str:
    """The start of a sentence on what the function did."""
    name = getattr(labels_of, "__qualname__", None) or repr(labels_of)
    if name.endswith("<lambda>") and (code := getattr(labels_of, "__code__", None)):
        name = f"<lambda> in {os.path.basename(code.co_filename)}, line {code.co_firstlineno}"
    return f"At step {step}{'' if step else ' (the reset)'}, labels_of ({name})"


def _error(labels_of: Any, step: int, problem: str) -> LabelError:
    error = LabelError(f"{call_of(labels_of, step)} {problem}").about("labels_of")
    error.step = step
    return error


def failure(labels_of: Any, step: int, cause: Exception) -> LabelError:
    return _error(labels_of, step, f"raised {cause!r}. It is given env.unwrapped.")


def checked_labels(labels_of: Any, step: int, found: Any, known: Collection[str] | None) -> frozenset[str]:
    """What `labels_of` returned, as a set. With `known` None, any name will do."""
    try:
        labels = label_set(found, "the env")
    except (MapError, TypeError):
        advice = "Return a name, a list or set of names, or None."
        if isinstance(found, Mapping):
            advice = "Return the names that hold, as in [name for name, holds in found.items() if holds]."
        raise _error(labels_of, step, f"returned {found!r}. {advice}") from None
    except Exception as cause:  # from a generator, which runs only now
        raise failure(labels_of, step, cause) from cause
    if known is not None and (unknown := sorted(labels.difference(known))):
        raise _error(
            labels_of,
            step,
            f"returned {unknown[0]!r}, which is not a label.{suggestion(unknown[0], known)} The labels are: "
            f"{', '.join(sorted(known)) or 'none'}. List in labels= every name that it may return.",
        )
    return labels
