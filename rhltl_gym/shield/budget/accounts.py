"""The budget shield's step.

The shield keeps two *allowances*, one of risk and one of expected steps. Each is the fallback policy's value
at the current node, plus a *spare* amount. A choice's *cost* is how much more than that value the choice is
expected to need. A choice *fits* if both costs are within the spare amounts. The costs are then subtracted
from those amounts, whatever the outcome, which keeps the expected totals within the limits.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned
from rhltl_gym.shield.kernels import Trackers
from rhltl_gym.worlds.finite.outcomes import Outcomes

VIOLATION = -1

NODE = np.dtype([("risk", "f8"), ("steps", "f8"), ("fallback", "i8")])
COST = np.dtype([("risk", "f8"), ("steps", "f8")])
# A move's record has the choice that the shield would make for the action, and that choice's costs.
MOVE = np.dtype([("risk", "f8"), ("steps", "f8"), ("choice", "i4"), ("allowed", "?")], align=True)
# `risk` and `steps` are the fallback's values at `node`, and `phase` says which fallback is in use. `anchor`
# is the node that the run would be at if the automaton had made no guess.
STANDING = np.dtype(
    [
        *((name, "i8") for name in ("state", "node", "anchor", "phase", "fallback_action")),
        *((name, "f8") for name in ("risk", "steps", "spare_risk", "spare_steps")),
        *((name, "?") for name in ("accepting", "violated")),
    ],
    align=True,
)

# These margins allow for rounding. The first is a fraction of the risk allowance, the second of a step.
RISK_MARGIN, _STEP_MARGIN = 1e-13, 1e-9
# With nothing spare, the margin is granted again at every step. So it must then be no wider than the rounding
# error of a cost.
_LAST_MARGIN = 4e-15


class Rules(NamedTuple):
    """The constant tables and settings that the budget shield's kernels read.

    An account that is switched off has an infinite limit.
    """

    nodes: np.ndarray  # [phase, node] of NODE; the last phase begins at the first visit
    costs: np.ndarray  # [phase, choice] of COST
    first_choice: np.ndarray
    actions: np.ndarray
    first_outcome: np.ndarray
    targets: np.ndarray
    arrivals: np.ndarray  # [target]: its node, or VIOLATION
    automaton_states: np.ndarray  # [node]
    outcomes: Outcomes
    initial_state: int
    initial_node: int
    starts_accepting: bool
    risk: float
    mean_gap: float
    per_round: bool
    takes_back_guesses: bool


@hot
def _stand(rules: Rules, standing: np.record, node: int) -> None:
    here = rules.nodes[unsigned(standing.phase), unsigned(node)]
    standing.node, standing.risk, standing.steps = node, here.risk, here.steps


@hot
def _open_accounts(rules: Rules, standing: np.record, risk_too: bool) -> None:
    """Refill the spare steps to the limit, and also the spare risk if `risk_too`."""
    standing.spare_steps = max(rules.mean_gap - standing.steps, 0.0)
    if risk_too:
        standing.spare_risk = max(rules.risk - standing.risk, 0.0)


@hot
def survey(rules: Rules, trackers: Trackers, run: int) -> None:
    """Compute a run's mask, and give each action its fitting choice of least risk, then of fewest steps."""
    standing, moves = trackers.standing[run], trackers.moves[run]
    for action in range(len(moves)):
        moves[action].allowed, moves[action].risk, moves[action].steps = False, 0.0, 0.0
    if standing.violated:
        # The run is over, but samplers still read the mask.
        offsets = rules.outcomes.offsets[standing.state * len(moves) :]
        for action in range(len(moves)):
            moves[action].allowed = offsets[action] < offsets[action + 1]
        return
    node, costs = unsigned(standing.node), rules.costs[unsigned(standing.phase)]
    fallback = rules.nodes[unsigned(standing.phase), node].fallback
    standing.fallback_action = rules.actions[unsigned(fallback)]
    margin = RISK_MARGIN * (standing.risk + standing.spare_risk)
    most_risk = standing.spare_risk + min(margin, standing.spare_risk + _LAST_MARGIN * standing.risk)
    most_steps, same_risk = standing.spare_steps + _STEP_MARGIN, RISK_MARGIN * standing.risk
    for choice in range(rules.first_choice[node], rules.first_choice[node + unsigned(1)]):
        cost, move = costs[unsigned(choice)], moves[unsigned(rules.actions[unsigned(choice)])]
        fits = ((cost.risk <= most_risk) & (cost.steps <= most_steps)) | (choice == fallback)
        if move.allowed:
            is_safer, is_as_safe = cost.risk < move.risk - same_risk, cost.risk <= move.risk + same_risk
            if not (fits and (is_safer or (is_as_safe and cost.steps < move.steps))):
                continue
        move.allowed, move.choice = fits, choice
        move.risk, move.steps = cost.risk if fits else 0.0, cost.steps if fits else 0.0


@hot
def replacement(rules: Rules, trackers: Trackers, run: int) -> int:
    return trackers.standing[run].fallback_action


@hot
def _anchor_target(rules: Rules, anchor: int, action: int, outcome: int) -> int:
    """Return the target that an outcome of `action` leads to from `anchor`, if the automaton doesn't guess.

    An action's first choice is the one that stays in the deterministic part of the automaton.
    """
    choice = rules.first_choice[anchor]
    while rules.actions[choice] != action:
        choice += 1
    return rules.targets[rules.first_outcome[choice] + outcome]


@hot
def settle(rules: Rules, trackers: Trackers, run: int, action: int, outcome: int) -> None:
    """Subtract the costs of an allowed action, and move the run to the outcome with index `outcome`."""
    standing, move = trackers.standing[run], trackers.moves[run, action]
    first = rules.outcomes.offsets[unsigned(standing.state * trackers.moves.shape[1] + action)]
    standing.state = rules.outcomes.targets[unsigned(first + outcome)]
    standing.spare_risk = max(standing.spare_risk - move.risk, 0.0)
    standing.spare_steps = max(standing.spare_steps - move.steps, 0.0)
    target = rules.targets[unsigned(rules.first_outcome[unsigned(move.choice)] + outcome)]
    if rules.takes_back_guesses:
        unguessed = _anchor_target(rules, standing.anchor, action, outcome)
        standing.anchor = rules.arrivals[unguessed]
        if rules.arrivals[target] == VIOLATION:
            target = unguessed
    node = rules.arrivals[unsigned(target)]
    standing.violated = node == VIOLATION
    standing.accepting = target >= rules.nodes.shape[1] and not standing.violated
    if standing.violated:
        standing.risk, standing.steps = 1.0, 0.0
    elif standing.accepting:
        standing.phase = len(rules.nodes) - 1
        _stand(rules, standing, node)
        _open_accounts(rules, standing, rules.per_round)
    else:
        _stand(rules, standing, node)


@hot
def energy(standing: np.record) -> float:
    """Return the fallback's expected steps to the next visit: 0 at a visit, and inf after a violation."""
    return np.inf if standing.violated else 0.0 if standing.accepting else standing.steps


@hot
def restart(rules: Rules, trackers: Trackers, run: int) -> None:
    standing = trackers.standing[run]
    standing.state, standing.anchor, standing.phase = rules.initial_state, rules.initial_node, 0
    standing.accepting, standing.violated = rules.starts_accepting, False
    _stand(rules, standing, rules.initial_node)
    _open_accounts(rules, standing, True)
    survey(rules, trackers, run)


@hot
def advance(rules: Rules, trackers: Trackers, run: int, action: int, outcome: int) -> None:
    settle(rules, trackers, run, action, outcome)
    survey(rules, trackers, run)
