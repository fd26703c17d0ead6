"""Finds which clause of a formula a move would violate."""

import collections
import contextlib
import functools
from collections.abc import Collection

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, Moves
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.syntax.progression import Progression, Ways, normal


def broken_clause(
    automaton: Automaton, letters: frozenset[Letter], states: Collection[int], words: Collection[list[Letter]]
) -> Formula | None:
    """Return a clause of the automaton's formula that each of `words` violates, or None if none is found.

    A word is a finite sequence of letters. It must violate the clause after every run over `letters` that
    leads the automaton to one of `states`.
    """
    for clause in automaton.formula.clauses if automaton.formula else ():
        with contextlib.suppress(LimitError):
            parts, left_at = _what_is_left(automaton, letters, clause)
            left = [ways for state in states for ways in left_at.get(state, ())]
            if left and not any(functools.reduce(parts.after, word, ways) for ways in left for word in words):
                return clause
    return None


@functools.lru_cache(maxsize=64)
def _what_is_left(
    automaton: Automaton, letters: frozenset[Letter], clause: Formula
) -> tuple[Progression, dict[int, list[Ways]]]:
    """Progress `clause` beside the automaton, to find what may remain of the clause in each state.

    Return the `Progression`, and a dict from each state to its remainders. The dict is empty if there are too
    many.
    """
    moves, parts = Moves(automaton, letters), Progression()
    found = [(state, parts.ways_of(normal(clause))) for state in automaton.initial]
    seen, left_at = set(found), collections.defaultdict(list)
    for state, ways in found:  # The loop appends to this list.
        left_at[state].append(ways)
        following = {
            (to, parts.after(ways, letter)) for letter in letters for to in moves.targets(state, letter)
        }
        found += following - seen
        seen |= following
        if len(seen) > limits.MAX_AUTOMATON_STATES:
            return parts, {}
    return parts, left_at
