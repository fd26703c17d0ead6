"""Lower bounds on the least risks of an MDP in which no policy can circle for ever.

In such an MDP, risks that no choice can lower are at most the least risks.

The bounds come from solving the model with a *leak*: a tiny probability of success at each step. A step then
gains more from the leak than rounding can hide. But on a *plateau*, where a run can stay almost for ever at
almost no risk, waiting for the leak would bring the bound down to 0. So each plateau is first merged into one
node. Any such merging is sound: a choice that stays inside gains exactly nothing, and every other choice is
checked.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.solvers.mdp.evaluation import RISK, STEPS, evaluate
from rhltl_gym.solvers.mdp.graphs import leaders_of
from rhltl_gym.solvers.mdp.merging import merge, numbered
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import Solution

_MOST_ITERATIONS = 60
# A policy that takes this many times the most steps of the previous policy is waiting for the leak.
_WAITING = 10
_FLAT_IN_LEAKS = 50  # A difference in risk of more than this many leaks costs more than waiting gains.


class Gains:
    """Measures how much each choice lowers its node's risk, if repeated until the run leaves the node."""

    def __init__(self, mdp: Mdp) -> None:
        self.mdp, self.owners = mdp, np.repeat(np.arange(mdp.num_nodes), np.diff(mdp.first_choice))
        self._sources = np.repeat(self.owners, np.diff(mdp.first_outcome))
        self.leaving = self._means(mdp.targets != self._sources)

    def _means(self, of_outcomes: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.mdp.chances * of_outcomes, self.mdp.first_outcome[:-1])

    def over(self, risks: np.ndarray) -> np.ndarray:
        """Return the gain of each choice, given the risk of each target."""
        return self._means(risks[self._sources] - risks[self.mdp.targets]) / self.leaving

    def keeps(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Return, for each choice, whether all its outcomes have its node's value, within `tolerance`."""
        is_kept = np.abs(values[self._sources] - values[self.mdp.targets]) <= tolerance
        return np.logical_and.reduceat(is_kept, self.mdp.first_outcome[:-1])


class _Merged(NamedTuple):
    gains: Gains
    leaking: Mdp
    solution: Solution
    merged_of: np.ndarray  # for each target before merging, its number afterwards


def lower_bounds(gains: Gains, solution: Solution, negligible: float, flat: float, leak: float) -> np.ndarray:
    """Return a lower bound on the least risk of each target, or all zeros if no bounds are found.

    Risks up to `negligible` count as 0. Moves that change the risk by at most `flat` form a plateau.
    """
    risks = solution.values[:, RISK]
    leaders = leaders_of(gains.mdp, gains.keeps(risks, flat) & (risks[gains.owners] > negligible))
    gains, leaking, solution, merged_of = _merged(gains, solution, leaders, risks <= negligible, leak)
    policy = solution.policy
    for _ in range(_MOST_ITERATIONS):
        values = solution.values.copy()
        evaluate(leaking, policy, values)
        risks = values[:, RISK]
        if values[:, STEPS].max() > _WAITING * solution.values[:, STEPS].max():
            # The policy has found a plateau that the first risks were too imprecise to show.
            is_held = np.arange(len(gains.owners)) == policy[gains.owners]
            is_flat = gains.keeps(solution.values[:, RISK], flat)
            leaders = leaders_of(gains.mdp, is_flat | (is_held & gains.keeps(risks, _FLAT_IN_LEAKS * leak)))
            if (leaders != (targets := np.arange(len(risks)))).any():
                gains, leaking, solution, now = _merged(
                    gains, solution, leaders, targets == len(policy), leak
                )
                policy, merged_of = solution.policy, now[merged_of]
                continue
        gain, owners = gains.over(risks), gains.owners
        if (gain <= 0).all():
            return risks[merged_of]
        is_best = gain == np.maximum.reduceat(gain, leaking.first_choice[:-1])[owners]
        better = np.flatnonzero(is_best & (gain > gain[policy[owners]] + leak / 4 * risks[owners]))
        if len(better) == 0:
            break
        solution, policy = Solution(policy, values), policy.copy()
        policy[owners[better]] = better
    return np.zeros(len(merged_of))


def _merged(
    gains: Gains, solution: Solution, leaders: np.ndarray, is_safe: np.ndarray, leak: float
) -> _Merged:
    """Merge the nodes that share a leader, count the `is_safe` targets as success, and add the leak."""
    is_open = ~is_safe & (np.arange(len(leaders)) < gains.mdp.num_nodes)
    merged_of = numbered(leaders, is_open, is_safe)
    leaves = is_open[gains.owners] & ~gains.keeps(merged_of, 0)
    mdp, choices = merge(gains.mdp, merged_of, np.flatnonzero(leaves), gains.owners)

    # A merged node takes the policy's choice at the exit that has the fewest expected steps to go.
    members = gains.owners[choices]
    steps = np.where(solution.policy[members] == choices, solution.values[members, STEPS], np.inf)
    policy = np.lexsort((steps, merged_of[members]))[mdp.first_choice[:-1]].astype(np.int32)
    values = np.vstack([solution.values[members[policy]], (0, 0), (1, 0)])

    gains, ends = Gains(mdp), mdp.first_outcome[1:]
    leaking = mdp._replace(
        first_outcome=mdp.first_outcome + np.arange(len(ends) + 1, dtype=np.int32),
        targets=np.insert(mdp.targets, ends, mdp.num_nodes),
        chances=np.insert(mdp.chances, ends, leak * gains.leaving),
    )
    return _Merged(gains, leaking, Solution(policy, values), merged_of)
