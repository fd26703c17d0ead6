"""Chooses the translator for a formula.

The choice depends on the formula and on whether Spot is installed, and never on timing. Spot gets every
formula that it can translate, since a different automaton would give different masks.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import LimitError, MissingDependencyError
from rhltl_gym.logic.syntax.deadlines import LONGEST_PLAIN_DEADLINE, has_bounds
from rhltl_gym.logic.syntax.decisions import Letter
from rhltl_gym.logic.syntax.formula import TEMPORAL, Formula
from rhltl_gym.logic.syntax.progression import normal, waits
from rhltl_gym.logic.translators import spot_process
from rhltl_gym.logic.translators.builtin import translator as builtin
from rhltl_gym.logic.translators.builtin.fragment import OutsideFragmentError, clauses_of

TRANSLATORS = ("spot", "builtin")

# Spot needs seconds for a window of 17 steps, and twice as long for each further step.
_WIDEST_REPEATED_WINDOW = 24
_TRY_BUILTIN = 'Or try translator="builtin", in Task, Automaton.from_formula or the task file.'


def checked_translator(translator: Any) -> str | None:
    return None if translator is None else checks.one_of("translator", translator, TRANSLATORS)


def translated(
    formula: Formula,
    translator: str | None,
    timeout: float | None,
    letters: Iterable[Letter] | None = None,
    for_mdps: bool = False,
) -> dict[str, Any]:
    """Translate `formula` with the given or the default translator, and return the automaton as plain data.

    With `for_mdps`, Spot returns a parity automaton, whose data has the key "priorities". The builtin
    translator returns a Büchi automaton in either case.
    """
    names = formula.names
    read = frozenset(names & letter for letter in letters or ()) or None
    if checked_translator(translator) == "builtin":
        with _when_outside('Spot takes any formula: give translator="spot".'):
            return builtin.translate(formula, read)
    if (longest := max(part.steps[1] if part.steps else 0 for part in formula.parts)) > limits.MAX_SPOT_BOUND:
        too_long = f"The bound {longest:,} is over Spot's limit of {limits.MAX_SPOT_BOUND} steps."
        if translator:
            raise LimitError(f"{too_long} Leave translator out, so that the builtin one takes the formula.")
        shorten = "Shorten it, or leave it out and give the shield max_gap (mean_gap with random moves)."
        with _when_outside(f"{too_long} {shorten}", LimitError):
            return builtin.translate(formula, read)
    if not translator and _repeats_a_long_window(formula, for_mdps):
        with contextlib.suppress(OutsideFragmentError, LimitError):
            return builtin.translate(formula, read)
    try:
        return (spot_process.determinise if for_mdps else spot_process.translate)(formula, timeout)
    except spot_process.NoSpotError as missing:
        if translator:
            raise
        with _when_outside(str(missing), MissingDependencyError):
            return builtin.translate(formula, read)
    except LimitError as error:
        with contextlib.suppress(OutsideFragmentError, LimitError):
            clauses_of(formula)
            error.args = (f"{error} {_TRY_BUILTIN}",)
        raise


@contextlib.contextmanager
def _when_outside(advice: str, kind: type[Exception] | None = None) -> Iterator[None]:
    """Add `advice` to an `OutsideFragmentError` that the block raises, and raise it as `kind` if given."""
    try:
        yield
    except OutsideFragmentError as error:
        message = f"{error}\n{advice}"
        raise (kind(message) if kind else OutsideFragmentError(message, error.part)) from None


class _Window(NamedTuple):
    """A bounded F or G on a propositional formula, which starts at each step where a condition holds.

    The condition is propositional too, and on other labels. An example is `F[0:9] g` in `G(r -> F[0:9] g)`.

    Attributes:
        width: the last step of the bound minus the first.
        around: the unbounded F and G operators that enclose the window, outermost first.
        names: the labels of the window and of its condition.
    """

    operator: str
    width: int
    around: str
    names: frozenset[str]


def _repeats_a_long_window(formula: Formula, for_mdps: bool) -> bool:
    """Return whether a long window can overlap itself, so Spot would track each set of running copies."""
    if not has_bounds(formula):
        return False
    try:
        clauses_of(formula)
    except (OutsideFragmentError, LimitError):
        return False
    clauses = normal(formula).clauses
    for clause in clauses:
        for operator, width, around, names in _windows(clause):
            is_long = width > _WIDEST_REPEATED_WINDOW
            if is_long and around.endswith("GF"):
                return True
            # Another clause on the same labels might keep the window from starting again.
            if any(it is not clause and names & it.names and not _is_goal(it) for it in clauses):
                continue
            if is_long and (operator == "G" or around == "FG"):
                return True
            if for_mdps and width > LONGEST_PLAIN_DEADLINE and operator == around == "F":
                return True
    return False


def _windows(part: Formula, around: str = "", conditions: tuple[Formula, ...] = ()) -> Iterator[_Window]:
    if part.steps and _is_plain(*part.operands):
        begun_by = [it.names for it in conditions if it.names]
        if begun_by and all(map(part.names.isdisjoint, begun_by)):
            yield _Window(part.operator, part.steps[1] - part.steps[0], around, part.names.union(*begun_by))
    elif part.operator in ("F", "G") and not part.steps:
        yield from _windows(part.operands[0], around + part.operator)
    elif part.operator == "&" or part.steps == (1, 1) or (part.operator == "|" and around[-1:] != "F"):
        if around[-1:] + part.operator in ("F&", "G|"):
            conditions += tuple(filter(_is_plain, part.operands))
        for operand in part.operands:
            yield from _windows(operand, around, conditions)


def _is_plain(formula: Formula) -> bool:
    """Return whether `formula` is propositional, that is, has no temporal operator."""
    return not any(part.operator in TEMPORAL for part in formula.parts)


def _is_goal(clause: Formula) -> bool:
    """Return whether `clause` is F or GF of a propositional formula."""
    wish = clause.operands[0] if clause.operator == "G" else clause
    return wish.operator == "F" and waits(wish) and _is_plain(*wish.operands)
