"""Explains why the energy shield masks a move that the formula allows."""

import math
from typing import Any

import numpy as np

from rhltl_gym.base.options import LARGEST_GAP
from rhltl_gym.shield.energy.constraints import Constraint
from rhltl_gym.shield.energy.tracking import Rules, follow
from rhltl_gym.shield.reasons import Reason, too_late


def objection(rules: Rules, trackers: Any, action: int, energies: np.ndarray) -> Reason:
    """Return why `action` is masked in the first run: it misses the deadline or makes too little progress."""
    edges, plans, now = rules.edges, rules.plans, trackers.standing[0]
    tries = [
        (Constraint(int(pair["below"]), int(pair["zero_at"])), int(pair["age"]), int(edges.targets[edge]))
        for pair in trackers.pairs[0, 0, : now["count"]]
        for edge in range(edges.offsets[pair["state"]], edges.offsets[pair["state"] + 1])
        if edges.actions[edge] == action
    ]
    ways = []
    for constraint, age, first in tries:
        if any(follow(rules._replace(max_gap=0), constraint, age, first)[0]):
            # Under the longest possible deadline, the spare steps reveal how many steps the move needs.
            after, _, spare = follow(rules._replace(max_gap=LARGEST_GAP), constraint, 0, first)
            ways.append((LARGEST_GAP - 1 - spare if any(after) else math.inf, rules.max_gap - age - 1))
    if ways:
        return too_late(*min(ways, key=lambda way: (way[0] - way[1], -way[1])))
    # Only pairs that can make the move count here, since the others may be under a looser constraint.
    if (below := max(constraint.below for constraint, *_ in tries)) == 0:
        return Reason("progress", "it would miss the accepting visit that is due")
    lowest = min(
        level
        for *_, first in tries
        for level in (
            *plans.lowest_end[first],
            *plans.end_levels[slice(*plans.end_offsets[first : first + 2])],
        )
    )
    needs, left = float(energies[lowest]), float(energies[below])
    text = f"its best plan would end at an energy of {needs:,.6g}, and a plan must end below {left:,.6g}"
    return Reason("progress", text, needs, left)
