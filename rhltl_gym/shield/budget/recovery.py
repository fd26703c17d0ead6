"""The budget shield after a push. The allowances are kept, and grow only to what the fallback needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rhltl_gym.shield.budget.accounts import VIOLATION, Rules, survey
from rhltl_gym.shield.budget.fallback import Fallback, Trade, keeps, without_risk
from rhltl_gym.shield.pushes import Push
from rhltl_gym.solvers.mdp.risks import Risks


def fallbacks_at(risks: Risks, prices: Sequence[float], per_round: bool) -> tuple[list[Fallback], np.ndarray]:
    """The fallback of each phase, and the targets that are violations. With no prices there is no risk."""
    if not prices:
        return [without_risk(risks)[0]], ~risks.certain.inside
    trade = Trade(risks, per_round)
    return [trade.safest if price == math.inf else trade.at(price) for price in prices], trade.is_violation


def beyond(steps: float, allowed: float, is_hard: bool) -> float:
    return 0 if keeps(steps, allowed) else round(steps - allowed) if is_hard else steps - allowed


def place(rules: Rules, trackers: Any, push: Push, nodes: list[int], visits: list[bool]) -> float | None:
    """Go to the best of `nodes`, which are those of `push.runs`. Returns the steps lost, or None if all are
    violations. `visits` says which of them are accepting.
    """
    now = trackers.standing[0]
    risk = min(push.before.get("risk_left", rules.risk), rules.risk)
    steps = min(push.before.get("steps_left", math.inf) - 1, rules.mean_gap)
    steps = steps if push.left is None else push.left
    last = len(rules.nodes) - 1
    ways = [
        (max(values["risk"] - risk, 0.0), 0.0 if is_visit else float(values["steps"]), phase, node, is_visit)
        for node, is_visit in zip(nodes, visits, strict=True)
        if rules.arrivals[node] != VIOLATION
        for phase in range(last if is_visit else min(now["phase"], last), last + 1)
        for values in [rules.nodes[phase, node]]
    ]
    if not ways:
        return None
    _, needed, now["phase"], now["node"], now["accepting"] = min(ways)
    now["risk"], now["steps"], _ = rules.nodes[now["phase"], now["node"]].item()
    # The states of the automaton that guess nothing come first.
    now["state"], now["anchor"], now["violated"] = push.state, nodes[0], False
    now["spare_risk"] = max((rules.risk if now["accepting"] and rules.per_round else risk) - now["risk"], 0.0)
    now["spare_steps"] = max((rules.mean_gap if now["accepting"] else steps) - now["steps"], 0.0)
    survey(rules, trackers, 0)
    return 0 if now["accepting"] else beyond(needed, steps, push.left is not None)
