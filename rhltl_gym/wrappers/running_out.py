"""Decides whether the formula still holds if an env's own step counter ends the episode.

An episode that terminates is judged as staying in its last state for ever. So a counter that terminates it
breaks the formula, unless the run happens to be in a state where it may stay.
"""

from collections.abc import Iterable
from typing import NamedTuple

from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, Moves, holds_for_ever, reaching
from rhltl_gym.logic.monitoring.debt_free import can_owe, debt_free

REPORT_A_TRUNCATION = (
    "If the counter only cuts the episode short, take it out of step and put a TimeLimit inside the shield."
)


class SafeStops(NamedTuple):
    """Where a run that has not violated the formula may stay for ever, and satisfy it.

    Attributes:
        anywhere: whether the run may stay at any step, as for `G !pit`.
        after_visit: whether it may stay at a visit and at every later step, as for `F dock`.
        before_visit: whether it may stay one step before any visit.
    """

    anywhere: bool
    after_visit: bool
    before_visit: bool

    def cover(self, limit: int, gap_bound: int | None, max_visits: int | None) -> bool:
        """Whether a shield with this `gap_bound` keeps the formula if the env stops at step `limit`."""
        if self.anywhere or gap_bound is None:
            return self.anywhere
        if max_visits and max_visits * gap_bound < limit:
            return True
        return self.after_visit and gap_bound <= (limit + 1 if self.before_visit else limit)


def safe_stops(automaton: Automaton, world_letters: Iterable[Letter], waits: bool) -> SafeStops:
    """Work out where a run may stop, assuming that any of `world_letters` can come at any step.

    With `waits`, no visit comes while the formula owes something.
    """
    letters = tuple(sorted({each.intersection(automaton.propositions) for each in world_letters}, key=sorted))
    if waits and can_owe(automaton):
        followed, origins, _, is_visit = debt_free(automaton, letters)
        origin_of = origins.tolist()
        visits = {(int(state), letters[column]) for state, column in zip(*is_visit.nonzero(), strict=True)}
    else:
        followed, origin_of = automaton, list(range(automaton.num_states))
        visits = {(state, letter) for state in automaton.accepting for letter in letters}

    # A step is a state of the automaton with the letter that it is about to read.
    moves = Moves(followed, letters)
    steps = {(state, letter) for state in moves.live for letter in letters if moves.targets(state, letter)}
    visits &= steps
    unsafe = {step for step in steps if not holds_for_ever(automaton, [origin_of[step[0]]], step[1])}
    arcs = [(step[0], target) for step in steps for target in moves.targets(*step)]
    may_become_unsafe = reaching(arcs, {state for state, _ in unsafe})
    visiting = {state for state, _ in visits}
    return SafeStops(
        anywhere=may_become_unsafe.isdisjoint(followed.initial),
        after_visit=all(
            step not in unsafe and may_become_unsafe.isdisjoint(moves.targets(*step)) for step in visits
        ),
        before_visit=all(visiting.isdisjoint(moves.targets(*step)) for step in unsafe),
    )
