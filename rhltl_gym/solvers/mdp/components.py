"""Strongly connected components in reverse topological order, which scipy doesn't promise."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import kernel

_DONE = 2**31 - 1


class Components(NamedTuple):
    """The strongly connected components of a graph, each of which leads only to earlier ones.

    Component k is members[bounds[k]:bounds[k + 1]]. Its members are in the order in which the depth-first
    search finished them, so most come after their successors.
    """

    members: np.ndarray
    bounds: np.ndarray


@kernel
def strong_components(begin: np.ndarray, end: np.ndarray, targets: np.ndarray) -> Components:
    """Find the components by Tarjan's algorithm.

    Node p leads to targets[begin[p]:end[p]]. Nodes with no outgoing edge are left out.
    """
    size = len(begin)
    found_at, lowest = np.zeros(size, np.int32), np.empty(size, np.int32)
    path, edge_at, waiting = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int32)
    members, bounds = np.empty(size, np.int32), np.zeros(size + 1, np.int32)
    for node in range(size):
        if begin[node] == end[node]:
            found_at[node] = _DONE
    clock = num_waiting = count = 0
    for root in range(size):
        if found_at[root]:
            continue
        clock += 1
        found_at[root] = lowest[root] = clock
        path[0], edge_at[0], depth = root, begin[root], 0
        while depth >= 0:
            node, edge = path[depth], edge_at[depth]
            while edge < end[node] and (targets[edge] >= size or found_at[targets[edge]]):
                if targets[edge] < size:
                    lowest[node] = min(lowest[node], found_at[targets[edge]])
                edge += 1
            if edge < end[node]:
                child, edge_at[depth] = targets[edge], edge + 1
                clock, depth = clock + 1, depth + 1
                found_at[child] = lowest[child] = clock
                path[depth], edge_at[depth] = child, begin[child]
                continue
            waiting[num_waiting], num_waiting, depth = node, num_waiting + 1, depth - 1
            if lowest[node] < found_at[node]:
                lowest[path[depth]] = min(lowest[path[depth]], lowest[node])
                continue
            first = num_waiting - 1
            while first > 0 and found_at[waiting[first - 1]] > found_at[node]:
                first -= 1
            for place in range(first, num_waiting):
                members[bounds[count] + place - first] = waiting[place]
                found_at[waiting[place]] = _DONE
            bounds[count + 1] = bounds[count] + num_waiting - first
            num_waiting, count = first, count + 1
    return Components(members[: bounds[count]], bounds[: count + 1])
