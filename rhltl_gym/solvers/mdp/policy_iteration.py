"""Policy iteration for the least expected cost, where each step has a price and so has a violation."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.base.errors import LimitError
from rhltl_gym.jit.compiling import hot, kernel, unsigned
from rhltl_gym.solvers.mdp.evaluation import NEGLIGIBLE_RISK, NO_CHOICE, RISK, STEPS, evaluate
from rhltl_gym.solvers.mdp.graphs import UNREACHED, Backward, distances_to
from rhltl_gym.solvers.mdp.model import Mdp

TIE = 1e-12  # Values with a smaller relative difference than this count as equal.

_SWEEPS = 4  # This many sweeps normally run between two evaluations.
# More sweeps are worthwhile after a slow evaluation.
_SLOW_SWEEPS = 200  # the most sweeps, reached if every node needed a sparse solver
_QUIET_SWEEPS = 12  # the most consecutive sweeps that change no choice
_HELD_SWEEPS = 3  # the sweeps with a fixed policy that follow each improving sweep
_CHEAP_STEPS = 1e6  # Steps count as cheap if a violation costs at least this many of them.
_MOST_ITERATIONS = 5000


class Solution(NamedTuple):
    policy: np.ndarray  # [node]: a choice, or NO_CHOICE where the values are given
    values: np.ndarray  # [target, 2]: the risk and the expected steps under the policy
    hard_nodes: int = 0  # This many nodes needed a sparse solver, which costs as much as a hundred sweeps.


class WaitTooLongError(LimitError):
    """A policy takes so many steps that its values can't be trusted."""


def imprecise(fix: str = "Make the rare outcomes that they wait for likelier, in the model.") -> LimitError:
    """Return the error to raise when expected waits are too long to compute, ending in the advice `fix`."""
    return WaitTooLongError(
        "The best moves here wait so long for lucky outcomes that rounding would hide a step of the wait. "
        + fix
    )


def first_solution(mdp: Mdp, backward: Backward, enabled: np.ndarray, risks: np.ndarray) -> Solution:
    """Return a starting policy under which every round ends, with its risks and expected steps.

    A target with no enabled choice ends the round, and has the risk given in `risks`. model.py defines
    *round*, *target* and *choice*.
    """
    is_end = np.ones(mdp.num_targets, bool)
    is_end[: mdp.num_nodes] = ~np.logical_or.reduceat(enabled, mdp.first_choice[:-1])
    distances = distances_to(backward, enabled, is_end & (risks < 1))
    doomed = distances == UNREACHED
    distances[doomed] = distances.max() + 1 + distances_to(backward, enabled, is_end | ~doomed)[doomed]
    policy = np.full(mdp.num_nodes, NO_CHOICE, np.int32)
    _head_for_the_end(mdp, enabled, distances, policy)
    if (policy[~is_end[: mdp.num_nodes]] == NO_CHOICE).any():
        raise imprecise()
    values = np.zeros((mdp.num_targets, 2))
    values[is_end, RISK] = risks[is_end]
    return Solution(policy, values, evaluate(mdp, policy, values))


