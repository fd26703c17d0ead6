"""The shield's step: which pairs of a product state and a constraint follow from a move."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, unsigned, widened
from rhltl_gym.shield.energy.constraints import (
    FREE,
    NO_ZERO,
    Constraint,
    beyond,
    constraint_after,
    either,
    is_empty,
)
from rhltl_gym.shield.energy.plans import Plans, highest_valid_end, valid_first_zeros
from rhltl_gym.shield.energy.steps_to_zero import Steps
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.solvers.product import Edges

ENERGY, SAFETY, OFF = range(3)

# A *pair* is a product state and the set of constraints that it may be under. With max_gap it also has an
# *age*, which is the number of steps since its last zero.
PAIR = np.dtype([("zero_at", "i8"), ("state", "i4"), ("below", "i4"), ("age", "i4")], align=True)
# A move's record has the lowest level, the highest `below` and the most spare steps among the pairs that the
# move leads to.
MOVE = np.dtype([("level", "i4"), ("below", "i4"), ("spare", "i4"), ("allowed", "?")], align=True)
# A run's *standing* has its system state and the number of its tracked pairs, with their lowest level,
# highest `below` and least age.
STANDING = np.dtype([("state", "i8"), ("count", "i8"), ("level", "i4"), ("below", "i4"), ("age", "i8")])


class Rules(NamedTuple):
    """The constant tables and settings that the energy shield's kernels read."""

    mode: int
    max_gap: int  # 0 for none
    edges: Edges
    levels: np.ndarray
    plans: Plans
    deadline: Steps
    successors: np.ndarray
    initial_state: int
    initial_pairs: np.ndarray


class Trackers(NamedTuple):
    """The shield's changing state, with a row for each run of a batch."""

    standing: np.ndarray  # [run] of STANDING
    pairs: np.ndarray  # [run, 2, capacity] of PAIR; the second half is scratch space
    moves: np.ndarray  # [run, action] of MOVE


@hot
def follow(rules: Rules, constraint: Constraint, age: int, first: int) -> tuple[Constraint, int, int]:
    """Move to the product state `first`, by every valid plan that begins there and can keep the deadline.

    Returns the constraints that those plans impose on the next plan (empty if there is no such plan), the new
    age, and the steps to spare before the deadline.
    """
    if rules.mode != ENERGY:
        return Constraint(FREE, 0), 0, 0
    after, spare = Constraint(0, 0), 0
    time_left = rules.max_gap - age - 1
    zeros = valid_first_zeros(rules.plans, constraint, first)
    if zeros:
        for offset in range(rules.plans.lowest_end.shape[1]):
            if (zeros >> offset) & 1:
                margin = time_left + rules.deadline.by_zero[first, offset] if rules.max_gap else 0
                if margin >= 0:
                    after, spare = either(after, constraint_after(offset + 1, 0)), max(spare, margin)
    slot = highest_valid_end(rules.plans, constraint, first)
    if slot >= 0:
        margin = time_left + rules.deadline.by_end[slot] if rules.max_gap else 0
        if margin >= 0:
            after = either(after, constraint_after(NO_ZERO, widened(rules.plans.end_levels[unsigned(slot)])))
            spare = max(spare, margin)
    return after, age + 1 if rules.max_gap and rules.levels[first] > 0 else 0, spare


@hot
def constraint_of(pair: np.record) -> Constraint:
    return Constraint(widened(pair.below), pair.zero_at)


