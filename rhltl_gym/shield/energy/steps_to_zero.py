"""The most, or the fewest, steps that valid plans can take to the next state of energy 0.

Pairs of a product state and a constraint form a graph with no cycle between zeros, because `below` levels
fall and `zero_at` indices count down. So one sweep, from the lowest level up, measures every pair. The sweep
always maximises, and counts a step as -1 to find the fewest.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, kernel
from rhltl_gym.shield.energy.constraints import FREE, NO_ZERO, Constraint, constraint_after
from rhltl_gym.shield.energy.plans import Plans, valid_first_zeros
from rhltl_gym.solvers.product import Edges
from rhltl_gym.task.task import Task

LONGEST, SHORTEST = 1, -1
NEVER = -(2**30)

_PAIRS_PER_CALL = 2_000_000  # A kernel call measures about this many pairs, so that Ctrl-C can interrupt.


class Steps(NamedTuple):
    """The steps to a goal, negated if they are the fewest, or NEVER if no goal can be reached."""

    by_zero: np.ndarray  # [p, k]: from p, after a plan whose first zero is at offset k
    by_end: np.ndarray  # [slot]: after a plan that ends on Plans.end_levels[slot]; only kept for SHORTEST
    when_free: np.ndarray  # [p]: from p, with no constraint


class _Sweep(NamedTuple):
    edges: Edges
    plans: Plans
    sign: int
    steps: Steps
    latest: np.ndarray  # [p]: the value on the highest of p's end levels that the sweep has passed
    pending: np.ndarray
    slots: np.ndarray  # [p]: the index in Plans.end_levels of p's next end level
    heads: np.ndarray  # [level]: the first state whose next end level this is; `links` chains the rest
    links: np.ndarray


def measure_steps(task: Task, plans: Plans, goals: np.ndarray, sign: int) -> Steps:
    """Return the most (`sign` is LONGEST) or the fewest (SHORTEST) steps from each pair to a goal.

    `goals` marks the zeros that count. A run that meets any other zero first never reaches a goal.
    """
    size = len(task.levels)

    def never(*shape: int) -> np.ndarray:
        return np.full(shape, NEVER, np.int32)

    num_ends = len(plans.end_levels) if sign == SHORTEST else 0
    steps = Steps(never(*plans.lowest_end.shape), never(num_ends), never(size))
    steps.by_zero[goals, 0] = 0
    scratch = never(size), never(size), plans.end_offsets.copy(), never(len(task.level_energies)), never(size)
    sweep = _Sweep(task.edges, plans, sign, steps, *scratch)
    _begin(sweep)
    level = 0
    while level < len(sweep.heads):
        level = _climb(sweep, level)
    _finish(sweep)
    return steps


@hot
def _value(sweep: _Sweep, state: int, constraint: Constraint) -> int:
    best = NEVER
    for edge in range(sweep.edges.offsets[state], sweep.edges.offsets[state + 1]):
        first = sweep.edges.targets[edge]
        if constraint.below > 0:
            best = max(best, sweep.latest[first])
        zeros = valid_first_zeros(sweep.plans, constraint, first)
        if zeros:
            for offset in range(sweep.steps.by_zero.shape[1]):
                if (zeros >> offset) & 1:
                    best = max(best, sweep.steps.by_zero[first, offset])
    return NEVER if best == NEVER else best + sweep.sign


@hot
def _enqueue(sweep: _Sweep, state: int) -> None:
    if sweep.slots[state] < sweep.plans.end_offsets[state + 1]:
        level = sweep.plans.end_levels[sweep.slots[state]]
        sweep.links[state], sweep.heads[level] = sweep.heads[level], state


@hot
def _begin(sweep: _Sweep) -> None:
    for offset in range(1, sweep.steps.by_zero.shape[1]):
        for state in range(len(sweep.latest)):
            if sweep.plans.near_zero[state]:
                sweep.steps.by_zero[state, offset] = _value(sweep, state, constraint_after(offset + 1, 0))
    for state in range(len(sweep.latest)):
        _enqueue(sweep, state)


@hot
def _climb(sweep: _Sweep, level: int) -> int:
    """Measure the pairs of the levels from `level` up, and return the level at which to resume."""
    measured = 0
    while level < len(sweep.heads) and measured < _PAIRS_PER_CALL:
        # `below` is a strict bound, so the values of this level stay pending until all are known.
        state = sweep.heads[level]
        while state >= 0:
            sweep.pending[state] = _value(sweep, state, constraint_after(NO_ZERO, level))
            state = sweep.links[state]
        state = sweep.heads[level]
        while state >= 0:
            following = sweep.links[state]
            sweep.latest[state] = sweep.pending[state]
            if sweep.sign == SHORTEST:
                sweep.steps.by_end[sweep.slots[state]] = sweep.pending[state]
            sweep.slots[state] += 1
            _enqueue(sweep, state)
            state = following
            measured += 1
        level += 1
    return level


@kernel
def _finish(sweep: _Sweep) -> None:
    for state in range(len(sweep.latest)):
        sweep.steps.when_free[state] = _value(sweep, state, Constraint(FREE, 0))
