"""Checks that the movers given to `observe` behave as the shield assumes."""

from typing import Any

import numpy as np

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.shield.movers.records import Graph, Rules, Runs
from rhltl_gym.worlds.finite.surroundings import Surroundings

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


def stepped_on(name: Any) -> ModelMismatchError:
    return ModelMismatchError(
        f"A mover has stepped onto the agent, at {name!r}. {_ASSUMED} Make the movers keep off it, or pass "
        'on_mismatch="recover" to go on after such a step. If the movers include the agent, leave it out.'
    )


def is_within_reach(rules: Rules, runs: Runs, state: int) -> bool:
    """Whether a mover of the last sighting could be on the spot of `state` one step later."""
    return bool(runs.near[0, rules.floor.spot_of[state]] == runs.standing["stamp"][0])


def fault_in(
    rules: Rules, runs: Runs, movers: np.ndarray, names: Any, is_map: bool, surroundings: Surroundings
) -> Exception | None:
    """The error for a mover that has stepped onto the agent or has jumped, or None if no mover has.

    `movers` is the new sighting, and `runs` still holds the one before. On a map, a mover that is far from
    the agent may come into sight or leave it, and that is no jump.
    """
    now, floor = runs.standing[0], rules.floor
    here = floor.spot_of[now["state"]]
    if here in movers:
        return stepped_on(names[here])
    if now["unseen"] != 1 or not (strangers := set(movers[runs.near[0, movers] != now["stamp"]].tolist())):
        return None
    earlier, present = (
        set(np.flatnonzero(runs.marks["stamp"][0] == now["stamp"]).tolist()),
        set(movers.tolist()),
    )
    if surroundings.elsewhere in earlier | present:
        return None
    # The floor has steps out of a wall, but none into it. A mover that steps into one has still not jumped.
    beyond = {spot for spot in present if spot >= len(names) - surroundings.count}
    strangers -= beyond & _within(floor.behind, earlier, 1)
    gone = earlier - _within(floor.behind, present, 1) - _within(floor.ahead, beyond, 1)
    strangers, gone = (
        {spot for spot in spots if spot not in surroundings.rim} for spots in (strangers, gone)
    )
    if not strangers:
        return None
    in_sight = _within(floor.behind, _within(floor.ahead, {here}, rules.horizon - 1), rules.horizon - 1)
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
