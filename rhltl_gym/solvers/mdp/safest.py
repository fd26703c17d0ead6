"""The policy of least risk, with a proof that rounding hides no better policy.

A gain too small for a float to show can add up to any size, on a cycle that is rarely left. So where a nearly
tied choice lies on a cycle, the risks are compared with the lower bounds of `lower_bounds.py`. Where the
bounds are not close, `many_digits.py` repeats the check with a smaller leak and more digits.
"""

import contextlib

import numpy as np

from rhltl_gym.base.errors import LimitError
from rhltl_gym.solvers.mdp.evaluation import RISK, STEPS, evaluate
from rhltl_gym.solvers.mdp.graphs import leaders_of, reverse
from rhltl_gym.solvers.mdp.lower_bounds import Gains, lower_bounds
from rhltl_gym.solvers.mdp.many_digits import better_choices
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import Solution, first_solution, imprecise, optimise

ACCURACY = 1e-9  # A least risk has at most this absolute error.

_CLOSE, _NO_GAIN = ACCURACY / 5, ACCURACY / 100
# Each pair is a `flat` and a `leak` for `lower_bounds`. Long paths need a small leak, and an imprecise solve
# needs a large one.
_ATTEMPTS = ((1e-12, 2e-14), (1e-13, 4e-15), (1e-14, 1e-15), (1e-11, 1e-12))
_MOST_ITERATIONS = 30
_FEW = 30  # Up to this many nodes, solving in decimals is as fast as finding a bound in floats.
_LONGEST = 1e300  # Beyond this many expected steps, the probability of ending underflows.


def safest_solution(mdp: Mdp) -> Solution:
    """Return the policy of least risk, with its values.

    The last two targets of `mdp` must be success and failure, and no policy may be able to circle for ever.
    """
    enabled = np.ones(mdp.first_choice[-1], bool)
    is_failure = np.arange(mdp.num_targets) > mdp.num_nodes
    solution = first_solution(mdp, reverse(mdp), enabled, is_failure.astype(float))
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


def _doubtful_cycles(mdp: Mdp, solution: Solution) -> list[np.ndarray]:
    """Return the sets of nodes among which a run can circle by choices that might beat the policy's."""
    gains, risks = Gains(mdp), solution.values[:, RISK]
    is_tied = (gains.over(risks) > -ACCURACY) & (risks[gains.owners] > _NO_GAIN)
    leaders = leaders_of(mdp, is_tied)
    is_tied[solution.policy] = False
    is_doubtful = np.isin(leaders, leaders[gains.owners[is_tied]]) & (np.bincount(leaders)[leaders] > 1)
    for flat, leak in _ATTEMPTS:
        if np.count_nonzero(is_doubtful) > _FEW:
            # If the bounds hit a limit, decimals may still succeed, since they solve only the cycles.
            with contextlib.suppress(LimitError):
                is_doubtful &= risks - lower_bounds(gains, solution, _NO_GAIN, flat, leak) > _CLOSE
    nodes = np.flatnonzero(is_doubtful)
    nodes = nodes[np.argsort(leaders[nodes], kind="stable")]
    return np.split(nodes, np.flatnonzero(np.diff(leaders[nodes])) + 1) if len(nodes) else []
