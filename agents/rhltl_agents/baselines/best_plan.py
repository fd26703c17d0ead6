"""The plan with the highest predicted reward under a constraint, by dynamic programming.

A *zero* is a product state of energy 0. `rhltl_gym.shield.energy.constraints` defines plans and levels.
A *node* is a product state at one index of the plan, with whether a zero has met the constraint on the way.
Only nodes that the present state reaches are made, so the work grows with the horizon and not the map.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64 as unsigned  # an index that can't be negative saves three instructions

from rhltl_gym import Settings, Task
from rhltl_gym.planning import (
    NO_ZERO,
    Constraint,
    Direct,
    OwnsArrays,
    constraint_after,
    hot,
    met_by_ending,
    met_by_zero,
    require_memory,
)

# `key` is twice the product state, plus 1 once the constraint is met. A node has a link for each edge.
# The best way on from a node has a `value`, a last level, and a `delay`: its rewards weighted by their wait.
_NODE = np.dtype(
    [
        ("value", "f8"),
        ("end", "i8"),
        ("delay", "f8"),
        ("key", "i8"),
        ("first_link", "i8"),
        ("best_edge", "i8"),
    ]
)
_NO_ROOM = -1


@dataclasses.dataclass(slots=True)
class Plan:
    actions: list[int]
    product_states: list[int]
    states: list[int]
    reward: float
    leaves: tuple[int, int]  # the Constraint for the next plan


class _Problem(NamedTuple):
    edges: Any  # the task's
    levels: np.ndarray
    weights: np.ndarray
    visible: np.ndarray
    reward_scale: float
    move_cost: float
    width: int
    eager: bool


class _Workspace(NamedTuple):
    observation: np.ndarray
    starts: np.ndarray
    allowed: np.ndarray  # [action]: the first moves to consider
    rewards: np.ndarray  # [state]: zero between calls
    node_of: np.ndarray  # [key]: only to be trusted if that node is in the newest layer and has the key
    nodes: np.ndarray
    links: np.ndarray
    plan: np.ndarray  # [3, index]: actions, product states and states


class Planner(OwnsArrays):
    """Finds the plan with the highest predicted reward that meets a constraint.

    Many plans tie, and the paper doesn't say which to take. The planner prefers the plan that ends on the
    highest energy, which leaves the next plan most room; then, if `eager`, the one that collects soonest;
    then the first in the order of the actions.
    """

    def __init__(self, task: Task, layout: Any, settings: Settings, eager: bool) -> None:
        width = task.automaton.num_states
        model = (task.edges, task.levels, task.system.weights, layout.visible)
        self._problem = _Problem(*model, layout.reward_scale, settings.move_cost, width, eager)
        self._work = _Workspace(
            np.zeros(layout.size, np.float32),
            np.zeros(width, np.int64),
            np.ones(task.system.num_actions, bool),
            np.zeros(task.system.num_states),
            np.zeros(2 * len(task.levels), np.int32),
            np.zeros(width + 256, _NODE),
            np.zeros(2048, np.int32),
            np.zeros((3, settings.horizon), np.int64),
        )
        self._kernel = Direct(_solve, self._problem, self._work, 0, 0, 0)

    def best(
        self,
        starts: np.ndarray | list[int],
        constraint: tuple[int, int],
        observation: np.ndarray,
        allowed: Any = True,
    ) -> Plan | None:
        """Return the best plan that meets `constraint` from any product state in `starts`, or None."""
        work = self._work
        work.observation[...], work.allowed[...] = observation, allowed
        for place, start in enumerate(starts):
            work.starts[place] = start
        below, zero_at = constraint
        reward, below, zero_at = self._kernel.call(self._problem, work, len(starts), below, zero_at)
        if below == _NO_ROOM:
            self._grow()
            return self.best(starts, constraint, observation, allowed)
        actions, product_states, states = work.plan.tolist()
        return (
            None if reward == -math.inf else Plan(actions, product_states, states, reward, (below, zero_at))
        )

    def _grow(self) -> None:
        nodes, links = self._work.nodes, self._work.links
        require_memory("The controller's search", 2 * (nodes.nbytes + links.nbytes), "Use a shorter horizon")
        self._work = self._work._replace(
            nodes=np.zeros(2 * len(nodes), _NODE), links=np.zeros(2 * len(links), np.int32)
        )


@hot
def _expand(problem: _Problem, work: _Workspace, num_starts: int, constraint: Constraint) -> tuple[int, int]:
    """Make the nodes, layer by layer, and return where the last layer begins and ends.

    The first number is `_NO_ROOM` if the workspace is too small.
    """
    edges, nodes = problem.edges, work.nodes
    for node in range(num_starts):
        nodes[node].key = 2 * work.starts[node]
    begin, count, num_links = 0, num_starts, 0
    for index in range(1, work.plan.shape[1] + 1):
        end, zero_counts = count, met_by_zero(constraint, index)
        for node in range(begin, end):
            source, met = nodes[node].key >> 1, nodes[node].key & 1
            degree = edges.offsets[source + 1] - edges.offsets[source]
            if count + degree > len(nodes) or num_links + degree > len(work.links):
                return _NO_ROOM, 0
            nodes[node].first_link = num_links
            for target in edges.targets[edges.offsets[source] : edges.offsets[source + 1]]:
                key = 2 * target + (met | (zero_counts and problem.levels[target] == 0))
                # Whether the node is new can't be predicted, so there is no branch on it.
                known = work.node_of[unsigned(key)]
                is_new = (known < end) | (known >= count) | (nodes[unsigned(known)].key != key)
                child = known + is_new * (count - known)
                nodes[unsigned(count)].key, work.node_of[unsigned(key)] = key, child
                count += is_new
                work.links[unsigned(num_links)] = child
                num_links += 1
        begin = end
    return begin, count


@hot
def _child(problem: _Problem, work: _Workspace, node: int, edge: int) -> int:
    return work.links[work.nodes[node].first_link + edge - problem.edges.offsets[work.nodes[node].key >> 1]]


@hot
def _beats(value: float, end: int, delay: float, best_value: float, best_end: int, best_delay: float) -> bool:
    wins_tie = (end > best_end) | ((end == best_end) & (delay < best_delay))
    return (value > best_value) | ((value == best_value) & wins_tie)


@hot
def _evaluate(problem: _Problem, work: _Workspace, node: int, is_start: bool) -> None:
    """Store in `node` its best edge, and the most that a plan can collect from the node on.

    The node's own reward is included, unless it is a start.
    """
    edges, here = problem.edges, work.nodes[node]
    source = here.key >> 1
    state = unsigned(source) // unsigned(problem.width)
    best_value, best_end, best_delay, best_edge = -np.inf, 0, 0.0, 0
    start, weights = edges.offsets[source], problem.weights[state]
    actions, links = edges.actions[start : edges.offsets[source + 1]], work.links[here.first_link :]
    for place in range(len(actions)):
        action, child, edge = unsigned(actions[place]), work.nodes[unsigned(links[place])], start + place
        value = child.value - problem.move_cost * weights[action]
        delay = child.delay + value if problem.eager else 0.0
        is_better = _beats(value, child.end, delay, best_value, best_end, best_delay)
        if is_better & (work.allowed[action] | (not is_start)):
            best_value, best_end, best_delay, best_edge = value, child.end, delay, edge
    here.value = best_value if is_start else best_value + work.rewards[state]
    here.end, here.delay, here.best_edge = best_end, best_delay, best_edge


@hot
def _set_rewards(problem: _Problem, work: _Workspace, scale: float) -> None:
    visible = problem.visible[work.starts[0] // problem.width]
    for slot in range(len(visible)):
        if visible[slot] >= 0:
            work.rewards[visible[slot]] = work.observation[slot] * scale


@hot
def _write_plan(problem: _Problem, work: _Workspace, node: int) -> Constraint:
    """Write the best plan from a node, and return the constraint that it leaves."""
    first_zero, level = NO_ZERO, 0
    for place in range(work.plan.shape[1]):
        edge = work.nodes[node].best_edge
        target = problem.edges.targets[edge]
        work.plan[0, place], work.plan[1, place] = problem.edges.actions[edge], target
        work.plan[2, place], level = target // problem.width, problem.levels[target]
        if level == 0 and first_zero == NO_ZERO:
            first_zero = place + 1
        node = _child(problem, work, node, edge)
    return constraint_after(first_zero, level)


@hot
def _solve(
    problem: _Problem, work: _Workspace, num_starts: int, below: int, zero_at: int
) -> tuple[float, int, int]:
    """Write the best plan. Returns its reward, and the two parts of the constraint that it leaves."""
    constraint, nodes = Constraint(below, zero_at), work.nodes
    last_layer, count = _expand(problem, work, num_starts, constraint)
    if last_layer == _NO_ROOM:
        return 0.0, _NO_ROOM, 0
    _set_rewards(problem, work, problem.reward_scale)
    for node in range(last_layer, count):
        last = nodes[node].key >> 1
        valid = nodes[node].key & 1 or met_by_ending(constraint, problem.levels[last])
        nodes[node].value = work.rewards[unsigned(last) // unsigned(problem.width)] if valid else -np.inf
        nodes[node].end, nodes[node].delay = problem.levels[last], 0.0
    for node in range(last_layer - 1, -1, -1):
        _evaluate(problem, work, node, node < num_starts)
    _set_rewards(problem, work, 0.0)

    root = 0
    for node in range(1, num_starts):
        own, best = nodes[node], nodes[root]
        root = node if _beats(own.value, own.end, own.delay, best.value, best.end, best.delay) else root
    if nodes[root].value == -np.inf:
        return -np.inf, 0, 0
    below, zero_at = _write_plan(problem, work, root)
    return nodes[root].value, below, zero_at
