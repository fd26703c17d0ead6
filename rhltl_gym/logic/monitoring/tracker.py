"""An automaton followed along a run, with no model of the world."""

from collections.abc import Collection

import numpy as np

from rhltl_gym.logic.automata.any_moves import AnyMoves
from rhltl_gym.logic.automata.automaton import Automaton


class AutomatonTracker:
    """Tracks the states that an automaton may be in as it reads labels.

    Call `reset` with the labels of the start state, and then `step` with the labels of each later state.

    Attributes:
        states: the states that the automaton may be in after all the labels so far, the latest included, in
            ascending order. A state from which no run is accepted is left out, so the tuple is empty after a
            violation.

    >>> tracker = AutomatonTracker(Automaton.from_formula("F goal & G !lava"))
    >>> tracker.reset([]), tracker.step(["goal"]), tracker.flags().tolist(), tracker.step(["lava"])
    ((1,), (0,), [1, 0], ())
    """

    def __init__(self, automaton: Automaton) -> None:
        self.automaton = automaton
        self.moves = AnyMoves(automaton)
        self.states = automaton.initial
        self._read = frozenset(automaton.propositions)

    def reset(self, labels: Collection[str]) -> tuple[int, ...]:
        """Begin a new run, read the labels of its start state, and return the new `states`."""
        self.states = self.automaton.initial
        return self.step(labels)

    def step(self, labels: Collection[str]) -> tuple[int, ...]:
        """Read the labels of the next state, and return the new `states`."""
        letter = self._read.intersection([labels] if isinstance(labels, str) else labels)
        self.states = self.moves.after(self.states, letter)
        return self.states

    def flags(self) -> np.ndarray:
        """A new array with a 1 for each of `states`, and a 0 for each other state of the automaton."""
        flags = np.zeros(self.automaton.num_states, np.int8)
        for state in self.states:
            flags[state] = 1
        return flags
