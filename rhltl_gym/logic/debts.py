"""What a formula still owes after a finite run: each X or bound that reaches past the run's last step.

The formula is carried along the run by progression (Bacchus and Kabanza, 2000). What is left of a clause is
a set of *ways* to satisfy it, each a set of formulas that must all hold from the next step on.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.formula import CONSTANTS, NAME, Formula

Way = frozenset[Formula]
Ways = frozenset[Way]

_MET: Ways = frozenset([frozenset()])
_BROKEN: Ways = frozenset()
_DUALS = {"true": "false", "&": "|", "F": "G", "U": "R", "M": "W"}
_DUALS |= {dual: operator for operator, dual in _DUALS.items()}
_MOST_WAYS = 500


class Round(NamedTuple):
    """Of a clause `GF goal`. A try at the goal may be given up, so what is owed is one that has succeeded."""

    goal: Formula
    tries: Ways = _BROKEN
    successes: int = 0  # for this visit, and at most one for the next


class Debts(NamedTuple):
    """The state of a monitor that needs no model. Clauses that can never owe are left out."""

    clauses: tuple[Ways, ...]
    rounds: tuple[Round, ...]

    @classmethod
    def of(cls, formula: Formula) -> "Debts":
        """Before the first step."""
        clauses = list(filter(_can_owe, _normal(formula, True).clauses))
        return cls(
            tuple(_only(clause) for clause in clauses if not _recurs(clause)),
            tuple(Round(clause.operands[0].operands[0]) for clause in clauses if _recurs(clause)),
        )

    def after(self, labels: frozenset[str]) -> "Debts":
        rounds = []
        for goal, tries, successes in self.rounds:
            found = _onward(tries | _only(goal), labels)
            still_open = _any(ways for ways in found if ways != _MET)
            rounds.append(Round(goal, still_open, min(successes, 1) + (_MET in found)))
        return Debts(tuple(progressed(ways, labels) for ways in self.clauses), tuple(rounds))

    def after_visit(self) -> "Debts":
        return self._replace(rounds=tuple(one._replace(successes=one.successes - 1) for one in self.rounds))

    @property
    def owes(self) -> bool:
        """A clause owes if some way has a deadline, unless another way has nothing at all to wait for."""
        return not all(one.successes for one in self.rounds) or any(
            any(part.steps for way in ways for part in way)
            and all(any(part.steps or _waits(part) for part in way) for way in ways)
            for ways in self.clauses
        )


def ways_of(formula: Formula) -> Ways:
    """Before the first step."""
    return _only(_normal(formula, True))


def progressed(ways: Ways, labels: frozenset[str]) -> Ways:
    """What is left after a step with `labels`. Nothing is, if the step breaks the formula."""
    return _any(_onward(ways, labels))


def _onward(ways: Ways, labels: frozenset[str]) -> list[Ways]:
    return [_all(_left(part, labels) for part in way) for way in ways]


def _only(formula: Formula) -> Ways:
    return frozenset([frozenset([formula])])


def _normal(formula: Formula, holds: bool) -> Formula:
    """With `!` on names alone, no `->`, `<->` or `xor`, and X as an F with bounds."""
    operator, operands, steps = formula.operator, formula.operands, formula.steps
    if operator == NAME:
        return formula if holds else Formula("!", (formula,))
    if operator == "!":
        return _normal(operands[0], not holds)
    if operator == "->":
        return _normal(Formula("|", (Formula("!", operands[:1]), operands[1])), holds)
    if operator in ("<->", "xor"):
        both_ways = Formula("&", (Formula("->", operands), Formula("->", operands[::-1])))
        return _normal(both_ways, holds == (operator == "<->"))
    if operator == "X":
        operator, steps = "F", steps or (1, 1)
    parts = tuple(_normal(operand, holds) for operand in operands)
    if steps and (steps[1] == 0 or parts[0].operator in CONSTANTS):
        return parts[0]
    return Formula(operator if holds else _DUALS[operator], parts, steps=steps)


def _waits(formula: Formula) -> bool:
    """Whether something must come, with no deadline."""
    return formula.operator in ("F", "U", "M") and not formula.steps


def _only_starts_a_wait(formula: Formula) -> bool:
    """`X(a U b)` has no more of a deadline than `a U b`."""
    return formula.steps == (1, 1) and _waits(formula.operands[0])


def _recurs(formula: Formula) -> bool:
    """GF of something that is done in finitely many steps."""

    def ends(part: Formula) -> bool:
        return (bool(part.steps) or part.operator not in ("G", "R", "W")) and all(map(ends, part.operands))

    is_always = formula.operator == "G" and not formula.steps
    return (
        is_always
        and formula.operands[0].operator == "F"
        and _waits(*formula.operands)
        and ends(*formula.operands)
    )


def _can_owe(formula: Formula) -> bool:
    is_timed = formula.steps is not None and not _only_starts_a_wait(formula)
    return is_timed or any(map(_can_owe, formula.operands))


@functools.lru_cache(maxsize=4096)
def _left(formula: Formula, labels: frozenset[str]) -> Ways:
    """The ways in which the next steps can make `formula` true at a step that has `labels`."""
    operator, operands = formula.operator, formula.operands
    if operator in CONSTANTS:
        return _MET if operator == "true" else _BROKEN
    if operator in (NAME, "!"):
        holds = formula.name in labels if operator == NAME else operands[0].name not in labels
        return _MET if holds else _BROKEN
    if _only_starts_a_wait(formula):
        return _only(*operands)
    later = _only(formula)
    if formula.steps:
        first, last = formula.steps
        later = _only(formula._replace(steps=(max(first - 1, 0), last - 1)))
        if first > 0:
            return later
        if last == 0:
            return _left(operands[0], labels)
    now = [_left(operand, labels) for operand in operands]
    if operator in ("U", "W"):
        return _any([now[1], _all([now[0], later])])
    if operator in ("R", "M"):
        return _all([now[1], _any([now[0], later])])
    return (_all if operator in ("&", "G") else _any)(now if operator in ("&", "|") else [*now, later])


def _implies(one: Formula, other: Formula) -> bool:
    """As far as their bounds alone show. Without this, each set of running deadlines would be a state."""
    if not (one.steps and other.steps and one[:2] == other[:2]):
        return one == other
    inner, outer = (one.steps, other.steps) if one.operator == "F" else (other.steps, one.steps)
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _all(parts: Iterable[Ways]) -> Ways:
    def strongest(way: Way) -> Way:
        return frozenset(one for one in way if not any(_implies(other, one) for other in way - {one}))

    ways = _MET
    for part in parts:
        ways = _any([frozenset(strongest(one | other) for one in ways for other in part)])
    return ways


def _any(parts: Iterable[Ways]) -> Ways:
    def asks_more(way: Way, than: Way) -> bool:
        return way != than and all(any(_implies(one, other) for one in way) for other in than)

    ways = _BROKEN.union(*parts)
    if len(ways) > _MOST_WAYS:
        raise LimitError(
            f"To tell what the formula still owes, over {_MOST_WAYS} ways to satisfy it would have to be "
            "followed at once. Shorten its bounds, or give it fewer alternatives."
        )
    return frozenset(way for way in ways if not any(asks_more(way, other) for other in ways))
