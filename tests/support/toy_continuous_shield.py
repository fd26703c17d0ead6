"""A continuous shield from outside the package, for worlds with no noise in which a start reaches few points.

It lists the nodes that a run can reach. A node is a point, with the automaton's state before it reads the
point's labels. The shield allows the actions after which a visit can still come within `max_gap` steps.
"""

import math

import networkx as nx
import numpy as np

import rhltl_gym


def point_of(state):
    return tuple(np.round(np.asarray(state, float), 9).tolist())


class LatticeShield(rhltl_gym.RunningShield):
    modes = {"lattice": rhltl_gym.ContinuousShield.modes["deadline"]}  # Its one option is max_gap.

    def __init__(self, dynamics, automaton, options):
        if dynamics.noise.any() or dynamics.ends or any(dynamics.wraps):
            raise rhltl_gym.InputError("The lattice shield takes no noise, no ends and no axis that wraps.")
        self.dynamics, self.automaton = dynamics, automaton
        self.max_gap = self.gap_bound = options.max_gap or 20

    def labels(self, point):
        return frozenset(name for name in self.dynamics.labels if self.dynamics.holds(name, [point])[0])

    def explore(self, starts):
        """For each node that `starts` lead to, the nodes that each action may lead to."""
        moves, due = {}, list(starts)
        while due:
            if (node := due.pop()) in moves:
                continue
            if len(moves) > 5000:
                raise rhltl_gym.InputError("This start reaches too many points for the lattice shield.")
            point, state = node
            is_inside = (self.dynamics.low <= point).all() and (point <= self.dynamics.high).all()
            states = self.automaton.successors(state, self.labels(point)) if is_inside else []
            points = map(point_of, self.dynamics.successors([point])[0].mean(axis=-1))
            moves[node] = [[(after, each) for each in states] for after in points]
            due += [target for targets in moves[node] for target in targets]
        return moves

    def steps_to_visit(self, moves):
        """A visit is a step to an accepting node from which the next visit can come in time too."""
        backward = nx.DiGraph((target, node) for node in moves for each in moves[node] for target in each)
        visits = {node for node in backward if node[1] in self.automaton.accepting}
        while visits:
            steps = nx.multi_source_dijkstra_path_length(backward, visits, cutoff=self.max_gap - 1)
            if (kept := visits & {node for target in steps for node in backward[target]}) == visits:
                return steps
            visits = kept
        return {}

    def reset(self, state):
        starts = [(point_of(state), each) for each in self.automaton.initial]
        moves = self.explore(starts)
        steps = self.steps_to_visit(moves)
        served = [node for node in starts if any(target in steps for each in moves[node] for target in each)]
        if not served:
            raise rhltl_gym.InfeasibleTaskError(
                f"From {state}, visits can't come every {self.max_gap} steps."
            )
        self.moves, self.steps, self.node, self.left = moves, steps, served[0], self.max_gap
        self.state = np.array(state, float)
        self.read_labels(self.labels(self.node[0]), is_start=True)
        self.facts = {"energy": float(1 + min(self.needs())), "accepting": False, "violated": False}

    def needs(self):
        """For each action, the steps to a visit that are needed after it."""
        return [min(map(self.need, targets), default=math.inf) for targets in self.moves[self.node]]

    def need(self, node):
        return self.steps.get(node, math.inf)

    def action_masks(self):
        return np.array(self.needs()) < self.left

    def fallback_action(self):
        return int(np.argmin(self.needs()))

    def arrive(self, action, state, ending=rhltl_gym.Ending.NONE):
        node = min(self.moves[self.node][action], key=self.need)
        if not np.allclose(node[0], state, rtol=0, atol=1e-6):
            raise rhltl_gym.ModelMismatchError(
                f"Action {action} led to {state}, but the model says {node[0]}."
            )
        self.node, self.state, is_visit = node, np.array(state, float), self.need(node) == 0
        self.left = self.max_gap if is_visit else self.left - 1
        self.read_labels(self.labels(node[0]))
        self.facts = {"energy": float(self.need(node)), "accepting": is_visit, "violated": False}
        return self.verdict() if ending else self.info()

    def info(self):
        return dict(self.facts)
