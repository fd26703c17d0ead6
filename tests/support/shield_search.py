"""Explores a shield through its public methods."""

import networkx as nx
import numpy as np

from rhltl_gym.base.pickling import altered


def identity(shield):
    pairs = shield.trackers.pairs[0, 0, : shield.trackers.standing["count"][0]]
    return shield.state, frozenset(pairs.tolist())


def branch(shield):
    """A shield that goes on from the same place by itself, and shares the tables, as a batch's envs do.

    `copy.copy` would copy the tables too, which takes many times as long as the rest of a search.
    """
    return altered(shield, trackers=shield.trackers._make(part.copy() for part in shield.trackers))


def after(shield, action):
    moved = branch(shield)
    assert moved.step(action) == action
    return moved


def state_graph(shield):
    """Every state that the shield can reach. The start is `graph.graph["start"]`."""
    graph = nx.DiGraph(start=identity(shield))
    graph.add_node(identity(shield), accepting=shield.accepting)
    pending = [shield]
    while pending:
        here = pending.pop()
        for action in np.flatnonzero(here.action_masks()):
            there = after(here, action)
            if (target := identity(there)) not in graph:
                graph.add_node(target, accepting=there.accepting)
                pending.append(there)
            graph.add_edge(identity(here), target, action=int(action))
    return graph


def longest_waits(graph):
    """For each state, the most steps to the next accepting visit. It fails on a cycle that avoids them."""
    waiting = graph.subgraph(node for node, accepting in graph.nodes(data="accepting") if not accepting)
    waits = {}
    for node in [*reversed(list(nx.topological_sort(waiting))), *(graph.nodes - waiting.nodes)]:
        waits[node] = 1 + max(waits[target] if target in waiting else 0 for target in graph[node])
    return waits


def stalled_gaps(shield, graph, steps):
    """The gaps of a policy that goes to where it can stall longest, and then puts off every visit."""
    waits, gaps, gap = longest_waits(graph), [], 0
    beginnings = [identity(shield), *(node for node, accepting in graph.nodes(data="accepting") if accepting)]
    route = nx.shortest_path(graph, identity(shield), max(beginnings, key=waits.get))[1:]
    for _ in range(steps):
        options = graph[identity(shield)]
        latest = max(options, key=lambda node: 0 if graph.nodes[node]["accepting"] else waits[node])
        target = route.pop(0) if route else latest
        shield.step(options[target]["action"])
        gap += 1
        if shield.accepting:
            gaps, gap = [*gaps, gap], 0
    return gaps


def compare_with_enumeration(shield, enumerated):
    """Follow both through every state that they reach together, and count those states."""
    seen, pending = set(), [(shield, enumerated.initial)]
    while pending and len(seen) < 400:
        here, nodes = pending.pop()
        moves = enumerated.moves(nodes)
        assert moves
        assert np.flatnonzero(here.action_masks()).tolist() == sorted(moves)
        assert np.isclose(here.energy, float(min(enumerated.model.energy[node[0]] for node in nodes)))
        for action, following in moves.items():
            there = after(here, action)
            if (key := (identity(there), following)) not in seen:
                seen.add(key)
                pending.append((there, following))
    return len(seen)


def waits_for(graph, has_label):
    """For each state, the most steps to the next one with the label, or None if some run never gets there."""
    away = graph.subgraph(node for node in graph if not has_label(node))
    if not nx.is_directed_acyclic_graph(away):
        return None
    waits = {}
    for node in [*reversed(list(nx.topological_sort(away))), *(graph.nodes - away.nodes)]:
        waits[node] = 1 + max(0 if has_label(target) else waits[target] for target in graph[node])
    return waits
