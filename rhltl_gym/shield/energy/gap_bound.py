"""The longest gap that any run under the shield can have."""

import numpy as np

from rhltl_gym.jit.compiling import kernel
from rhltl_gym.shield.energy.constraints import FREE, beyond, either, is_empty
from rhltl_gym.shield.energy.steps_to_zero import LONGEST, measure_steps
from rhltl_gym.shield.energy.tracking import PAIR, Rules, constraint_of, follow
from rhltl_gym.task.task import Task


def longest_gap(task: Task, rules: Rules) -> int:
    """Return the most steps that a shielded run can take to its first zero, or between two zeros.

    Only zeros that the shield lets a run reach count, which may be fewer than the product reaches.
    """
    longest = measure_steps(task, rules.plans, task.levels == 0, LONGEST).when_free
    unlimited = int(longest[_gap_starts(task, rules._replace(max_gap=0))].max())
    return _longest_within_deadline(task, rules) if 0 < rules.max_gap < unlimited else unlimited


def _free_pairs(states: np.ndarray) -> np.ndarray:
    pairs = np.zeros(len(states), PAIR)
    pairs["state"], pairs["below"] = states, FREE
    return pairs


def _gap_starts(task: Task, rules: Rules) -> np.ndarray:
    """Mark the product states at which a gap can begin: those that a run reaches with no constraint."""
    reached, queued = np.zeros(len(task.levels), PAIR), np.zeros(len(task.levels), bool)
    frontier = reached[task.initial] = _free_pairs(task.initial)
    while len(frontier):
        frontier = reached[_spread(rules, frontier, reached, queued)]
    return reached["below"] == FREE


def _longest_within_deadline(task: Task, rules: Rules) -> int:
    """Return the longest gap under `max_gap`, by following all runs one step at a time.

    The search begins at the initial states, and again at each zero that it finds.
    """
    reached, queued = np.zeros(len(task.levels), PAIR), np.zeros(len(task.levels), bool)
    started = np.zeros(len(task.levels), bool)
    starts, longest = rules.initial_pairs, 0
    while len(starts) and longest < rules.max_gap:
        started[starts] = True
        frontier = _free_pairs(starts)
        found = []
        age = 0
        while len(frontier):
            age += 1
            states = _spread(rules, frontier, reached, queued)
            is_zero = task.levels[states] == 0
            frontier = reached[states[~is_zero]]
            reached[states] = 0
            longest = max(longest, age) if is_zero.any() else longest
            found.append(states[is_zero & ~started[states]])
        starts = np.unique(np.concatenate(found))
    return longest


@kernel
def _spread(rules: Rules, frontier: np.ndarray, reached: np.ndarray, queued: np.ndarray) -> np.ndarray:
    """Merge the successors of the frontier's pairs into `reached`, and return the states that changed."""
    gained = []
    for pair in frontier:
        for edge in range(rules.edges.offsets[pair.state], rules.edges.offsets[pair.state + 1]):
            first = rules.edges.targets[edge]
            after, age, _ = follow(rules, constraint_of(pair), pair.age, first)
            known = reached[first]
            if not is_empty(beyond(after, constraint_of(known))):
                known.below, known.zero_at = either(after, constraint_of(known))
                known.state, known.age = first, age
                if not queued[first]:
                    queued[first] = True
                    gained.append(first)
    for state in gained:
        queued[state] = False
    return np.array(gained, np.int64)
