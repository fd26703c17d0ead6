"""Which states are visible from each state."""

import math

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps.grid import Grid

_ROUNDING = 1 + 1e-9


def visible_states(system: TransitionSystem, radius: float) -> np.ndarray:
    """Return an array of shape (states, slots) with the state that each observation slot shows, or -1."""
    return _on_grid(system.grid, radius) if system.grid else _on_graph(system, radius)


def _require_room(num_states: int, slots: int, radius: float) -> None:
    fix = "Use a smaller visible_radius"
    if slots > limits.MAX_VISIBLE:
        raise LimitError(
            f"visible_radius={radius:g} would need {slots:,} or more visible states, and the limit is "
            f"{limits.MAX_VISIBLE:,}. {fix}."
        )
    limits.require_memory(
        f"A view of {slots:,} from each of {num_states:,} states", 4 * num_states * slots, fix
    )


def _on_grid(grid: Grid, radius: float) -> np.ndarray:
    """Return, for each cell, the cells within the Euclidean distance `radius`, in reading order."""
    reach = radius / grid.cell_size * _ROUNDING
    # The view is the same on every map, unless it is so wide that it must be cut to the map's extent.
    fits = math.pi * min(reach, 1e6) ** 2 <= limits.MAX_VISIBLE
    rows, columns = (int(reach if fits else min(reach, side - 1)) for side in grid.state_at.shape)
    down, right = np.ogrid[-rows : rows + 1, -columns : columns + 1]
    offsets = np.argwhere(np.hypot(down, right) <= reach) - (rows, columns)
    _require_room(len(grid.cells), len(offsets), radius)
    return grid.shifted(offsets.tolist())


def _on_graph(system: TransitionSystem, radius: float) -> np.ndarray:
    """Return, for each state, the states within `radius` of it along the edges.

    A row has the state itself, then each action's successor (-1 if out of range), then the others by
    distance.
    """
    import networkx as nx

    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(system.num_states))
    support = system.support
    sources, actions = np.nonzero(support.successors >= 0)
    ends = (sources, support.successors[sources, actions], support.weights[sources, actions])
    graph.add_weighted_edges_from(zip(*(column.tolist() for column in ends), strict=True))
    views = []
    for state, successors in enumerate(system.successors.tolist()):
        distance = nx.single_source_dijkstra_path_length(graph, state, cutoff=radius * _ROUNDING)
        others = sorted(distance.keys() - {state, *successors}, key=lambda other: (distance[other], other))
        views.append([state, *(other if other in distance else -1 for other in successors), *others])
        _require_room(system.num_states, len(views[-1]), radius)
    table = np.full((system.num_states, max(map(len, views))), -1, np.int32)
    for state, view in enumerate(views):
        table[state, : len(view)] = view
    return table
