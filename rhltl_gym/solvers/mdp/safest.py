"""The policy of least risk, with a proof that no gain is hidden in rounding.

A gain too small for a float to show can add up to any size, on a cycle that is rarely left. So where such a
choice lies on a cycle, the model is solved again with a *leak*: a tiny chance of success at each step. A step
then gains more from the leak than rounding can hide, so the result is a lower bound on the true least risk.
Where that bound is not close, the leak must be smaller, which takes more digits than a float has.
"""

import numpy as np

from rhltl_gym.solvers.mdp.evaluation import NO_CHOICE, RISK, STEPS, evaluate
from rhltl_gym.solvers.mdp.graphs import leaders_of, reverse
from rhltl_gym.solvers.mdp.many_digits import better_choices
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import Solution, first_solution, imprecise, optimise

ACCURACY = 1e-9  # of a least risk

_CLOSE, _NO_GAIN = ACCURACY / 5, ACCURACY / 100
_LEAKS, _MOST_ITERATIONS = (2e-14, 1e-12), 30
_FEW = 30  # nodes, for which decimals are as quick as a bound in floats
_LONGEST = 1e300  # mean steps, beyond which the chance of ending underflows


def safest_solution(mdp: Mdp) -> Solution:
    """The last two targets are success and failure. No policy may be able to circle for ever."""
    enabled = np.ones(mdp.first_choice[-1], bool)
    solution = first_solution(mdp, reverse(mdp), enabled, 1.0 * (np.arange(mdp.num_targets) > mdp.num_nodes))
    for _ in range(_MOST_ITERATIONS):
        policy, values, _ = solution = optimise(mdp, enabled, solution, per_step=0.0, per_risk=1.0)
        if not values[:, STEPS].max() < _LONGEST:
            break
        is_best = True
        for nodes in _doubtful_cycles(mdp, solution):
            if choices := better_choices(mdp, nodes.tolist(), policy, values[:, RISK], _NO_GAIN):
                policy[nodes], is_best = choices, False
        if is_best:
            return solution
        solution = Solution(policy, values, evaluate(mdp, policy, values))
    raise imprecise()


class _Gains:
    """How much each choice lowers the risk of its node, if it is repeated until it leaves."""

    def __init__(self, mdp: Mdp) -> None:
        self._mdp, self.owners = mdp, np.repeat(np.arange(mdp.num_nodes), np.diff(mdp.first_choice))
        self._sources = np.repeat(self.owners, np.diff(mdp.first_outcome))
        self.leaving = self._means(mdp.targets != self._sources)

    def _means(self, of_outcomes: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self._mdp.chances * of_outcomes, self._mdp.first_outcome[:-1])

    def over(self, risks: np.ndarray) -> np.ndarray:
        return self._means(risks[self._sources] - risks[self._mdp.targets]) / self.leaving


def _doubtful_cycles(mdp: Mdp, solution: Solution) -> list[np.ndarray]:
    """The sets of nodes among which a run can circle by choices that may be better than the policy's."""
    gains, risks = _Gains(mdp), solution.values[:, RISK]
    is_tied = (gains.over(risks) > -ACCURACY) & (risks[gains.owners] > _NO_GAIN)
    leaders = leaders_of(mdp, is_tied)
    is_tied[solution.policy] = False
    is_doubtful = np.isin(leaders, leaders[gains.owners[is_tied]]) & (np.bincount(leaders)[leaders] > 1)
    if np.count_nonzero(is_doubtful) > _FEW:
        is_doubtful &= risks - _lower_bounds(mdp, gains, solution) > _CLOSE
    nodes = np.flatnonzero(is_doubtful)
    nodes = nodes[np.argsort(leaders[nodes], kind="stable")]
    return np.split(nodes, np.flatnonzero(np.diff(leaders[nodes])) + 1) if len(nodes) else []


def _lower_bounds(mdp: Mdp, gains: _Gains, solution: Solution) -> np.ndarray:
    """Risks that no choice lowers, which are at most the least ones."""
    ends, owners = mdp.first_outcome[1:], gains.owners
    policy, values = solution.policy.copy(), solution.values.copy()
    risks = values[:, RISK]
    safe = np.flatnonzero(risks[: mdp.num_nodes] <= _NO_GAIN)
    policy[safe], values[safe] = NO_CHOICE, 0
    for leak in _LEAKS:
        leaking = mdp._replace(
            first_outcome=mdp.first_outcome + np.arange(len(ends) + 1, dtype=np.int32),
            targets=np.insert(mdp.targets, ends, mdp.num_nodes),
            chances=np.insert(mdp.chances, ends, leak * gains.leaving),
        )
        for _ in range(_MOST_ITERATIONS):
            evaluate(leaking, policy, values)
            gain = gains.over(risks)
            if (gain <= 0).all():
                return risks
            is_best = gain == np.maximum.reduceat(gain, mdp.first_choice[:-1])[owners]
            better = np.flatnonzero(is_best & (gain > gain[policy[owners]] + leak / 4 * risks[owners]))
            if len(better := better[policy[owners[better]] != NO_CHOICE]) == 0:
                break
            policy[owners[better]] = better
    return np.zeros_like(risks)
