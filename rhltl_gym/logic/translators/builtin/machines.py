"""Deterministic automata that accept a run with infinitely many marked moves, and how they are reduced."""

import collections
import graphlib
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

from rhltl_gym.base.arcs import alike, components, loops, reaching
from rhltl_gym.logic.syntax.decisions import Tree, leaves, mapped
from rhltl_gym.logic.translators.builtin.effort import Effort, require_room

DEAD = -1

State = TypeVar("State", bound=Hashable)


class Machine(NamedTuple):
    """A deterministic Büchi automaton with marked (accepting) moves, which starts in state 0.

    Attributes:
        moves: for each state, a decision tree whose leaves are moves. A move is `DEAD`, or twice its target
            state, plus 1 if it is marked.
        owes: for each state, whether an X or a bound is open that no mark waits for.
    """

    moves: list[Tree]
    owes: list[bool]

    def arcs(self) -> list[tuple[int, int, int]]:
        """Return (source, target, mark) for each distinct move that is not `DEAD`."""
        return [
            (source, move >> 1, move & 1)
            for source, tree in enumerate(self.moves)
            for move in set(leaves(tree))
            if move != DEAD
        ]


def explored(
    start: State,
    moves_of: Callable[[State, Callable[[State, bool], int]], Tree],
    owes: Callable[[State], bool],
    effort: Effort,
    depth: float = math.inf,
) -> Machine:
    """Build a machine by breadth-first search from `start`.

    `moves_of(state, move_to)` returns the state's decision tree, and encodes each move in it by calling
    `move_to(target, is_marked)`. The states that are `depth` steps from the start get no moves.
    """
    states = [start]
    numbers = {start: 0}
    moves = []
    layer_end = 0
    edges = 0

    def move_to(target: State, is_marked: bool) -> int:
        effort.spend(10)
        number = numbers.setdefault(target, len(states))
        if number == len(states):
            states.append(target)
        return 2 * number + is_marked

    for number, state in enumerate(states):  # `move_to` appends to this list.
        if number == layer_end:
            layer_end = len(states)
            depth -= 1
            effort.begin_layer()
        moves.append(moves_of(state, move_to) if depth >= 0 else DEAD)
        edges += len(leaves(moves[-1]))
        require_room(len(states), edges)
    return Machine(moves, list(map(owes, states)))


class Cycles:
    """A machine's strongly connected components.

    Attributes:
        component: the number of each state's component.
        inner: the arcs that stay within one component.
        accepting: the components that have a cycle with a marked move.
        rejecting: the components that have a cycle with no marked move. A component can be in both sets.
    """

    def __init__(self, machine: Machine) -> None:
        self.arcs = machine.arcs()
        self.component = of = {0: -1} | components([arc[:2] for arc in self.arcs])
        self.inner = [arc for arc in self.arcs if of[arc[0]] == of[arc[1]]]
        self.accepting = {of[source] for source, _, mark in self.inner if mark}
        self.rejecting = {of[state] for state in loops([arc[:2] for arc in self.inner if not arc[2]])}

    @property
    def is_weak(self) -> bool:
        return self.accepting.isdisjoint(self.rejecting)

    def states_in(self, chosen: set[int]) -> set[int]:
        return {state for state, component in self.component.items() if component in chosen}


def reduced(machine: Machine, keeps_marks: bool = False) -> Machine:
    """Return the machine without dead states, and with equivalent states merged.

    A weak machine comes out minimal. In a component whose cycles all accept, every move becomes marked,
    unless `keeps_marks` says that the places of the marks matter.
    """
    cycles = Cycles(machine)
    live = reaching([arc[:2] for arc in cycles.arcs], cycles.states_in(cycles.accepting))
    if 0 not in live:
        return Machine([DEAD], [False])
    arcs = [arc[:2] for arc in cycles.arcs if arc[1] in live]
    marks = _forced_marks(
        cycles, arcs, cycles.accepting if keeps_marks else cycles.accepting & cycles.rejecting
    )
    states = sorted(live)
    number = {state: place for place, state in enumerate(states)}

    def kept(move: int) -> int:
        target = move >> 1
        return 2 * number[target] + marks.get(cycles.component[target], move & 1) if target in live else DEAD

    moves = [mapped(kept, machine.moves[state]) for state in states]

    def behaviour(state: int, kinds: list[int]) -> Tree:
        return mapped(lambda move: move if move == DEAD else 2 * kinds[move >> 1] + (move & 1), moves[state])

    kinds = alike(len(states), ((number[source], number[target]) for source, target in arcs), behaviour)
    examples = {kind: state for state, kind in enumerate(kinds)}
    paid = {kind for state, kind in zip(states, kinds, strict=True) if not machine.owes[state]}
    return Machine(
        [behaviour(state, kinds) for state in examples.values()], [kind not in paid for kind in examples]
    )


def _forced_marks(cycles: Cycles, arcs: list[tuple[int, int]], mixed: set[int]) -> dict[int, int]:
    """Choose one mark for all moves into a component, for the components whose marks may be changed.

    The components in `mixed` keep their marks. A component that a run passes only once may have either mark.
    Choosing it by how often acceptance can still alternate gives equal marks to equal languages (Löding,
    2001).
    """
    below: dict[int, set[int]] = collections.defaultdict(set)
    for source, target in arcs:
        below[cycles.component[source]] |= {cycles.component[target]} - {cycles.component[source]}
    ranks: dict[int, int] = {}
    marks, unranked = {}, set(mixed)
    for component in graphlib.TopologicalSorter(below).static_order():
        if component not in mixed and (component in cycles.accepting or component in cycles.rejecting):
            marks[component] = int(component in cycles.accepting)
        if component in mixed or not unranked.isdisjoint(below[component]):
            unranked.add(component)
        else:
            rank = max((ranks[other] for other in below[component]), default=0)
            ranks[component] = rank + (marks.setdefault(component, rank % 2) != rank % 2)
    return marks
