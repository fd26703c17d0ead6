"""A formula's automaton as tables over the letters of a continuous world.

A letter is a set of labels, and its *code* is an integer with one bit for each label.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, Moves
from rhltl_gym.logic.monitoring.debt_free import can_owe, debt_free
from rhltl_gym.logic.syntax.advice import unknown_name
from rhltl_gym.solvers.games.game import Script
from rhltl_gym.worlds.continuous.dynamics import Dynamics

ENDED = 1 << 62  # A letter's code has this bit where the run ends, beside one bit for each label.

_MOST_FREE_LABELS = 12


def automaton_for(dynamics: Dynamics, formula: Any) -> Automaton:
    """Return the automaton of a formula, or check a given `Automaton` against the world's labels."""
    if not isinstance(formula, Automaton):
        return Automaton.from_formula(formula, dynamics.labels)
    if unknown := set(formula.propositions) - dynamics.labels:
        raise unknown_name(min(unknown), dynamics.labels).reworded(place="In the automaton, ")
    return formula.for_letters(None)


def names_read(automaton: Automaton, ends: frozenset[str]) -> tuple[str, ...]:
    """Return the labels that the automaton reads or that end a run, in the order of their bits."""
    names = tuple(sorted(ends.union(automaton.propositions)))
    if 1 << len(names) > ENDED:
        raise LimitError(f"The task has {len(names)} labels, and the limit is 62. Join some of them with |.")
    return names


def letter_of(code: int, names: tuple[str, ...]) -> Letter:
    return frozenset(name for place, name in enumerate(names) if code >> place & 1)


def code_of(letter: Letter, names: tuple[str, ...]) -> int:
    return sum(1 << names.index(name) for name in letter)


def goes_on(script: Script) -> np.ndarray:
    """Return, for each letter and automaton state, whether the automaton has a move or has won."""
    return (np.diff(script.offsets) > 0).reshape(script.is_won.shape) | script.is_won


class LabelGame:
    """The automaton's transitions and accepting visits, as tables by letter and automaton state.

    Args:
        ends: the labels at which the env terminates.
        possible: the codes of the letters that a state can have, or None for all codes.
        waits: whether a visit must wait until no obligation of an X or a time bound is pending. Waiting may
            split automaton states.

    Attributes:
        codes: the code of each letter. The first `num_own` are the possible ones. After them, each letter
            that ends the run is listed again without `ENDED`, since an env never terminates at its start.
        script: the table of transitions.
        origins: for each state of `script`, the state of `automaton` that it comes from.
        owes: for each state of `script`, whether an obligation is pending.
    """

    def __init__(
        self, automaton: Automaton, ends: frozenset[str], possible: Iterable[int] | None, waits: bool
    ) -> None:
        self.automaton, self.names = automaton, names_read(automaton, ends)
        if possible is None and len(self.names) > _MOST_FREE_LABELS:
            raise LimitError(f"This shield takes up to {_MOST_FREE_LABELS} labels. Join some of them with |.")
        own = sorted(range(1 << len(self.names)) if possible is None else possible)
        self.num_own = len(own)
        ending = code_of(ends, self.names)
        codes = [code | ENDED if code & ending else code for code in own] + [c for c in own if c & ending]
        self.codes = np.array(codes, np.int64)
        self.ends = [n for n, code in enumerate(codes) if code & ENDED]
        self.letters = [letter_of(code, self.names).intersection(automaton.propositions) for code in codes]
        self.script = Script.of(automaton, self.letters, ends=self.ends)
        self.origins, self.owes = np.arange(automaton.num_states), np.zeros(automaton.num_states, bool)
        if waits and can_owe(automaton):
            self._put_off_visits()

    def _put_off_visits(self) -> None:
        """Switch to an automaton that delays visits while an obligation is pending, if any visit changes."""
        distinct = tuple(sorted(set(self.letters), key=sorted))
        finer, origins, owes, is_visit = debt_free(self.automaton, distinct)
        is_visit = is_visit.T[list(map(distinct.index, self.letters))]
        was_visit = self.script.is_visit[:, origins]
        is_won = np.ascontiguousarray(self.script.is_won[:, origins])
        # A run stays in a terminal state for ever, so each pending obligation is either met or broken.
        is_visit[self.ends] = (is_won & (was_visit | owes))[self.ends]
        script = Script.of(finer, self.letters, is_visit, self.ends)._replace(is_won=is_won)
        stepped_to = np.unique(script.targets)
        if ((is_visit != was_visit) & goes_on(script))[:, stepped_to].any():
            self.script, self.origins, self.owes = script, origins, owes

    @functools.cached_property
    def live(self) -> set[int]:
        """The states of `automaton` from which some run is accepted."""
        return Moves(self.automaton, set(self.letters)).live

    @functools.cached_property
    def asks_only_safety(self) -> bool:
        """Whether every step that doesn't break the formula is a visit, as under `G !crash`."""
        return self.live <= set(self.automaton.accepting)
