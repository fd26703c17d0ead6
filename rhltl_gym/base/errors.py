"""The exceptions that rhltl-gym raises on purpose. Each message names the cause and the fix."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

from gymnasium.error import ResetNeeded


class RHLTLError(Exception):
    """The base of them all. The commands print these with no traceback."""


class InputError(RHLTLError, ValueError):
    """An argument or a file is not acceptable.

    Where it is known, `keyword` names the argument at fault, and `entry` the key within it.
    """

    keyword: str | None = None
    entry: str | None = None

    def about(self, keyword: str, entry: str | None = None) -> Self:
        self.keyword, self.entry = keyword, entry
        return self


@contextlib.contextmanager
def concerning(keyword: str, entry: str | None = None) -> Iterator[None]:
    """Any input error inside is about this argument."""
    try:
        yield
    except InputError as error:
        error.about(keyword, entry)
        raise


class UnknownKeywordError(InputError, TypeError):
    """A keyword is not one that is taken. As for any Python function, that is a TypeError too."""


class MapError(InputError):
    """A map or graph is malformed. `row` is the line of the map's text, from 0, where one is at fault."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class FormulaError(InputError):
    """A formula or automaton can't be read, or uses a name that is not a label."""


class UnknownLabelError(FormulaError):
    """A formula or automaton uses `name`, which is not a label.

    The message joins `parts`: the `place` in the text, the `problem`, the `known` labels, a `note` on what
    may be meant, the advice to `declare` the name, and an `excerpt`. Any of them may be missing.
    """

    def __init__(self, message: str = "", name: str = "", **parts: str) -> None:
        order = ("place", "problem", "known", "note", "declare", "excerpt")
        super().__init__(message or "".join(parts.get(part, "") for part in order))
        self.name, self.parts = name, parts

    def reworded(self, **parts: str) -> "UnknownLabelError":
        return UnknownLabelError(name=self.name, **self.parts | parts)


class LimitError(InputError):
    """The input is past a stated limit of size or time."""


class InfeasibleTaskError(InputError):
    """No run of the system satisfies the formula."""


class GapTooSmallError(InfeasibleTaskError):
    """No policy keeps `max_gap` or `mean_gap`. `least` is the least value that works."""

    def __init__(self, message: str, least: Any = 0) -> None:
        super().__init__(message)
        self.least = least


class CoarseCellsError(InfeasibleTaskError):
    """A run with no noise does the task, but on these cells no policy is sure to."""


class RiskTooSmallError(InfeasibleTaskError):
    """No policy keeps `risk` or `round_risk`. `least` is the least value that any keeps."""

    def __init__(self, message: str, least: float = 0.0) -> None:
        super().__init__(message)
        self.least = least


class MaskedActionError(InputError):
    """A masked action was given under `on_masked="raise"`."""


class ModelMismatchError(RHLTLError, RuntimeError):
    """A wrapped env did something that its model rules out, so the guarantee no longer holds.

    In a continuous world, `axis` is where it differs from `step`, and `excess` by how much beyond the noise.
    If a label's function differs from its trace, `label` is its name.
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
    """There is no episode to step: it has not begun, or it is over."""
