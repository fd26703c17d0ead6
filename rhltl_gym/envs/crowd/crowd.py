"""`Crowd`, which builds an env's movers from its settings and holds their state."""

from typing import Any, cast

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.envs.crowd import kernels  # noqa: F401 (it enters them in the table of kernels)
from rhltl_gym.envs.crowd.records import CHASES, FOLLOWS, HABIT, SLOT, WALKS, CrowdRules, CrowdRuns
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.movers.construction import BlockableTables
from rhltl_gym.task.movers import CHASE, circuits, each_mover, steps_graph

_MOST_SLOTS = 32


class Crowd(OwnsArrays):
    """The movers of a batch of envs.

    `parts` has the size and the least value of each part that the movers add to the observation.
    """

    runs: CrowdRuns

    def __init__(self, tables: Tables) -> None:
        system, movers = tables.task.system, tables.task.settings.movers
        listed, grid = each_mover(movers), system.grid
        if listed and system.spots is not None:
            raise InputError("movers needs a map or a graph. This model is of an env that brings its own.")
        habits = np.zeros(len(listed), HABIT)
        habits["kind"] = [CHASES if each == CHASE else WALKS for each in listed]
        legs, starts = list[int](), np.zeros(0, np.int64)
        if listed:
            graph = steps_graph(system)
            tiers = _places_to_start(tables, graph)
            routes = circuits(system, movers)
            for mover, circuit in routes.items():
                start = _first_places([tier[circuit] for tier in tiers], "on a mover's route")[0]
                can_turn = all(
                    a == b or graph[b, a] for a, b in zip(circuit, np.roll(circuit, -1), strict=True)
                )
                habits[mover] = FOLLOWS, len(legs), len(circuit), start, can_turn
                legs += circuit
            if len(routes) < len(listed):
                starts = _first_places(tiers, "that the agent can reach")
        self.rules = CrowdRules(
            cast(BlockableTables, tables).on_states.rules,
            habits,
            np.array(legs, np.int32),
            starts.astype(np.int32),
            grid.cells if grid else np.zeros((0, 2), np.int32),
            grid is not None and grid.neighbours == 8,
            min(len(listed), _MOST_SLOTS),
        )
        self.parts = {"held": (1, 0.0), "movers": (SLOT * self.rules.slots, -1.0)}
        needs_steps = CHASE in listed or (listed and not grid)
        self._measured_states = system.num_states if needs_steps else 0

    def join(self, trackers: Any, episodes: np.ndarray) -> CrowdRuns:
        """Allocate the movers' state for a batch, and return it together with the shield's trackers."""
        count, movers = len(episodes), len(self.rules.habits)
        size = count * (20 * movers + 4 * self._measured_states)
        limits.require_memory(f"{movers:,} movers in each of {count:,} envs", size, "Use fewer of either")
        self.runs = CrowdRuns(
            trackers.standing,
            trackers.moves,
            trackers,
            episodes,
            np.zeros((count, movers), np.int64),
            np.zeros((count, 3, movers), np.int32),
            np.zeros((count, self._measured_states), np.int32),
        )
        return self.runs


def _places_to_start(tables: Tables, graph: Any) -> list[np.ndarray]:
    """Return masks of the states in which a mover may start, with the preferred mask first.

    The best states are those from which a mover can't hinder the agent's first move. If the agent can wait at
    its start, or the shield is off, any other state will do.
    """
    from scipy.sparse.csgraph import dijkstra

    rules, start = tables.rules, tables.task.system.initial
    from_start = dijkstra(graph, indices=start, unweighted=True)
    near = np.flatnonzero(from_start <= tables.horizon)
    to_near = dijkstra(graph.T, indices=near, unweighted=True, min_only=True, limit=tables.horizon)
    script, others = rules.clock.script, np.arange(len(from_start)) != start
    following = [
        after for state in script.initial for after in script.following(rules.letter_of[start], state)
    ]
    can_wait = rules.floor.stays[start].any() and (rules.to_haven[following, start] == 0).any()
    reached, far = np.isfinite(from_start), np.isinf(to_near)
    if can_wait or tables.mode == "off":
        return [reached & far, reached & others, others, far]
    return [reached & far, far]


def _first_places(tiers: list[np.ndarray], where: str) -> np.ndarray:
    """Return the indices in the first mask of `tiers` that has any. `where` is for the error message."""
    for tier in tiers:
        if tier.any():
            return np.flatnonzero(tier)
    raise InputError(
        f"A mover has nowhere to begin: in every state {where}, it could be in the way of the first move. "
        "Start the agent where it can wait, or farther from the movers."
    ).about("movers")
