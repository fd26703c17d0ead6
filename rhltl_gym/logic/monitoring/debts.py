"""What a formula still owes after a finite run: each X or bound that reaches past the run's last step."""

from typing import NamedTuple

from rhltl_gym.logic.syntax.decisions import Letter
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.syntax.progression import BROKEN, MET, Progression, Ways, lasts, normal, waits


class Round(NamedTuple):
    """Of a clause `GF goal`. A try at the goal may be given up, so what is owed is one that has succeeded."""

    goal: Ways
    tries: Ways = BROKEN
    successes: int = 0  # for this visit, and at most one for the next


class Debts(NamedTuple):
    """The state of a monitor that needs no model. Clauses that can never owe are left out."""

    parts: Progression
    clauses: tuple[Ways, ...]
    rounds: tuple[Round, ...]

    @classmethod
    def of(cls, formula: Formula) -> "Debts":
        """Before the first step."""
        parts, clauses = Progression(), list(filter(_can_owe, normal(formula).clauses))
        goals = [clause.operands[0].operands[0] for clause in clauses if _recurs(clause)]
        return cls(
            parts,
            tuple(parts.ways_of(clause) for clause in clauses if not _recurs(clause)),
            tuple(Round(parts.ways_of(goal)) for goal in goals),
        )

    def after(self, labels: Letter) -> "Debts":
        parts, rounds = self.parts, []
        for goal, tries, successes in self.rounds:
            found = [parts.after(frozenset([way]), labels) for way in tries | goal]
            still_open = parts.any(ways for ways in found if ways != MET)
            rounds.append(Round(goal, still_open, min(successes, 1) + (MET in found)))
        return Debts(parts, tuple(parts.after(ways, labels) for ways in self.clauses), tuple(rounds))

    def after_visit(self) -> "Debts":
        return self._replace(rounds=tuple(one._replace(successes=one.successes - 1) for one in self.rounds))

    @property
    def owes(self) -> bool:
        """A clause owes if some way has a deadline, unless another way has nothing at all to wait for."""
        parts = self.parts
        return not all(one.successes for one in self.rounds) or any(
            any(parts[part].is_bounded for way in ways for part in way)
            and all(any(parts[part].is_bounded or parts[part].waits for part in way) for way in ways)
            for ways in self.clauses
        )


def _recurs(formula: Formula) -> bool:
    """GF of something that is done in finitely many steps."""

    def ends(part: Formula) -> bool:
        return not lasts(part) and all(map(ends, part.operands))

    is_always = formula.operator == "G" and not formula.steps
    return (
        is_always
        and formula.operands[0].operator == "F"
        and waits(*formula.operands)
        and ends(*formula.operands)
    )


def _can_owe(formula: Formula) -> bool:
    only_starts_a_wait = formula.steps == (1, 1) and waits(formula.operands[0])
    return (formula.steps is not None and not only_starts_a_wait) or any(map(_can_owe, formula.operands))
