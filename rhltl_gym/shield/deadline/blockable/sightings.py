"""Checks what `observe` is told against what is assumed of movers."""

from typing import Any

import numpy as np

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.shield.deadline.blockable.records import Graph, Rules, Runs

_ASSUMED = (
    "The promise holds only while a mover makes at most one of the system's moves in a step, and keeps off "
    "the agent."
)


def _within(graph: Graph, spots: set[int], steps: int) -> set[int]:
    for _ in range(steps):
        spots = {
            end
            for spot in spots
            for end in graph.ends[graph.offsets[spot] : graph.offsets[spot + 1]].tolist()
        }
    return spots


def fault_in(rules: Rules, runs: Runs, movers: np.ndarray, names: Any, is_map: bool) -> Exception | None:
    """`runs` has the last sighting. On a map, a mover who is far off may come into sight or leave it."""
    now, floor = runs.standing[0], rules.floor
    here = floor.spot_of[now["state"]]
    if here in movers:
        return ModelMismatchError(
            f"A mover has stepped onto the agent, at {names[here]!r}. {_ASSUMED} Leave the agent itself out "
            "of the movers."
        )
    if now["unseen"] != 1 or not (strangers := set(movers[runs.near[0, movers] != now["stamp"]].tolist())):
        return None
    in_sight = _within(floor.behind, _within(floor.ahead, {here}, rules.horizon - 1), rules.horizon - 1)
    earlier = np.flatnonzero(runs.marks["stamp"][0] == now["stamp"]).tolist()
    gone = set(earlier) - _within(floor.behind, set(movers.tolist()), 1)
    if gone and (not is_map or in_sight & (gone | strangers)):
        source, target = (names[min(spots & in_sight or spots)] for spots in (gone, strangers))
        return ModelMismatchError(
            f"A mover has jumped from {source!r} to {target!r} in one step. {_ASSUMED} Use shorter steps or "
            "larger cells."
        )
    if strangers & in_sight:
        warn(
            "sudden-mover",
            f"A mover has turned up near the agent with no notice. {_ASSUMED} Give observe() every mover "
            f"within {2 * rules.horizon} steps, which is twice the horizon.",
        )
    return None
