"""The tables for `max_gap`: the fewest steps to a zero from which the deadline can be kept for ever."""

import bisect

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.options import LARGEST_GAP
from rhltl_gym.shield.energy.plans import Plans
from rhltl_gym.shield.energy.steps_to_zero import SHORTEST, Steps, measure_steps
from rhltl_gym.task.task import Task


def no_deadline() -> Steps:
    """Return empty tables, for a shield with no `max_gap`."""
    return Steps(np.zeros((0, 1), np.int32), np.zeros(0, np.int32), np.zeros(0, np.int32))


def steps_to_lasting_zeros(task: Task, plans: Plans, max_gap: int) -> Steps | None:
    """Return the fewest steps, negated, to a zero from which `max_gap` can be kept for ever.

    Those zeros are the largest set whose members each reach the set again within `max_gap` steps. Returns
    None if no initial state reaches the set in time.
    """
    size = sum(table.nbytes for table in plans) + plans.end_levels.nbytes + plans.lowest_end.nbytes
    limits.require_memory("A shield with max_gap", size, "Use a shorter horizon or a smaller task")
    goals = task.levels == 0
    while True:
        steps = measure_steps(task, plans, goals, SHORTEST)
        in_time = -steps.when_free <= max_gap
        if not in_time[task.initial].any():
            return None
        if in_time[goals].all():
            return steps
        goals &= in_time


def least_feasible_gap(task: Task, plans: Plans) -> int:
    def is_feasible(max_gap: int) -> bool:
        return steps_to_lasting_zeros(task, plans, max_gap) is not None

    too_small, enough = 0, 1
    while not is_feasible(enough):
        too_small, enough = enough, min(2 * enough, LARGEST_GAP)
    return bisect.bisect_left(range(enough), True, lo=too_small + 1, key=is_feasible)
