"""Seeded random tasks, each with its brute-force model."""

import functools
import random
from typing import NamedTuple

import networkx as nx

from brute_force import Model
from rhltl_gym import Automaton, Task, TransitionSystem
from rhltl_gym.logic.automata.automaton import Edge

LABELS = ("a", "b", "c")
FORMULAS = (
    "GF a",
    "GF a & GF b",
    "GF a & G !c",
    "FG a",
    "FG !c & GF b",
    "GF a | FG b",
    "G(a -> X(!a U b)) & GF a",
    "F(a & XF b) & G !c",
    "!b U a",
    "G(a -> F b) & G(b -> X !b)",
    "GF(a & X b)",
    "G !c",
)
# 0.1 + 0.2 is not 0.3 in floats, though the energies are equal.
WEIGHTS = ((1,), (1, 2, 3), (0.1, 0.2, 0.3, 0.7))


class Case(NamedTuple):
    system: TransitionSystem
    automaton: Automaton
    model: Model
    formula: str | None

    def task(self):
        return Task(self.system, self.automaton, warn=False)


def _graph(draw):
    size, weights = draw.randint(2, 8), draw.choice(WEIGHTS)
    graph = nx.DiGraph()
    for node in range(size):
        graph.add_node(node, labels={label for label in LABELS if draw.random() < 0.3})
    for node in range(size):
        targets = draw.sample(range(size), min(size, draw.choice([0, 1, 1, 2, 2, 2, 3])))
        for target in targets + [(node + 1) % size] * (draw.random() < 0.6):
            graph.add_edge(node, target, weight=draw.choice(weights))
    return graph


def _automaton(draw):
    size = draw.randint(2, 4)
    edges = []
    for source in range(size):
        for _ in range(draw.randint(1, 3)):
            names = draw.sample(LABELS, draw.choice([0, 1, 1, 2]))
            required = frozenset(name for name in names if draw.random() < 0.5)
            edges.append(Edge(source, draw.randrange(size), required, frozenset(names) - required))
    initial = tuple(sorted({0, draw.choice([0, 0, 1])}))
    return Automaton(size, initial, frozenset({size - 1, draw.randrange(1, size)}), LABELS, tuple(edges))


@functools.cache
def random_case(seed):
    draw = random.Random(seed)
    graph, formula = _graph(draw), draw.choice(FORMULAS) if seed % 2 else None
    automaton = Automaton.from_formula(formula) if formula else _automaton(draw)
    return Case(
        TransitionSystem.from_networkx(graph, 0, LABELS), automaton, Model(graph, 0, automaton), formula
    )


def feasible_cases(count):
    return [case for case in map(random_case, range(count)) if case.model.initial]
