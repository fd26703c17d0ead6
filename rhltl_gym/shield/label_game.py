"""A formula's automaton on the sets of labels that a continuous world can have, each set as a number."""

import functools
from collections.abc import Iterable

import numpy as np

from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, Moves
from rhltl_gym.logic.monitoring.debt_free import can_owe, debt_free
from rhltl_gym.solvers.games.game import Script

ENDED = 1 << 62  # A letter's code has this bit where the run ends, beside one bit for each label.

_MOST_FREE_LABELS = 12


def names_read(automaton: Automaton, ends: frozenset[str]) -> tuple[str, ...]:
    """The labels that matter, in the order of their bits in a letter's code."""
    names = tuple(sorted(ends.union(automaton.propositions)))
    if 1 << len(names) > ENDED:
        raise LimitError(f"The task has {len(names)} labels, and the limit is 62. Join some of them with |.")
    return names


def letter_of(code: int, names: tuple[str, ...]) -> Letter:
    return frozenset(name for place, name in enumerate(names) if code >> place & 1)


def code_of(letter: Letter, names: tuple[str, ...]) -> int:
    return sum(1 << names.index(name) for name in letter)


def goes_on(script: Script) -> np.ndarray:
    """For each letter and state, whether the automaton has a move or has won."""
    return (np.diff(script.offsets) > 0).reshape(script.is_won.shape) | script.is_won


class LabelGame:
    """The automaton's moves and visits, as tables.

    Args:
        ends: the labels at which the env terminates.
        possible: the codes of the letters that a state can have, or None for all codes.
        waits: whether a visit must wait until the formula owes nothing. That may split automaton states.

    Attributes:
        codes: the code of each letter. The first `num_own` are the possible ones. Each letter that ends the
            run comes again after those as one that doesn't, since an env always goes on from its start.
        origins, owes: for each state of `script`, the state of `automaton`, and whether something is owed.
    """

    def __init__(
        self, automaton: Automaton, ends: frozenset[str], possible: Iterable[int] | None, waits: bool
    ) -> None:
        self.automaton, self.names = automaton, names_read(automaton, ends)
        if possible is None and len(self.names) > _MOST_FREE_LABELS:
            raise LimitError(f"This shield takes up to {_MOST_FREE_LABELS} labels. Join some of them with |.")
        own = sorted(range(1 << len(self.names)) if possible is None else possible)
        ending, self.num_own = code_of(ends, self.names), len(own)
        codes = [code | ENDED if code & ending else code for code in own] + [c for c in own if c & ending]
        self.codes, self.ends = np.array(codes, np.int64), [n for n, code in enumerate(codes) if code & ENDED]
        self.letters = [letter_of(code, self.names).intersection(automaton.propositions) for code in codes]
        self.script = Script.of(automaton, self.letters, ends=self.ends)
        self.origins, self.owes = np.arange(automaton.num_states), np.zeros(automaton.num_states, bool)
        if waits and can_owe(automaton):
            self._put_off_visits()

    def _put_off_visits(self) -> None:
        distinct = tuple(sorted(set(self.letters), key=sorted))
        finer, origins, owes, is_visit = debt_free(self.automaton, distinct)
        is_visit, was_visit = (
            is_visit.T[list(map(distinct.index, self.letters))],
            self.script.is_visit[:, origins],
        )
        is_won = np.ascontiguousarray(self.script.is_won[:, origins])
        # A run stays in an end for ever, which settles every debt one way or the other.
        is_visit[self.ends] = (is_won & (was_visit | owes))[self.ends]
        script = Script.of(finer, self.letters, is_visit, self.ends)._replace(is_won=is_won)
        stepped_to = np.unique(script.targets)
        if ((is_visit != was_visit) & goes_on(script))[:, stepped_to].any():
            self.script, self.origins, self.owes = script, origins, owes

    @functools.cached_property
    def asks_only_safety(self) -> bool:
        """Whether every step that doesn't break the formula is a visit, as under `G !crash`."""
        return Moves(self.automaton, set(self.letters)).live <= set(self.automaton.accepting)