@hot
def _add_pair(pairs: np.ndarray, count: int, state: int, constraint: Constraint, age: int) -> int:
    """Add a pair to the first `count` of `pairs`, and return the new count.

    A pair drops any constraint that a younger pair of the same product state covers.
    """
    for place in range(count):
        if pairs[place].state == state and pairs[place].age < age:
            constraint = beyond(constraint, constraint_of(pairs[place]))
    if is_empty(constraint):
        return count
    place = 0
    while place < count:
        pair = pairs[place]
        if pair.state == state and pair.age >= age:
            if pair.age == age:
                constraint = either(constraint, constraint_of(pair))
            rest = beyond(constraint_of(pair), constraint)
            pair.below, pair.zero_at = rest
            if is_empty(rest):
                count -= 1
                pairs[place] = pairs[count]
                continue
        place += 1
    pair = pairs[count]
    pair.state, pair.below, pair.zero_at, pair.age = state, constraint.below, constraint.zero_at, age
    return count + 1


@hot
def survey(rules: Rules, trackers: Trackers, run: int) -> None:
    """Compute a run's standing and the record of each move, including the mask, from its tracked pairs."""
    standing, moves = trackers.standing[run], trackers.moves[run]
    standing.level, standing.below, standing.age = DEAD, 0, rules.max_gap
    for action in range(len(moves)):
        move = moves[action]
        move.level, move.below, move.spare = DEAD, 0, 0
        move.allowed = rules.mode == OFF and rules.successors[standing.state, action] >= 0
    for place in range(standing.count):
        pair = trackers.pairs[run, 0, place]
        standing.level = min(standing.level, rules.levels[pair.state])
        standing.below = max(standing.below, pair.below)
        standing.age = min(standing.age, pair.age)
        constraint, age = constraint_of(pair), pair.age
        for edge in range(rules.edges.offsets[pair.state], rules.edges.offsets[pair.state + 1]):
            first = rules.edges.targets[unsigned(edge)]
            after, _, spare = follow(rules, constraint, age, first)
            if not is_empty(after):
                move = moves[unsigned(rules.edges.actions[unsigned(edge)])]
                move.allowed = True
                move.level = min(move.level, rules.levels[unsigned(first)])
                move.below = max(move.below, after.below)
                move.spare = max(move.spare, spare)


@hot
def restart_pairs(rules: Rules, trackers: Trackers, run: int) -> None:
    standing = trackers.standing[run]
    standing.state, standing.count = rules.initial_state, 0
    for state in rules.initial_pairs:
        standing.count = _add_pair(trackers.pairs[run, 0], standing.count, state, Constraint(FREE, 0), 0)


@hot
def restart(rules: Rules, trackers: Trackers, run: int) -> None:
    restart_pairs(rules, trackers, run)
    survey(rules, trackers, run)


@hot
def replacement(rules: Rules, trackers: Trackers, run: int) -> int:
    """Return the first of the allowed actions that lead to the lowest energy."""
    moves, action = trackers.moves[run], 0
    for other in range(1, len(moves)):
        if moves[other].level < moves[action].level:
            action = other
    return action


@hot
def advance_pairs(rules: Rules, trackers: Trackers, run: int, action: int) -> None:
    standing, pairs, following = trackers.standing[run], trackers.pairs[run, 0], trackers.pairs[run, 1]
    count = 0
    for place in range(standing.count):
        pair = pairs[place]
        for edge in range(rules.edges.offsets[pair.state], rules.edges.offsets[pair.state + 1]):
            if rules.edges.actions[edge] == action:
                first = rules.edges.targets[edge]
                after, age, _ = follow(rules, constraint_of(pair), pair.age, first)
                count = _add_pair(following, count, widened(first), after, age)
    for place in range(count):
        pairs[place] = following[place]
    standing.state, standing.count = rules.successors[standing.state, action], count


@hot
def advance(rules: Rules, trackers: Trackers, run: int, action: int, outcome: int) -> None:
    advance_pairs(rules, trackers, run, action)
    survey(rules, trackers, run)


@hot
def copy_run(rules: Rules, source: Trackers, row: int, target: Trackers, target_row: int) -> None:
    target.standing[target_row] = source.standing[row]
    for place in range(source.standing[row].count):
        target.pairs[target_row, 0, place] = source.pairs[row, 0, place]
    copy_into(target.moves[target_row], source.moves[row])
