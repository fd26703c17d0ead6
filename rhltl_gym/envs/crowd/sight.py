"""Helpers for Python code that must see the movers as the env's compiled shield does."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.jit.compiling import Direct
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.movers import stepping
from rhltl_gym.shield.movers.construction import BlockableTables
from rhltl_gym.shield.selection import require_allowed
from rhltl_gym.shield.shield import Shield


def in_sight(tables: Tables, state: int, movers: Any) -> list[int]:
    """Return the states of the movers that the agent sees from `state`.

    On a map, those are the movers within twice the horizon, ignoring walls. On a graph, it sees them all.
    """
    grid, movers = tables.task.system.grid, np.asarray(movers, int)
    if grid is None:
        return movers.tolist()
    offsets = np.abs(grid.cells[movers] - grid.cells[state])
    steps = offsets.max(axis=1) if grid.neighbours == 8 else offsets.sum(axis=1)
    return movers[steps <= 2 * tables.horizon].tolist()


def follow_env(shield: Shield, info: Mapping[str, Any]) -> None:
    """Update `shield` as the env's own shield was updated in the step or the reset that gave `info`.

    `Shield.step` would compute an extra mask with the movers' old positions, and might plan a way
    round those positions.
    """
    system, action = shield.task.system, info["executed_action"]
    if action < 0:
        shield.reset()
    shield.tables = tables = cast(BlockableTables, shield.tables).on_states
    if action >= 0:
        require_allowed(shield.trackers.moves, 0, action)
        targets = system.targets(shield.state, action)
        if info["state"] not in targets:
            raise ModelMismatchError(f"Action {action} can't lead to {system.states[info['state']]!r}.")
        arguments = tables.rules, shield.trackers, 0, int(action), targets.index(info["state"])
        Direct(stepping.settle, *arguments).call(*arguments)
    shield.observe(system.states[mover] for mover in in_sight(tables, info["state"], info["movers"]))
