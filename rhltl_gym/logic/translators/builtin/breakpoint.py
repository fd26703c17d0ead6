"""Builds the `Machine` of one clause, by progression and a breakpoint (Miyano and Hayashi, 1984).

A state holds what remains of the clause, and what is *due*: the awaited parts that were open at the last
marked move. A part is awaited if it is an unbounded F, U or M, or is inside one. A move is marked when all
that was due has been satisfied. The other parts can only be violated, and then nothing remains of the clause.
"""

import math
from collections.abc import Callable

from rhltl_gym.logic.syntax.decisions import Alphabet, Tree, joined, mapped
from rhltl_gym.logic.syntax.formula import TEMPORAL, Formula
from rhltl_gym.logic.syntax.progression import MET, Progression, Way, Ways, bound_of, waits
from rhltl_gym.logic.translators.builtin.effort import Effort
from rhltl_gym.logic.translators.builtin.machines import DEAD, Machine, explored

_State = tuple[Ways, Ways]


def machine_of(clause: Formula, alphabet: Alphabet, effort: Effort, depth: float = math.inf) -> Machine:
    """Return the machine that accepts the runs that satisfy `clause`, explored to at most `depth` steps."""
    parts = _Parts(effort)

    def moves_of(state: _State, move_to: Callable[[_State, bool], int]) -> Tree:
        def move(left: Ways, due: Ways | None = None) -> int:
            due = parts.awaited(left) if due is None else due
            return move_to((left, due), due == MET) if left and due else DEAD

        left, due = state
        if due in (MET, left):
            return mapped(move, parts.after(left, alphabet))
        return joined(move, parts.after(left, alphabet), parts.after(due, alphabet))

    return explored((parts.ways_of(clause), MET), moves_of, lambda it: parts.owes(it[0]), effort, depth)


class _Parts(Progression):
    """A `Progression` that counts its work and detects more implications.

    The implications keep the machine of `F(a & F(b & ...))` a chain.
    """

    def __init__(self, effort: Effort) -> None:
        super().__init__()
        self._spend = effort.spend
        self._implications: dict[tuple[int, int], bool] = {}

    def _is_awaited(self, formula: Formula, is_inside: bool) -> bool:
        return is_inside or waits(formula)

    def awaited(self, ways: Ways) -> Ways:
        """Return `ways` with only the awaited parts of each way."""
        return self.weakest({frozenset(part for part in way if self[part].is_awaited) for way in ways})

    def owes(self, ways: Ways) -> bool:
        """Return whether every way has a bounded part that is not awaited."""
        return all(any(self[part].is_bounded and not self[part].is_awaited for part in way) for way in ways)

    def _both(self, ones: Ways, others: Ways) -> Ways:
        self._spend(8 + 2 * len(ones) * len(others))
        return super()._both(ones, others)

    def _either(self, ones: Ways, others: Ways) -> Ways:
        self._spend(8)
        return super()._either(ones, others)

    def weakest(self, ways: set[Way] | Ways) -> Ways:
        self._spend(3 * len(ways) ** 2)
        return super().weakest(ways)

    def implies(self, one: int, other: int) -> bool:
        self._spend(1)
        found = self._implications.get((one, other))
        if found is None:
            self._spend(5)
            found = self._implications[one, other] = one == other or self._follows(one, other)
        return found

    def _follows(self, one: int, other: int) -> bool:
        """Return True if syntactic rules show that part `one` implies part `other`."""
        given, wanted, implies = self[one], self[other], self.implies
        # To drop an awaited part for one that is not would hide it from the breakpoint, as in G F a.
        if wanted.is_awaited and not given.is_awaited:
            return False
        if wanted.operator == "&":
            return all(implies(one, part) for part in wanted.operands)
        if given.operator == "|":
            return all(implies(part, other) for part in given.operands)
        is_alike = (given.operator, given.is_bounded) == (wanted.operator, wanted.is_bounded)
        is_tighter = is_alike and given.operator in TEMPORAL and self._bound_implies(one, other)
        if is_tighter and all(map(implies, given.operands, wanted.operands)):
            return True
        if wanted.operator == "|" and any(implies(one, part) for part in wanted.operands):
            return True
        if wanted.operator in "FUW" and bound_of(other)[0] == 0 and implies(one, wanted.operands[-1]):
            return True
        if given.operator == "&":
            return any(implies(part, other) for part in given.operands)
        holds_now = given.operator in "GRM" and bound_of(one)[0] == 0
        comes_in_time = given.operator in "FU" and wanted.operator == "F" and wanted.waits
        return (holds_now or comes_in_time) and implies(given.operands[-1], other)
