"""An automaton whose visits wait until the formula owes nothing."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.arcs import alike
from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automata.automaton import Automaton, Edge
from rhltl_gym.logic.automata.moves import Letter, Moves
from rhltl_gym.logic.monitoring.debts import Debts
from rhltl_gym.logic.syntax.formula import Formula

_MOST_NODES = 4 * limits.MAX_AUTOMATON_STATES  # before those that behave alike are merged


class DebtFree(NamedTuple):
    """A copy of an automaton in which a state may be split, by what is owed and whether a visit is waiting.

    Whether a step is a visit depends on its own labels too, which the automaton has yet to read: they may
    pay a debt or open one. The tables have a row for each state.
    """

    automaton: Automaton
    origins: np.ndarray  # the state of the given automaton
    owes: np.ndarray  # for the labels that have been read
    is_visit: np.ndarray  # [state, letter]


class _Clock(NamedTuple):
    """Stands in for `Debts` where there is no formula."""

    owes: bool

    def after_visit(self) -> "_Clock":
        return self


class Node(NamedTuple):
    state: int
    debts: Debts | _Clock
    is_waiting: bool = False  # whether a visit has been put off
    is_start: bool = False  # which earns no visit, though its state may be accepting


@functools.lru_cache(maxsize=32)
def first_debts(formula: Formula | None) -> Debts | _Clock:
    return _Clock(False) if formula is None else Debts.of(formula)


def can_owe(automaton: Automaton) -> bool:
    """False if the formula alone shows that no run ever owes anything."""
    debts = first_debts(automaton.formula)
    return isinstance(debts, _Clock) or bool(debts.clauses or debts.rounds)


def debt_free(automaton: Automaton, letters: tuple[Letter, ...]) -> DebtFree:
    """For a world whose states have only these sets of the automaton's propositions."""
    return _debt_free(automaton, automaton.formula, automaton.good_for_mdps, letters)


@functools.lru_cache(maxsize=32)
def _debt_free(
    automaton: Automaton, formula: Formula | None, _: bool, letters: tuple[Letter, ...]
) -> DebtFree:
    """Automata are equal whatever their formulas and marks, so those are part of the cache's key."""
    search = Search(automaton, first_debts(formula), letters)
    nodes, following = search.nodes, search.following
    marks = [(node.state, node.debts.owes, search.is_visit[n]) for n, node in enumerate(nodes)]
    kinds = alike(
        len(nodes),
        ((n, target) for n, steps in enumerate(following) for step in steps for target in step),
        lambda n, kinds: (marks[n], *(tuple(kinds[target] for target in step) for step in following[n])),
    )
    # In the order of the given states, which the budget shield relies on.
    examples = {kind: n for n, kind in enumerate(kinds)}
    unreached = set(range(automaton.num_states)).difference(node.state for node in nodes)
    order = sorted([*((nodes[n].state, kind) for kind, n in examples.items()), *((s, -1) for s in unreached)])
    if len(order) > limits.MAX_AUTOMATON_STATES:
        raise _too_large()
    number = {kind: place for place, (_, kind) in enumerate(order)}
    owes, is_visit = np.zeros(len(order), bool), np.zeros((len(order), len(letters)), bool)
    edges, names = [], frozenset(automaton.propositions)
    for kind, n in examples.items():
        owes[number[kind]], is_visit[number[kind]] = nodes[n].debts.owes, search.is_visit[n]
        for letter, targets in zip(letters, following[n], strict=True):
            edges += [Edge(number[kind], number[kinds[target]], letter, names - letter) for target in targets]
    copy = dataclasses.replace(
        automaton,
        num_states=len(order),
        initial=tuple(number[kind] for kind in kinds[: len(automaton.initial)]),
        accepting=frozenset(np.flatnonzero(is_visit.any(axis=1)).tolist()),
        edges=tuple(edges),
    )
    return DebtFree(copy, np.array([state for state, _ in order]), owes, is_visit)


class Search:
    """Runs the automaton beside the monitor. `following` and `is_visit` have an entry per node and letter."""

    def __init__(self, automaton: Automaton, start: Debts | _Clock, letters: tuple[Letter, ...]) -> None:
        self._accepting, self._moves = automaton.accepting, Moves(automaton, letters)
        self.nodes = [Node(state, start, is_start=True) for state in automaton.initial]
        self.following: list[list[list[int]]] = []
        self.is_visit: list[tuple[bool, ...]] = []
        numbers = {node: n for n, node in enumerate(self.nodes)}
        for node in self.nodes:  # which grows
            steps = [dict(self._step(node, letter)) for letter in letters]
            for target in (target for step in steps for target in step if target not in numbers):
                numbers[target] = len(self.nodes)
                self.nodes.append(target)
            if len(self.nodes) > _MOST_NODES:
                raise _too_large()
            self.following.append([[numbers[target] for target in step] for step in steps])
            self.is_visit.append(tuple(any(step.values()) for step in steps))

    def _step(self, node: Node, letter: Letter) -> Iterator[tuple[Node, bool]]:
        """Each node that may follow, and whether the step is then a visit."""
        moves, loop_of = self._moves, self._moves.loop_of
        # A translator may mark as accepting any state that a run passes only once, so that means nothing.
        has_earned = node.is_waiting or (node.state in self._accepting and node.state in loop_of)
        for state in moves.targets(node.state, letter):
            debts: Debts | _Clock
            if isinstance(node.debts, Debts):
                debts = node.debts.after(letter)
            else:
                debts = _Clock(moves.runs_a_clock(state, letter))
            if node.is_start:
                yield Node(state, debts), has_earned and not debts.owes
            elif has_earned and not debts.owes:
                yield Node(state, debts.after_visit()), True
            else:
                yield Node(state, debts, has_earned and loop_of[node.state] == loop_of.get(state)), False


def _too_large() -> LimitError:
    return LimitError(
        f"To tell what the formula still owes, the automaton would need over {limits.MAX_AUTOMATON_STATES:,} "
        "states. Shorten the formula's bounds."
    )
