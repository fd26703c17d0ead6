"""How the budget shield recovers from a push, which puts the run where its move could not lead.

The allowances carry over, and grow only if the fallback needs more from the new state.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rhltl_gym.shield.budget.accounts import VIOLATION, Rules, survey
from rhltl_gym.shield.budget.fallback import Fallback, Trade, keeps, without_risk
from rhltl_gym.shield.pushes import Push
from rhltl_gym.solvers.mdp.risks import Risks


def fallbacks_at(risks: Risks, prices: Sequence[float], per_round: bool) -> tuple[list[Fallback], np.ndarray]:
    """Return the fallback of each phase, and a mask of the targets that are violations.

    Empty `prices` stand for a shield that allows no risk.
    """
    if not prices:
        return [without_risk(risks)[0]], ~risks.certain.inside
    trade = Trade(risks, per_round)
    return [trade.safest if price == math.inf else trade.at(price) for price in prices], trade.is_violation


def beyond(steps: float, allowed: float, is_hard: bool) -> float:
    """Return by how much `steps` exceeds `allowed`, or 0. With `is_hard`, the excess is a whole number."""
    return 0 if keeps(steps, allowed) else round(steps - allowed) if is_hard else steps - allowed


def place(rules: Rules, trackers: Any, push: Push, nodes: list[int], visits: list[bool]) -> float | None:
    """Move the first run to the best of `nodes`, which are the nodes of `push.runs`.

    `visits` says which of the nodes are accepting. The best node exceeds the risk allowance least, and then
    needs the fewest steps. Returns the steps lost, or None if every node is a violation.
    """
    now = trackers.standing[0]
    risk = min(push.before.get("risk_left", rules.risk), rules.risk)
    steps = min(push.before.get("steps_left", math.inf) - 1, rules.mean_gap)
    steps = steps if push.left is None else push.left
    last = len(rules.nodes) - 1
    ways = []
    for node, is_visit in zip(nodes, visits, strict=True):
        if rules.arrivals[node] != VIOLATION:
            for phase in range(last if is_visit else min(now["phase"], last), last + 1):
                values = rules.nodes[phase, node]
                needed = 0.0 if is_visit else float(values["steps"])
                ways.append((max(values["risk"] - risk, 0.0), needed, phase, node, is_visit))
    if not ways:
        return None
    _, needed, now["phase"], now["node"], now["accepting"] = min(ways)
    now["risk"], now["steps"], _ = rules.nodes[now["phase"], now["node"]].item()
    # The automaton states that involve no guess come first, so the first node is the anchor.
    now["state"], now["anchor"], now["violated"] = push.state, nodes[0], False
    now["spare_risk"] = max((rules.risk if now["accepting"] and rules.per_round else risk) - now["risk"], 0.0)
    now["spare_steps"] = max((rules.mean_gap if now["accepting"] else steps) - now["steps"], 0.0)
    survey(rules, trackers, 0)
    return 0 if now["accepting"] else beyond(needed, steps, push.left is not None)
