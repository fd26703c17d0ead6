"""Reports visits and violations as a shield would, if its model allowed any labels at any step."""

from typing import NamedTuple

from rhltl_gym.logic.automata.any_moves import AnyMoves
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter
from rhltl_gym.logic.monitoring.debt_free import Node, Search, can_owe, first_debts


class Standing(NamedTuple):
    """The state of a `Monitor` after some labels.

    Attributes:
        states: the states that the automaton may be in. If there are none, the formula is violated.
        nodes: those states with what is owed in each. It is empty unless visits wait for debts to be paid.
    """

    states: tuple[int, ...]
    nodes: frozenset[Node]


class _LazySearch(Search):
    """A `Search` that computes only the steps that a run takes, and explores nothing in advance."""

    def __init__(self, automaton: Automaton, moves: AnyMoves) -> None:
        self._accepting, self._moves = automaton.accepting, moves

    def after(self, nodes: frozenset[Node], letter: Letter) -> tuple[frozenset[Node], bool]:
        steps = [step for node in nodes for step in self._step(node, letter)]
        return frozenset(node for node, _ in steps), any(is_visit for _, is_visit in steps)


class Monitor:
    """Follows an automaton along a run. It keeps no state of the run: the caller holds the `Standing`.

    `start` is the standing before any labels. With `waits`, a visit is postponed while something is owed.
    """

    def __init__(self, automaton: Automaton, waits: bool) -> None:
        self._automaton, self._moves = automaton, AnyMoves(automaton)
        self._search = _LazySearch(automaton, self._moves) if waits and can_owe(automaton) else None
        states = tuple(sorted(self._moves.live.intersection(automaton.initial)))
        nodes = (Node(state, first_debts(automaton.formula), is_start=True) for state in states)
        self.start = Standing(states, frozenset(nodes if self._search else ()))

    def after(self, standing: Standing, letter: Letter) -> tuple[Standing, bool]:
        """Return the standing after a step into a state with `letter`, and whether that step is a visit."""
        states = self._moves.after(standing.states, letter)
        if self._search:
            nodes, is_visit = self._search.after(standing.nodes, letter)
            return Standing(states, nodes), is_visit
        earned = self._moves.after(tuple(self._automaton.accepting.intersection(standing.states)), letter)
        return Standing(states, frozenset()), bool(earned)
