"""The product of a system and an automaton, as a sparse graph.

The product state (state q, automaton state s) has the number q * automaton.num_states + s.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import hot
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.syntax.advice import unknown_name
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

# These are the peak memory use while the energy is computed, as measured on large maps.
_BYTES_PER_EDGE = 40
_BYTES_PER_STATE = 80


class Edges(NamedTuple):
    """The edges out of product state p are those from offsets[p] up to offsets[p + 1], in action order."""

    offsets: np.ndarray
    targets: np.ndarray
    actions: np.ndarray


class Reading(NamedTuple):
    """The automaton's transition table, with the letter that it reads in each state of the system.

    Product state (q, s) has the row r = letter_of[q] * width + s, and may go on to the automaton states
    targets[offsets[r]:offsets[r + 1]].
    """

    letter_of: np.ndarray
    offsets: np.ndarray
    targets: np.ndarray
    width: int


def require_labels(system: TransitionSystem, automaton: Automaton) -> None:
    """Raise an error if the automaton uses a proposition that is not a label of the system.

    A misspelt name would be false everywhere, and so guard nothing.
    """
    for name in automaton.propositions:
        if name not in system.labels:
            raise unknown_name(name, system.labels).reworded(place="In the automaton, ")


class Product(OwnsArrays):
    """The product of a system and an automaton, in which a move reads the labels of the state being left.

    With random moves, the edges are those of `system.support`.
    """

    def __init__(self, system: TransitionSystem, automaton: Automaton) -> None:
        require_labels(system, automaton)
        self.system = system = system.support
        self.width = automaton.num_states
        self.size = system.num_states * self.width
        self._require_room(0)

        # Labels that the automaton never reads must not multiply the work.
        read = frozenset(automaton.propositions)
        numbers: dict[frozenset[str], int] = {}
        merged = [numbers.setdefault(letter & read, len(numbers)) for letter in system.labelling.letters]
        self._letter_of = np.array(merged, np.int32)[system.labelling.letter_of]
        moves = {
            (number * self.width + edge.source, edge.target)
            for letter, number in numbers.items()
            for edge in automaton.edges
            if edge.accepts(letter)
        }
        rows, targets = np.array(sorted(moves), np.int64).reshape(-1, 2).T
        branching = np.bincount(rows, minlength=len(numbers) * self.width)
        self._offsets = np.concatenate([[0], np.cumsum(branching)])
        self._targets = targets.astype(np.int32)

        self.deterministic = len(automaton.initial) <= 1 and bool(branching.max() <= 1)
        self.initial = system.initial * self.width + np.array(automaton.initial, np.int64)
        self.accepting = np.tile([s in automaton.accepting for s in range(self.width)], system.num_states)
        per_action = branching.reshape(-1, self.width).sum(axis=1)[self._letter_of]
        self.num_edges = int(per_action @ np.count_nonzero(system.successors >= 0, axis=1))
        self._require_room(self.num_edges)

    def _require_room(self, num_edges: int) -> None:
        what = f"The product of {self.system.num_states:,} states and {self.width:,} automaton states"
        fix = "Use a smaller map or a simpler formula"
        limits.require_memory(what, _BYTES_PER_STATE * self.size + _BYTES_PER_EDGE * num_edges, fix)
        if max(self.size, num_edges) > limits.MAX_INDEX:
            raise LimitError(f"{what} would need more than {limits.MAX_INDEX:,} states or edges. {fix}.")

    def edges(self, among: np.ndarray | None = None) -> Edges:
        """Return all edges, or only the edges between the product states marked in `among`."""
        edges = Edges(
            np.empty(self.size + 1, np.int32),
            np.empty(self.num_edges, np.int32),
            np.empty(self.num_edges, np.int16),
        )
        among = np.ones(self.size, bool) if among is None else among
        _fill(self.system.successors, self._letter_of, self._offsets, self._targets, among, edges)
        count = edges.offsets[-1]
        return Edges(edges.offsets, edges.targets[:count], edges.actions[:count])

    @property
    def reading(self) -> Reading:
        """The automaton's transitions, in a form that kernels can take."""
        return Reading(self._letter_of, self._offsets, self._targets, self.width)

    def weights(self, edges: Edges) -> np.ndarray:
        """Return the weight of each edge, which is that of the system's move."""
        weights = np.empty(len(edges.targets))
        _fill_weights(edges, self.system.weights, weights)
        return weights


@hot
def _fill(
    successors: np.ndarray,
    letter_of: np.ndarray,
    move_offsets: np.ndarray,
    move_targets: np.ndarray,
    among: np.ndarray,
    edges: Edges,
) -> None:
    width = len(among) // len(successors)
    count = 0
    for state in range(len(successors)):
        for automaton_state in range(width):
            source = state * width + automaton_state
            edges.offsets[source] = count
            if not among[source]:
                continue
            row = letter_of[state] * width + automaton_state
            for action in range(successors.shape[1]):
                successor = successors[state, action]
                for move in range(move_offsets[row], move_offsets[row + 1]):
                    target = successor * width + move_targets[move]
                    if successor >= 0 and among[target]:
                        edges.targets[count] = target
                        edges.actions[count] = action
                        count += 1
    edges.offsets[-1] = count


@hot
def _fill_weights(edges: Edges, system_weights: np.ndarray, weights: np.ndarray) -> None:
    width = (len(edges.offsets) - 1) // len(system_weights)
    for state in range(len(system_weights)):
        for edge in range(edges.offsets[state * width], edges.offsets[(state + 1) * width]):
            weights[edge] = system_weights[state, edges.actions[edge]]
