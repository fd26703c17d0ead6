"""The tables behind the portable observation: where each move leads, and what it costs the shield."""

import math
from typing import NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.jit.compiling import kernel
from rhltl_gym.shield.contract import Tables
from rhltl_gym.solvers.product import Reading

# A *hop* is a move from a product state. `target` is the product state that the move aims at, or -1. `detour`
# is how much the move lengthens the shortest path to a visit, in *side steps* (straight moves of one cell).
# `carries` is 0 if the move makes a visit, where the shield forgives every detour, and otherwise 1.
HOP = np.dtype([("target", "i4"), ("detour", "f4"), ("risk", "f4"), ("carries", "f4")])


class Routes(NamedTuple):
    hops: np.ndarray  # [product state, action] of HOP
    to_go: np.ndarray  # [product state]: the distance to a visit, in side steps or in expected steps


def routes_of(tables: Tables, cell_size: float) -> Routes:
    """Return the routes of a shield's task.

    Where the automaton has a choice, a move aims at the product state of least energy.
    """
    task = tables.task
    shape = (task.product.size, task.system.num_actions)
    limits.require_memory(
        "The portable observation", math.prod(shape) * HOP.itemsize, "Use a smaller map or a simpler formula"
    )
    routes = Routes(np.zeros(shape, HOP), (task.energies / cell_size).astype(np.float32))
    _aim(task.system.successors, task.product.reading, task.energies / cell_size, routes.hops)
    tables.charge(routes)
    if not tables.keeps_time:
        routes.hops["detour"] = 0
    return routes


@kernel
def _aim(successors: np.ndarray, reading: Reading, to_go: np.ndarray, hops: np.ndarray) -> None:
    for source in range(len(hops)):
        state = source // reading.width
        row = reading.letter_of[state] * reading.width + source % reading.width
        for action in range(hops.shape[1]):
            hop, least = hops[source, action], np.inf
            hop.target = -1
            if successors[state, action] < 0:
                continue
            for move in range(reading.offsets[row], reading.offsets[row + 1]):
                target = successors[state, action] * reading.width + reading.targets[move]
                if to_go[target] < least:
                    hop.target, least = target, to_go[target]
            if hop.target >= 0:
                hop.detour = least - to_go[source] + 1 if to_go[source] > 0 else 0.0
                hop.carries = least > 0
