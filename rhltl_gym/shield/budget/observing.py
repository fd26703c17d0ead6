"""The kernels that report the budget shield's state to the info, the observation and planners."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.budget.accounts import VIOLATION, Rules, energy
from rhltl_gym.shield.kernels import NOWHERE, Encoding, Trackers, clip

_MOVE_STEPS = 4  # The observation clips a move's cost at this many expected steps.


@hot
def report(rules: Rules, trackers: Trackers, run: int, energies: np.ndarray, facts: Any) -> None:
    standing = trackers.standing[run]
    facts.accepting, facts.violated, facts.energy = standing.accepting, standing.violated, energy(standing)
    facts.risk_left = standing.risk + standing.spare_risk
    facts.steps_left = standing.steps + standing.spare_steps


@hot
def observe(rules: Rules, trackers: Trackers, run: int, encoding: Encoding, parts: np.ndarray) -> None:
    standing, moves = trackers.standing[run], trackers.moves[run]
    parts[rules.automaton_states[unsigned(standing.node)]] = not standing.violated
    rest = parts[encoding.width :]
    rest[0] = min(energy(standing) * encoding.per_step, 1.0)
    rest[2] = min((standing.risk + standing.spare_risk) * encoding.per_risk / 2, 1.0)
    rest[3] = min((standing.steps + standing.spare_steps) * encoding.per_step / 2, 1.0)
    rest[4] = min(standing.spare_risk * encoding.per_risk, 1.0)
    rest[5] = min(standing.spare_steps * encoding.per_step, 1.0)
    count = unsigned(len(moves))
    for action in range(count):
        move, first = moves[action], unsigned(6) + action
        rest[first] = clip(move.risk * encoding.per_risk, -1)
        rest[first + count] = clip(move.steps / _MOVE_STEPS, -1)


@hot
def likeliest_outcome(rules: Rules, move: Any, chances: np.ndarray) -> int:
    first, likeliest = rules.first_outcome[move.choice], NOWHERE
    for outcome in range(rules.first_outcome[move.choice + 1] - first):
        if rules.arrivals[rules.targets[first + outcome]] != VIOLATION and (
            likeliest == NOWHERE or chances[outcome] > chances[likeliest]
        ):
            likeliest = outcome
    return likeliest


@hot
def prospect(
    rules: Rules, energies: np.ndarray, standing: Any, move: Any, slack: float, key: np.uint64
) -> tuple[float, float, np.uint64]:
    spare = min(standing.spare_steps - move.steps, slack)
    automaton_state = rules.automaton_states[standing.node]
    return move.risk, spare, mix(mix(key, automaton_state), int(spare))


def charge(rules: Rules, product_states: np.ndarray, routes: Any) -> None:
    """Write the budget shield's costs and expected steps into the portable observation's `routes`.

    A move gets the costs of its safest choice, under the fallback that applies after the first visit.
    """
    hops, costs = routes.hops.ravel(), rules.costs[-1]
    moves = np.repeat(product_states, np.diff(rules.first_choice)) * routes.hops.shape[1] + rules.actions
    order = np.lexsort((costs["steps"], costs["risk"], moves))
    safest = order[np.diff(moves[order], prepend=-1) != 0]
    # A move with no choice, or no finite cost, is never allowed.
    safest = safest[np.isfinite(costs["steps"][safest])]
    aims = hops["target"][moves[safest]]
    hops["target"] = -1
    hops["target"][moves[safest]] = aims
    hops["detour"][moves[safest]] = costs["steps"][safest]
    hops["risk"][moves[safest]] = costs["risk"][safest]
    routes.to_go[product_states] = rules.nodes["steps"][-1]