def optimise(mdp: Mdp, enabled: np.ndarray, start: Solution, per_step: float, per_risk: float) -> Solution:
    """Improve `start` by policy iteration, to minimise per_step * steps + per_risk * risk.

    If `per_step` is 0, the caller must ensure that no policy can circle for ever.
    """
    policy, values, hard_nodes = start.policy.copy(), start.values.copy(), start.hard_nodes
    nodes = np.flatnonzero(policy != NO_CHOICE).astype(np.int32)
    for iteration in range(_MOST_ITERATIONS):
        costs = per_risk * values[:, RISK]
        if per_step:
            costs += per_step * values[:, STEPS]
        if not np.isfinite(costs).all():
            break
        if not _improve(mdp, enabled, per_step, nodes, policy, costs):
            return Solution(policy, values, hard_nodes)
        # A node whose every outcome ends the round has nothing to learn from later sweeps.
        if iteration == 0:
            nodes = nodes[_go_on(mdp, enabled, nodes, policy)]
        # Where steps are cheap relative to risk, the best moves wait for rare outcomes, and the values of
        # such waits converge too slowly for extra sweeps to help.
        slow_sweeps = min(_SLOW_SWEEPS * hard_nodes // max(len(nodes), 1), _SLOW_SWEEPS)
        sweeps_pay = slow_sweeps >= _SWEEPS and per_step * _CHEAP_STEPS > per_risk
        quiet, most_quiet = 0, _QUIET_SWEEPS if sweeps_pay else 1
        for _ in range(slow_sweeps if sweeps_pay else _SWEEPS - 1):
            quiet = 0 if _improve(mdp, enabled, per_step, nodes, policy, costs) else quiet + 1
            if quiet == most_quiet:
                break
            if sweeps_pay:
                _hold(mdp, per_step, nodes, policy, costs, _HELD_SWEEPS)
        hard_nodes = evaluate(mdp, policy, values)
    raise imprecise()


@hot
def _head_for_the_end(mdp: Mdp, enabled: np.ndarray, distances: np.ndarray, policy: np.ndarray) -> None:
    """Give each node the enabled choice that is likeliest to lower its entry in `distances`."""
    for node in range(len(policy)):
        best = 0.0
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            nearer = 0.0
            for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
                nearer += mdp.chances[outcome] * (distances[mdp.targets[outcome]] < distances[node])
            if enabled[choice] and nearer > best:
                best, policy[node] = nearer, choice


@kernel
def _go_on(mdp: Mdp, enabled: np.ndarray, nodes: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """Return, for each of `nodes`, whether an enabled choice can lead to a node with a choice in `policy`."""
    go_on = np.zeros(len(nodes), np.bool_)
    for place, node in enumerate(nodes):
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            for target in mdp.targets[mdp.first_outcome[choice] : mdp.first_outcome[choice + 1]]:
                go_on[place] |= enabled[choice] and target < len(policy) and policy[target] != NO_CHOICE
            if go_on[place]:
                break
    return go_on


@hot
def _cost(mdp: Mdp, choice: int, per_step: float, costs: np.ndarray, node: int) -> float:
    """Return the expected cost from `node` if `choice` is repeated until the run leaves the node."""
    total, leaving = per_step, 0.0
    for outcome in range(mdp.first_outcome[unsigned(choice)], mdp.first_outcome[unsigned(choice + 1)]):
        target, chance = mdp.targets[unsigned(outcome)], mdp.chances[unsigned(outcome)]
        if target != node:
            total += chance * costs[unsigned(target)]
            leaving += chance
    return total / leaving if leaving > 0 else np.inf


@hot
def _hold(
    mdp: Mdp, per_step: float, nodes: np.ndarray, policy: np.ndarray, costs: np.ndarray, sweeps: int
) -> None:
    """Update `costs` by sweeps with a fixed policy, which spread gains far more cheaply than `_improve`."""
    for _ in range(sweeps):
        for node in nodes:
            costs[unsigned(node)] = _cost(mdp, policy[unsigned(node)], per_step, costs, node)


@hot
def _improve(
    mdp: Mdp, enabled: np.ndarray, per_step: float, nodes: np.ndarray, policy: np.ndarray, costs: np.ndarray
) -> int:
    """Improve `policy` and `costs` by one Gauss-Seidel sweep, and return how many choices changed."""
    changes = 0
    for node in nodes:
        held = policy[node]
        best = _cost(mdp, held, per_step, costs, node)
        to_beat = best * (1 - TIE) - NEGLIGIBLE_RISK
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            if enabled[unsigned(choice)] and choice != held:
                cost = _cost(mdp, choice, per_step, costs, node)
                if cost < to_beat:
                    best = to_beat = cost
                    policy[node] = choice
        costs[node] = best
        changes += policy[node] != held
    return changes
