"""Policy evaluation: the risk and the expected steps of a policy, to the precision of a float.

The strongly connected components are solved one at a time, each after those that it leads to.
"""

import numpy as np

from rhltl_gym.jit.compiling import hot, kernel, unsigned
from rhltl_gym.solvers.mdp.components import Components, strong_components
from rhltl_gym.solvers.mdp.elimination import Band, eliminate, substitute
from rhltl_gym.solvers.mdp.large_chains import solve_chain
from rhltl_gym.solvers.mdp.model import Mdp

RISK, STEPS = 0, 1  # the columns of a table of values
NO_CHOICE = -1
NEGLIGIBLE_RISK = 1e-20

_SMALL = 48  # A component with at most this many nodes is solved directly by elimination.
_SWEEPS, _SETTLED = 40, 2e-15


def evaluate(mdp: Mdp, policy: np.ndarray, values: np.ndarray) -> int:
    """Fill in `values` for the nodes that have a choice in `policy`, given the values of the other targets.

    Returns the number of nodes that needed a sparse solver.
    """
    begin = mdp.first_outcome[policy]
    end = np.where(policy == NO_CHOICE, begin, mdp.first_outcome[policy + 1])
    components = strong_components(begin, end, mdp.targets)
    scratch, places = Band.zeros(_SMALL, _SMALL), np.full(mdp.num_targets, -1, np.int32)
    done = hard_nodes = 0
    count = len(components.bounds) - 1
    while (done := _solve_easy(mdp, policy, values, components, scratch, places, done)) < count:
        members = components.members[components.bounds[done] : components.bounds[done + 1]]
        values[members] = solve_chain(*_equations(mdp, policy, values, members, places))
        # The solver's error is small only relative to the largest value. Sweeps make the error small relative
        # to each value.
        _settles(mdp, policy, values, members)
        done, hard_nodes = done + 1, hard_nodes + len(members)
    return hard_nodes


@hot
def _update(mdp: Mdp, choice: int, values: np.ndarray, node: int) -> bool:
    """Solve one node's equation, and return whether the node's values have converged."""
    risk, steps, leaving = 0.0, 1.0, 0.0
    for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
        target, chance = mdp.targets[unsigned(outcome)], mdp.chances[unsigned(outcome)]
        if target != node:
            risk += chance * values[unsigned(target), RISK]
            steps += chance * values[unsigned(target), STEPS]
            leaving += chance
    risk, steps = risk / leaving, steps / leaving
    stayed = abs(risk - values[node, RISK]) <= _SETTLED * risk + NEGLIGIBLE_RISK / 100
    stayed &= abs(steps - values[node, STEPS]) <= min(_SETTLED * steps, 1e-7)
    values[node, RISK], values[node, STEPS] = risk, steps
    # The error can be as large as the last change times the expected steps. So a small change proves nothing
    # when the steps are many.
    return stayed and steps < 1e5


@hot
def _settles(mdp: Mdp, policy: np.ndarray, values: np.ndarray, members: np.ndarray) -> bool:
    """Run Gauss-Seidel sweeps over one component, and return whether its values converged."""
    for sweep in range(_SWEEPS):
        stayed, moved, total = True, 0.0, 0.0
        for node in members:
            before = values[node, STEPS]
            stayed &= _update(mdp, policy[node], values, node)
            moved, total = moved + abs(values[node, STEPS] - before), total + values[node, STEPS]
        # At this pace the values would not converge within the allowed sweeps.
        if stayed or moved > total * 0.5**sweep:
            return stayed
    return False


@hot
def _solve_small(
    mdp: Mdp, policy: np.ndarray, values: np.ndarray, members: np.ndarray, band: Band, places: np.ndarray
) -> None:
    """Solve one component by elimination, into `values`. `places` is scratch space, left full of -1."""
    size = len(members)
    for row in range(size):
        places[members[row]] = row
    for row in range(size):
        chances, choice = band.chances[row, band.reach - row :], policy[members[row]]
        chances[:size] = 0
        band.exits[row], band.totals[row, RISK], band.totals[row, STEPS] = 0, 0, 1
        for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
            target, chance = mdp.targets[outcome], mdp.chances[outcome]
            if places[target] >= 0:
                chances[places[target]] += chance
            else:
                band.exits[row] += chance
                band.totals[row, RISK] += chance * values[target, RISK]
                band.totals[row, STEPS] += chance * values[target, STEPS]
    eliminate(band, size, 0, size)
    substitute(band, size)
    for row in range(size):
        places[members[row]] = -1
        values[members[row], RISK], values[members[row], STEPS] = (
            band.totals[row, RISK],
            band.totals[row, STEPS],
        )


@hot
def _solve_easy(
    mdp: Mdp,
    policy: np.ndarray,
    values: np.ndarray,
    components: Components,
    band: Band,
    places: np.ndarray,
    start: int,
) -> int:
    """Solve the components from `start` on, and return the index of the first that needs a sparse solver.

    Returns the number of components if all were solved.
    """
    for component in range(start, len(components.bounds) - 1):
        members = components.members[components.bounds[component] : components.bounds[component + 1]]
        if len(members) == 1:
            _update(mdp, policy[members[0]], values, members[0])
        elif len(members) <= _SMALL:
            _solve_small(mdp, policy, values, members, band, places)
        elif not _settles(mdp, policy, values, members):
            return component
    return len(components.bounds) - 1


@kernel
def _equations(
    mdp: Mdp, policy: np.ndarray, values: np.ndarray, members: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the linear equations of the component `members`, as the arguments of `solve_chain`."""
    most = 0
    for row, node in enumerate(members):
        places[node] = row
        most += mdp.first_outcome[policy[node] + 1] - mdp.first_outcome[policy[node]]
    rows, columns, chances = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    exits, totals, count = np.zeros(len(members)), np.zeros((len(members), 2)), 0
    for row, node in enumerate(members):
        totals[row, STEPS] = 1
        for outcome in range(mdp.first_outcome[policy[node]], mdp.first_outcome[policy[node] + 1]):
            target, chance = mdp.targets[outcome], mdp.chances[outcome]
            if places[target] < 0:
                exits[row] += chance
                totals[row, RISK] += chance * values[target, RISK]
                totals[row, STEPS] += chance * values[target, STEPS]
            elif target != node:
                rows[count], columns[count], chances[count] = row, places[target], chance
                count += 1
    for node in members:
        places[node] = -1
    return rows[:count], columns[:count], chances[:count], exits, totals
