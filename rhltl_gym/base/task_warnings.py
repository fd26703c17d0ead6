"""Warnings about input that is legal, and almost surely not what was meant."""

import sys
import warnings
from types import FrameType

_NOT_THE_CALLER = ("rhltl_gym", "rhltl_agents", "gymnasium", "contextlib", "functools")


class TaskWarning(UserWarning):
    """A warning that a task is legal, but probably not what was meant.

    The message says how the input was understood and what to write instead. It begins with the kind of
    warning, such as "first-step-only", so that a warnings filter can match one kind.
    """


def warn(kind: str, message: str) -> None:
    """Issue a `TaskWarning` that points at the user's own line, however deep in the library it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{kind}: {message}", TaskWarning, stacklevel=level)
