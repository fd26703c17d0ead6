"""Questions about a graph that is given as a list of arcs."""

import collections
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from rhltl_gym.base.sparse import csr_array


def _graph(arcs: Collection[tuple[Any, Any]]) -> tuple[list[Any], Any]:
    """The nodes, and the reversed graph on their numbers."""
    numbers: dict[Hashable, int] = {}
    ends = np.array([numbers.setdefault(end, len(numbers)) for arc in arcs for end in arc], np.int32)
    return list(numbers), csr_array((np.ones(len(arcs)), (ends[1::2], ends[::2])), shape=(len(numbers),) * 2)


def components(arcs: Collection[tuple[Any, Any]]) -> dict[Any, int]:
    """For each end of an arc, the number of its strongly connected component."""
    if not arcs:
        return {}
    nodes, graph = _graph(arcs)
    return dict(zip(nodes, csgraph.connected_components(graph, connection="strong")[1].tolist(), strict=True))


def loops(arcs: Collection[tuple[Any, Any]]) -> dict[Any, int]:
    """The same, for the nodes that can come back to themselves."""
    component = components(arcs)
    return {source: component[source] for source, target in arcs if component[source] == component[target]}


def reaching(arcs: Collection[tuple[Any, Any]], goals: Collection[Any]) -> set[Any]:
    nodes, graph = _graph([(None, None), *arcs, *((goal, None) for goal in goals)])
    return {nodes[number] for number in csgraph.breadth_first_order(graph, 0, return_predecessors=False)[1:]}


def alike(
    size: int, arcs: Iterable[tuple[int, int]], behaviour: Callable[[int, list[int]], Hashable]
) -> list[int]:
    """For each node a kind, which it shares with those that behave the same along every path.

    `behaviour` gets a node and the kinds so far, and reads only those of its successors. Kinds are numbered
    in the order of their first nodes. When one splits, its largest piece keeps the number, as in Hopcroft's
    method, so that a long chain doesn't take a pass over all nodes for each of its links.
    """
    sources = collections.defaultdict(list)
    for source, target in arcs:
        sources[target].append(source)
    kinds, members, due = [0] * size, [set(range(size))], set(range(size))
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
