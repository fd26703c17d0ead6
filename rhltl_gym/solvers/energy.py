"""The energy: the weighted distance to the largest self-reachable set of accepting states."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from rhltl_gym.base.errors import InputError
from rhltl_gym.jit.compiling import hot
from rhltl_gym.solvers.product import Edges, Product

DEAD = 2**31 - 1  # the level of infinite energy

_ROUNDING = 1e-10  # Energies with a smaller relative difference than this share a level.
_FINEST_WEIGHT = 1e-14  # A weight below this fraction of an energy is lost when the two are added.


def on_cycles(graph: Any) -> np.ndarray:
    """Return, for each node of a sparse graph, whether the node lies on a cycle."""
    _, component = csgraph.connected_components(graph, connection="strong")
    return (np.bincount(component)[component] > 1) | (graph.diagonal() > 0)


def compute_energies(product: Product) -> np.ndarray:
    """Return the energy of each product state, which is infinite if no accepting cycle can be reached.

    An accepting state is in the self-reachable set exactly when it can reach an accepting state on a cycle.
    """
    edges = product.edges()
    backward = _reversed(edges, product.weights(edges))
    del edges
    recurrent = np.flatnonzero(product.accepting & on_cycles(backward))
    if len(recurrent) == 0:
        return np.full(product.size, np.inf)
    zeros = np.flatnonzero(product.accepting & reachable(backward.indptr, backward.indices, recurrent))
    return csgraph.dijkstra(backward, indices=zeros, min_only=True)


def rank_energies(energies: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the level of each product state, and the energy of each level.

    Levels number the distinct finite energies in ascending order, so that kernels can compare integers.
    """
    finite = np.flatnonzero(np.isfinite(energies))
    order = finite[np.argsort(energies[finite])]
    lightest, highest = weights[weights > 0].min(), energies[order[-1]]
    if lightest < _FINEST_WEIGHT * highest:
        raise InputError(
            f"The weight {lightest:g} is lost in rounding beside an energy of {highest:g}. "
            f"Keep every weight above {_FINEST_WEIGHT:g} of the longest distance."
        )
    levels, level_energies = np.full(len(energies), DEAD, np.int32), np.zeros(len(order))
    return levels, level_energies[: _rank(energies, order, lightest, levels, level_energies)].copy()


@hot
def _rank(
    energies: np.ndarray, order: np.ndarray, lightest: float, levels: np.ndarray, level_energies: np.ndarray
) -> int:
    level = 0
    for state in order:
        # A level stays narrower than any weight, so a step along a shortest route always lowers the level.
        if energies[state] - level_energies[level] > min(_ROUNDING * energies[state], lightest / 4):
            level += 1
            level_energies[level] = energies[state]
        levels[state] = level
    return level + 1


def _reversed(edges: Edges, weights: np.ndarray) -> Any:
    """Return the reversed graph as a sparse matrix of weights.

    Only the lightest of parallel edges is kept, because scipy would add their weights up.
    """
    size = len(edges.offsets) - 1
    counts = np.zeros(size + 1, np.int32)
    _count_sources(edges, np.full(size, -1, np.int32), counts[1:])
    offsets = counts.cumsum(dtype=np.int32)
    sources, lengths = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
    _list_sources(edges, weights, offsets, offsets.copy(), sources, lengths)
    return csr_array((lengths, sources, offsets), shape=(size, size))


@hot
def _count_sources(edges: Edges, last_source: np.ndarray, counts: np.ndarray) -> None:
    for source in range(len(counts)):
        for edge in range(edges.offsets[source], edges.offsets[source + 1]):
            target = edges.targets[edge]
            counts[target] += last_source[target] != source
            last_source[target] = source


@hot
def _list_sources(
    edges: Edges,
    weights: np.ndarray,
    offsets: np.ndarray,
    free: np.ndarray,
    sources: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for source in range(len(offsets) - 1):
        for edge in range(edges.offsets[source], edges.offsets[source + 1]):
            target = edges.targets[edge]
            slot = free[target]
            if slot > offsets[target] and sources[slot - 1] == source:
                lengths[slot - 1] = min(lengths[slot - 1], weights[edge])
            else:
                sources[slot], lengths[slot] = source, weights[edge]
                free[target] += 1


def reachable(offsets: np.ndarray, targets: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, for each node of a CSR graph, whether any of `starts` reaches the node.

    scipy's own search takes only one start.
    """
    seen, stack = np.zeros(len(offsets) - 1, bool), np.empty(len(offsets) - 1, np.int32)
    seen[starts], stack[: len(starts)] = True, starts
    _search(offsets, targets, seen, stack, len(starts))
    return seen


@hot
def _search(offsets: np.ndarray, targets: np.ndarray, seen: np.ndarray, stack: np.ndarray, size: int) -> None:
    while size:
        size -= 1
        node = stack[size]
        for edge in range(offsets[node], offsets[node + 1]):
            if not seen[targets[edge]]:
                seen[targets[edge]], stack[size] = True, targets[edge]
                size += 1
