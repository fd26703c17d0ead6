"""The longest that a run can stay away from a set of states, on a deterministic system.

More spare steps allow more moves, so it is enough to know the most spare steps that a run can have at each
node. After k iterations of the last loop, that maximum is over the runs whose last k steps avoided the set.
"""

import math

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.shield.budget.accounts import Rules


def longest_wait(rules: Rules, awaited: np.ndarray) -> float:
    """Return the most steps to a node marked in `awaited`, from the start or from such a node."""
    steps, costs = rules.nodes[0]["steps"], rules.costs[0]
    owners = np.repeat(np.arange(len(steps)), np.diff(rules.first_choice))
    safe = np.flatnonzero((costs["risk"] == 0) & (rules.nodes[0]["fallback"] >= 0)[owners])
    safe = safe[np.lexsort((costs["steps"][safe], rules.actions[safe], owners[safe]))]
    taken = safe[(np.diff(owners[safe], prepend=-1) != 0) | (np.diff(rules.actions[safe], prepend=-1) != 0)]
    what = f"The longest wait on {len(steps):,} product states"
    limits.require_operations(
        what, 50 * (len(taken) + 2000) * rules.mean_gap, "Use a smaller task or deadline"
    )
    sources, targets, prices = owners[taken], rules.targets[rules.first_outcome[taken]], costs["steps"][taken]
    is_visit, arrivals = targets >= len(steps), rules.arrivals[targets]

    def after_a_step(spare: np.ndarray) -> np.ndarray:
        left, following = spare[sources] - prices, np.full(len(spare), -1.0)
        fits = (left >= 0) & (spare[sources] >= 0)
        np.maximum.at(
            following, arrivals[fits], np.where(is_visit, rules.mean_gap - steps[arrivals], left)[fits]
        )
        return following

    spare = np.full(len(steps), -1.0)
    spare[rules.initial_node] = rules.mean_gap - steps[rules.initial_node]
    while ((following := after_a_step(spare)) > spare).any():
        spare = np.maximum(spare, following)
    wait = 0
    while (spare >= 0).any():
        following = np.where(awaited, -1.0, after_a_step(spare))
        if np.array_equal(following, spare):
            return math.inf
        spare, wait = following, wait + 1
    return wait
