"""The rounds of a task, as a Markov decision process (MDP) stored in arrays.

A *round* lasts until the next accepting visit or a violation. A *node* is a product state that a run can
reach, and from which some path satisfies the formula. A *choice* is an action together with the automaton's
move. A choice's outcomes lead to *targets*. The targets are the nodes, followed by the ends of a round: one
for arriving at each accepting node, and a last one for a violation.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.jit.compiling import kernel
from rhltl_gym.solvers.product import Reading
from rhltl_gym.worlds.finite.outcomes import Outcomes

# These are the peak memory use of a solve, as measured on large maps.
_BYTES_PER_OUTCOME, _BYTES_PER_CHOICE = 36, 60


class Mdp(NamedTuple):
    """An MDP in compressed sparse rows.

    Node p has the choices from first_choice[p] up to first_choice[p + 1]. Choice c has the outcomes from
    first_outcome[c] up to first_outcome[c + 1], which index `targets` and `chances`.
    """

    first_choice: np.ndarray
    first_outcome: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    num_targets: int

    @classmethod
    def empty(cls, num_nodes: int, num_choices: int, num_outcomes: int, num_targets: int) -> "Mdp":
        offsets = np.zeros(num_nodes + 1, np.int32), np.zeros(num_choices + 1, np.int32)
        return cls(*offsets, np.empty(num_outcomes, np.int32), np.empty(num_outcomes), num_targets)

    @property
    def num_nodes(self) -> int:
        return len(self.first_choice) - 1

    def choices_of(self, marked: np.ndarray) -> np.ndarray:
        """Return, for each choice, whether its node is marked."""
        return np.repeat(marked[: self.num_nodes], np.diff(self.first_choice))


class Rounds(NamedTuple):
    """The MDP of a task's rounds, with the tables that relate it to the product.

    A node's choices are in action order, and a choice's outcomes are in the same order as in the system.
    """

    mdp: Mdp
    actions: np.ndarray  # [choice]
    product_states: np.ndarray  # [node]
    node_of: np.ndarray  # [target]: the node from which a run goes on; a violation keeps its own number
    starts: np.ndarray

    @property
    def visits(self) -> np.ndarray:
        """The accepting nodes."""
        return self.node_of[self.mdp.num_nodes : -1]

    def without_ends(self) -> Mdp:
        """Return the MDP in which a visit leads to its accepting node instead of ending the round."""
        return self.mdp._replace(targets=self.node_of[self.mdp.targets])


def build_rounds(
    outcomes: Outcomes,
    reading: Reading,
    product_states: np.ndarray,
    accepting: np.ndarray,
    starts: np.ndarray,
) -> Rounds:
    """Build the MDP whose nodes are `product_states`, listed in the order in which solvers should sweep."""
    size, num_states = len(product_states), len(reading.letter_of)
    num_actions = (len(outcomes.offsets) - 1) // num_states
    states, automaton_states = np.divmod(product_states, reading.width)
    branching = np.diff(reading.offsets)[reading.letter_of[states] * reading.width + automaton_states]
    counts = np.diff(outcomes.offsets).reshape(num_states, num_actions)
    num_choices = int(branching @ np.count_nonzero(counts, axis=1)[states])
    num_outcomes = int(branching @ counts.sum(axis=1)[states])
    _require_room(size, num_choices, num_outcomes)

    visits = np.flatnonzero(accepting[product_states])
    violation = size + len(visits)
    target_of = np.full(len(accepting), violation, np.int32)
    target_of[product_states] = np.arange(size)
    start_nodes = target_of[starts]
    target_of[product_states[visits]] = np.arange(size, violation)
    mdp, actions = Mdp.empty(size, num_choices, num_outcomes, violation + 1), np.empty(num_choices, np.int16)
    _fill(outcomes, reading, product_states, target_of, mdp, actions)
    node_of = np.concatenate([np.arange(size), visits, [violation]]).astype(np.int32)
    return Rounds(mdp, actions, product_states, node_of, start_nodes)


def _require_room(size: int, num_choices: int, num_outcomes: int) -> None:
    what = f"Solving {size:,} product states, whose moves have {num_outcomes:,} outcomes,"
    fix = "Use a smaller map or a simpler formula"
    limits.require_operations(what, limits.PASSES * num_outcomes, fix)
    limits.require_memory(what, _BYTES_PER_OUTCOME * num_outcomes + _BYTES_PER_CHOICE * num_choices, fix)
    if num_outcomes > limits.MAX_INDEX:
        raise LimitError(f"{what} would need more than {limits.MAX_INDEX:,} outcomes. {fix}.")


@kernel
def _fill(
    outcomes: Outcomes,
    reading: Reading,
    product_states: np.ndarray,
    target_of: np.ndarray,
    mdp: Mdp,
    actions: np.ndarray,
) -> None:
    num_actions = (len(outcomes.offsets) - 1) // len(reading.letter_of)
    choice = count = 0
    for node, product_state in enumerate(product_states):
        state, automaton_state = divmod(product_state, reading.width)
        row = reading.letter_of[state] * reading.width + automaton_state
        for action in range(num_actions):
            move = state * num_actions + action
            if outcomes.offsets[move] == outcomes.offsets[move + 1]:
                continue
            for option in range(reading.offsets[row], reading.offsets[row + 1]):
                for outcome in range(outcomes.offsets[move], outcomes.offsets[move + 1]):
                    arrival = outcomes.targets[outcome] * reading.width + reading.targets[option]
                    mdp.targets[count], mdp.chances[count] = target_of[arrival], outcomes.chances[outcome]
                    count += 1
                actions[choice] = action
                choice += 1
                mdp.first_outcome[choice] = count
        mdp.first_choice[node + 1] = choice
