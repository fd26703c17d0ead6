"""The definitions of docs/guarantee.md, by networkx, exact fractions and plain enumeration of plans."""

import functools
import math
from fractions import Fraction

import networkx as nx

FREE = ("free", None)


class Model:
    def __init__(self, graph, initial, automaton):
        self.graph, self.start = graph, initial
        self.product = nx.DiGraph()
        for node, labels in graph.nodes(data="labels"):
            self.product.add_nodes_from((node, state) for state in range(automaton.num_states))
            for edge in automaton.edges:
                if all(name in labels for name in edge.required) and not any(
                    name in labels for name in edge.forbidden
                ):
                    for target, data in graph[node].items():
                        weight = Fraction(str(data["weight"]))
                        self.product.add_edge((node, edge.source), (target, edge.target), weight=weight)
        self.accepting = {state for state in self.product if state[1] in automaton.accepting}
        self.zeros = set(self.accepting)
        while lost := {state for state in self.zeros if not self._later(state) & self.zeros}:
            self.zeros -= lost
        self.energy = dict.fromkeys(self.product, math.inf)
        if self.zeros:
            self.energy |= nx.multi_source_dijkstra_path_length(self.product.reverse(), self.zeros)
        self.initial = [(initial, s) for s in automaton.initial if self.energy[initial, s] < math.inf]
        self.plans = functools.cache(self._plans)
        self.first_steps = functools.cache(self._first_steps)

    def _later(self, state):
        return {far for near in self.product[state] for far in {near, *nx.descendants(self.product, near)}}

    def action(self, source, target):
        return list(self.graph[source[0]]).index(target[0])

    def _plans(self, state, length):
        if length == 0:
            return [()]
        firsts = [first for first in self.product[state] if self.energy[first] < math.inf]
        return [(first, *rest) for first in firsts for rest in self.plans(first, length - 1)]

    def valid_plans(self, state, constraint, horizon):
        kind, value = constraint
        plans = self.plans(state, horizon)
        if kind == "zero at":
            return [plan for plan in plans if self.energy[plan[value - 1]] == 0]
        return plans if kind == "free" else [plan for plan in plans if self.energy[plan[-1]] < value]

    def _first_steps(self, state, constraint, horizon):
        """The first state of each valid plan, with the constraint that the plan leaves."""
        plans = self.valid_plans(state, constraint, horizon)
        return {(plan[0], self.constraint_after(plan)) for plan in plans}

    def constraint_after(self, plan):
        energies = [self.energy[state] for state in plan]
        if energies[0] == 0:
            return FREE
        return ("zero at", energies.index(0)) if 0 in energies else ("below", energies[-1])


class EnumeratedShield:
    """A graph of (product state, constraint, steps since the last zero). A shield state is a set of nodes."""

    def __init__(self, model, horizon, max_gap=None):
        self.model, self.graph = model, nx.DiGraph()
        starts = [(state, FREE, 0) for state in model.initial]
        self.graph.add_nodes_from(starts)
        pending = list(starts)
        while pending:
            node = state, constraint, age = pending.pop()
            if max_gap is not None and age >= max_gap:
                continue
            for first, after in model.first_steps(state, constraint, horizon):
                following = (first, after, 0 if max_gap is None or model.energy[first] == 0 else age + 1)
                if following not in self.graph:
                    pending.append(following)
                self.graph.add_edge(node, following, action=model.action(state, first))
        while max_gap is not None and (stuck := [node for node in self.graph if not self.graph[node]]):
            self.graph.remove_nodes_from(stuck)
        self.initial = frozenset(node for node in starts if node in self.graph)

    def moves(self, nodes):
        """The shield state after each allowed action."""
        moves = {}
        for _, following, action in self.graph.edges(nodes, data="action"):
            moves[action] = moves.get(action, frozenset()) | {following}
        return moves

    def longest_gap(self):
        @functools.cache
        def longest(node):
            return 1 + max(0 if after[1] == FREE else longest(after) for after in self.graph[node])

        reached = {far for start in self.initial for far in {start, *nx.descendants(self.graph, start)}}
        return max(longest(node) for node in reached if node[1] == FREE)
