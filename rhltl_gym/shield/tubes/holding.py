"""A checked plan in hand, and where a run stands on it. This is the shield's rule, apart from any search."""

from typing import Any, NamedTuple

from rhltl_gym.shield.tubes.checker.checker import Checked, Checker
from rhltl_gym.shield.tubes.checker.tubes import IN_GATE
from rhltl_gym.solvers.games.moves import LOST

Lefts = dict[int, int]  # For each automaton state that a run may be in, the steps until its visit is due.


class Held(NamedTuple):
    """A plan that has passed `checker`, and has been followed for `step` steps.

    Attributes:
        guide, sketch: what the search needs in order to repair the plan. The rule never reads them.
    """

    checker: Checker
    checked: Checked
    step: int
    guide: Any
    sketch: Any

    def stepped(self) -> "Held":
        return Held(self.checker, self.checked, self.step + 1, self.guide, self.sketch)

    @property
    def is_at_gate(self) -> bool:
        return self.checked.stop == IN_GATE and self.step == self.checked.sound - 1


class Standing(NamedTuple):
    """What the plan in hand promises from the present state.

    Attributes:
        rank: the most steps to the next visit, or `LOST` if no automaton state is in time.
        left: the most steps left among the automaton states that are in time.
        in_time: those automaton states, before they read the present labels.
        lefts: the automaton states in which the next state may be entered.
        has_won: whether the run is over, with the task done.
    """

    rank: int
    left: int
    is_visit: bool
    in_time: list[int]
    lefts: Lefts
    has_won: bool


def read(checker: Checker, lefts: Lefts, letter: int, tick: int) -> Lefts:
    """Return the lefts with which the next state is entered, if the present one has `letter`."""
    following: Lefts = {}
    for state, left in lefts.items():
        for target in checker.moves(letter, state)[0]:
            following[target] = max(left - tick, following.get(target, left - tick))
    return following


def standing(held: Held, entered: Lefts, letter: int, tick: int) -> Standing:
    """Return the standing of a run that has entered a state with `letter`, with `held` in hand there."""
    checker, ranks = held.checker, held.checked.ranks
    least, most, is_visit, in_time, has_won, lefts = LOST, 0, False, [], False, {}
    for state, left in entered.items():
        targets, visits, wins = checker.moves(letter, state)
        rank = 1 if wins else LOST
        for target in targets:
            rank = min(rank, 1 + ranks.item(target, held.step + 1))
        if visits and rank <= checker.max_gap:
            left, is_visit = checker.max_gap, True
        lefts[state] = left
        if rank <= left:
            least, most, has_won = min(least, rank), max(most, left), has_won or wins
            in_time.append(state)
    return Standing(least, most, is_visit, in_time, read(checker, lefts, letter, tick), has_won)
