"""Which translator takes a formula. It follows from the formula and from whether Spot is there, never from
a clock. Spot keeps every formula that it can do, since another automaton would give other masks.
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
from rhltl_gym.logic.translators import spot_process as translation
from rhltl_gym.logic.translators.builtin import translator as builtin
from rhltl_gym.logic.translators.builtin.fragment import OutsideFragmentError, clauses_of

TRANSLATORS = ("spot", "builtin")

_WIDEST_REPEATED_WINDOW = 24  # Spot needs seconds for 17 steps, and twice as long for each step more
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
    """An automaton as plain data. `for_mdps` asks Spot for a parity automaton, which has "priorities"."""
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
        return (translation.determinise if for_mdps else translation.translate)(formula, timeout)
    except translation.NoSpotError as missing:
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
    try:
        yield
    except OutsideFragmentError as error:
        message = f"{error}\n{advice}"
        raise (kind(message) if kind else OutsideFragmentError(message, error.part)) from None


class _Window(NamedTuple):
    """A bounded F or G on plain labels, which other plain labels begin at any step at which they hold."""

    operator: str
    width: int
    around: str  # the unbounded F and G that it stands under, from the outermost
    names: frozenset[str]


def _repeats_a_long_window(formula: Formula, for_mdps: bool) -> bool:
    """Whether Spot would have to follow each set of a long window's running copies."""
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
            # Another clause might forbid the window to begin again.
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
    return not any(part.operator in TEMPORAL for part in formula.parts)


def _is_goal(clause: Formula) -> bool:
    """F or GF of plain labels."""
    wish = clause.operands[0] if clause.operator == "G" else clause
    return wish.operator == "F" and waits(wish) and _is_plain(*wish.operands)
