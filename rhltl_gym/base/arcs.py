"""Algorithms on a directed graph that is given as a list of (source, target) arcs."""

import collections
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from rhltl_gym.base.sparse import csr_array


def _graph(arcs: Collection[tuple[Any, Any]]) -> tuple[list[Any], Any]:
    """Number the nodes, and return them in that order with the adjacency matrix of the reversed graph."""
    numbers: dict[Hashable, int] = {}
    ends = np.array([numbers.setdefault(end, len(numbers)) for arc in arcs for end in arc], np.int32)
    return list(numbers), csr_array((np.ones(len(arcs)), (ends[1::2], ends[::2])), shape=(len(numbers),) * 2)


def components(arcs: Collection[tuple[Any, Any]]) -> dict[Any, int]:
    """Map each node that has an arc to the number of its strongly connected component."""
    if not arcs:
        return {}
    nodes, graph = _graph(arcs)
    return dict(zip(nodes, csgraph.connected_components(graph, connection="strong")[1].tolist(), strict=True))


def loops(arcs: Collection[tuple[Any, Any]]) -> dict[Any, int]:
    """Map each node that lies on a cycle to the number of its strongly connected component."""
    component = components(arcs)
    return {source: component[source] for source, target in arcs if component[source] == component[target]}


def reaching(arcs: Collection[tuple[Any, Any]], goals: Collection[Any]) -> set[Any]:
    """Return the nodes from which one of `goals` can be reached, including the goals themselves."""
    nodes, graph = _graph([(None, None), *arcs, *((goal, None) for goal in goals)])
    return {nodes[number] for number in csgraph.breadth_first_order(graph, 0, return_predecessors=False)[1:]}


def alike(
    size: int, arcs: Iterable[tuple[int, int]], behaviour: Callable[[int, list[int]], Hashable]
) -> list[int]:
    """Partition the nodes into classes that behave the same along every path, and return each node's class.

    `behaviour(node, classes)` returns a value that equivalent nodes share. It may read only the classes of
    the node's successors. Classes are numbered in the order of their first nodes.

    When a class splits, its largest piece keeps the number, as in Hopcroft's algorithm, so that a long chain
    doesn't take a pass over all nodes for each of its links.
    """
    sources = collections.defaultdict(list)
    for source, target in arcs:
        sources[target].append(source)
    kinds = [0] * size
    members = [set(range(size))]
    due = set(range(size))
    while due:
        splits: dict[int, dict[Hashable, set[int]]] = collections.defaultdict(dict)
        for node in due:
            splits[kinds[node]].setdefault(behaviour(node, kinds), set()).add(node)
        due = set()
        for kind, changed in splits.items():
            for piece in changed.values():
                members[kind] -= piece
            *smaller, members[kind] = sorted([members[kind], *changed.values()], key=len)
            for piece in filter(None, smaller):
                for node in piece:
                    kinds[node] = len(members)
                    due.update(sources[node])
                members.append(piece)
    numbers: dict[int, int] = {}
    return [numbers.setdefault(kind, len(numbers)) for kind in kinds]
