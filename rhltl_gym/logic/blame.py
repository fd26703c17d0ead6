"""Which clause of a formula a move would break."""

import contextlib
import functools
from collections.abc import Collection

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.logic.debts import Ways, progressed, ways_of
from rhltl_gym.logic.formula import Formula
from rhltl_gym.logic.moves import Letter, Moves


def broken_clause(
    automaton: Automaton, letters: frozenset[Letter], states: Collection[int], words: Collection[list[Letter]]
) -> Formula | None:
    """A clause that each of `words` breaks outright, after any run of `letters` that led to `states`."""
    for clause in automaton.formula.clauses if automaton.formula else ():
        with contextlib.suppress(LimitError):
            left = [ways for state, ways in _what_is_left(automaton, letters, clause) if state in states]
            if left and not any(functools.reduce(progressed, word, ways) for ways in left for word in words):
                return clause
    return None


@functools.lru_cache(maxsize=64)
def _what_is_left(
    automaton: Automaton, letters: frozenset[Letter], clause: Formula
) -> list[tuple[int, Ways]]:
    """Each state, with each thing that the clause may still ask there. It is empty if those are too many."""
    moves, found = Moves(automaton, letters), [(state, ways_of(clause)) for state in automaton.initial]
    seen = set(found)
    for state, ways in found:  # which grows
        following = {
            (to, progressed(ways, letter)) for letter in letters for to in moves.targets(state, letter)
        }
        found += following - seen
        seen |= following
        if len(seen) > limits.MAX_AUTOMATON_STATES:
            return []
    return found
