"""What a formula still owes after a finite run: each X or bound that reaches past the run's last step."""

from typing import NamedTuple

from rhltl_gym.logic.syntax.decisions import Letter
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.syntax.progression import BROKEN, MET, Progression, Ways, lasts, normal, waits


class Round(NamedTuple):
    """The progress of a clause `GF goal` towards the next accepting visit.

    An attempt at the goal begins at every step, and any attempt may be given up. So the clause owes until one
    attempt has succeeded.

    Attributes:
        goal: the goal, before its first step.
        tries: what remains of the attempts that are still open.
        successes: the number of successes not yet used by a visit.
    """

    goal: Ways
    tries: Ways = BROKEN
    successes: int = 0  # One counts for this visit, and at most one is saved for the next.


class Debts(NamedTuple):
    """What a formula still owes after the labels so far. Clauses that can never owe are left out.

    Attributes:
        parts: the `Progression` that numbers the subformulas.
        clauses: what remains of each clause, other than those in `rounds`.
        rounds: the progress of each clause `GF goal` whose goal takes finitely many steps.
    """

    parts: Progression
    clauses: tuple[Ways, ...]
    rounds: tuple[Round, ...]

    @classmethod
    def of(cls, formula: Formula) -> "Debts":
        """Return the debts of `formula` before the first step."""
        parts, clauses = Progression(), list(filter(_can_owe, normal(formula).clauses))
        goals = [clause.operands[0].operands[0] for clause in clauses if _recurs(clause)]
        return cls(
            parts,
            tuple(parts.ways_of(clause) for clause in clauses if not _recurs(clause)),
            tuple(Round(parts.ways_of(goal)) for goal in goals),
        )

    def after(self, labels: Letter) -> "Debts":
        """Return the debts after one more step with `labels`."""
        parts, rounds = self.parts, []
        for goal, tries, successes in self.rounds:
            found = [parts.after(frozenset([way]), labels) for way in tries | goal]
            still_open = parts.any(ways for ways in found if ways != MET)
            rounds.append(Round(goal, still_open, min(successes, 1) + (MET in found)))
        return Debts(parts, tuple(parts.after(ways, labels) for ways in self.clauses), tuple(rounds))

    def after_visit(self) -> "Debts":
        """Return the debts after an accepting visit, which uses up one success of each `GF` clause."""
        return self._replace(rounds=tuple(one._replace(successes=one.successes - 1) for one in self.rounds))

    @property
    def owes(self) -> bool:
        """Whether a `GF` clause has no success yet, or another clause has an open deadline.

        A clause has an open deadline if some way to satisfy it has a bounded part, unless another way has
        nothing at all to wait for.
        """
        parts = self.parts
        return not all(one.successes for one in self.rounds) or any(
            any(parts[part].is_bounded for way in ways for part in way)
            and all(any(parts[part].is_bounded or parts[part].waits for part in way) for way in ways)
            for ways in self.clauses
        )


def _recurs(formula: Formula) -> bool:
    """Return whether `formula` is `GF goal`, for a goal that is satisfied in finitely many steps."""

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
    """Return whether `formula` has a bound or an X, other than an X on an unbounded F, U or M."""
    only_starts_a_wait = formula.steps == (1, 1) and waits(formula.operands[0])
    return (formula.steps is not None and not only_starts_a_wait) or any(map(_can_owe, formula.operands))
