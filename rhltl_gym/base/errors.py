"""The exceptions that rhltl-gym raises on purpose. Each message names the cause and the fix."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

from gymnasium.error import ResetNeeded


class RHLTLError(Exception):
    """The base class of rhltl-gym's exceptions. The commands print these errors with no traceback."""


class InputError(RHLTLError, ValueError):
    """An argument or a file is not acceptable.

    Attributes:
        keyword: the name of the argument at fault, or None if that is not known.
        entry: the key at fault within that argument, or None.
    """

    keyword: str | None = None
    entry: str | None = None

    def about(self, keyword: str, entry: str | None = None) -> Self:
        """Record which argument, and which key within it, is at fault. Return this error."""
        self.keyword, self.entry = keyword, entry
        return self


@contextlib.contextmanager
def concerning(keyword: str, entry: str | None = None) -> Iterator[None]:
    """Record `keyword` and `entry` as the argument at fault in any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        error.about(keyword, entry)
        raise


class UnknownKeywordError(InputError, TypeError):
    """A function was given a keyword that it doesn't take. As in Python, this is also a `TypeError`."""


class MapError(InputError):
    """A map or graph is malformed.

    Attributes:
        row: the faulty line of the map's text, counted from 0, or None if no single line is at fault.
    """

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class FormulaError(InputError):
    """A formula or automaton can't be read, or uses a name that is not a label."""


class UnknownLabelError(FormulaError):
    """A formula or automaton uses `name`, which is not a label.

    The message is joined from `parts`, so that a caller can replace one of them. They are, in order: the
    `place` in the text, the `problem`, the `known` labels, a `note` on what may be meant, the advice to
    `declare` the name, and an `excerpt` of the text. Any part may be missing.
    """

    def __init__(self, message: str = "", name: str = "", **parts: str) -> None:
        order = ("place", "problem", "known", "note", "declare", "excerpt")
        super().__init__(message or "".join(parts.get(part, "") for part in order))
        self.name, self.parts = name, parts

    def reworded(self, **parts: str) -> "UnknownLabelError":
        """Return a new error in which the given parts of the message are added or replaced."""
        return UnknownLabelError(name=self.name, **self.parts | parts)


class LimitError(InputError):
    """The input exceeds a documented limit of size or time."""


class InfeasibleTaskError(InputError):
    """No run of the system satisfies the formula."""


class GapTooSmallError(InfeasibleTaskError):
    """No policy can keep to `max_gap` or `mean_gap`. `least` is the smallest value that works."""

    def __init__(self, message: str, least: Any = 0) -> None:
        super().__init__(message)
        self.least = least


class CoarseCellsError(InfeasibleTaskError):
    """A run with no noise satisfies the task, but the cells are too coarse for a policy to guarantee it."""


class NoPlanError(InfeasibleTaskError):
    """The shield with no cells found no plan that passes its check. That doesn't show that none exists.

    `obstacle` is what stood in the way of the nearest attempt: "noise", "limit", "label" or "time".
    """

    def __init__(self, message: str, obstacle: str = "") -> None:
        super().__init__(message)
        self.obstacle = obstacle


class RiskTooSmallError(InfeasibleTaskError):
    """No policy can keep to `risk` or `round_risk`. `least` is the smallest value that works."""

    def __init__(self, message: str, least: float = 0.0) -> None:
        super().__init__(message)
        self.least = least


class MaskedActionError(InputError):
    """A masked action was given under `on_masked="raise"`."""


class ModelMismatchError(RHLTLError, RuntimeError):
    """A wrapped env did something that its model rules out, so the guarantee no longer holds.

    Each attribute is None where it doesn't apply.

    Attributes:
        axis: in a continuous world, the axis on which the env's state differs from what `step` predicts.
        excess: how far that difference exceeds the noise.
        label: the name of a label whose function disagrees with its traced version.
    """

    axis: int | None = None
    excess: float | None = None
    label: str | None = None


class MissingDependencyError(RHLTLError, ImportError):
    """An optional library is needed and is not installed."""


class WriteError(RHLTLError, OSError):
    """A file could not be written. `filename` is its path."""

    def __str__(self) -> str:
        return f"Can't write {self.filename}: {self.strerror}. Make room there, or choose another place."


class ResetNeededError(RHLTLError, ResetNeeded, RuntimeError):
    """`step` was called before the first `reset`, or after the episode ended."""
