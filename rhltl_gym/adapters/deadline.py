"""The deadline that fits an env's time limit."""

from collections.abc import Collection, Hashable

import numpy as np

from rhltl_gym.task.finishing import FinishingTask, reached_by_steps
from rhltl_gym.task.task import Task


def stays_done(task: Task, ends: Collection[Hashable]) -> bool:
    """Whether each visit is followed by nothing but visits, or by the episode's end."""
    edges, is_zero = task.edges, task.levels == 0
    after_visits = np.zeros(len(is_zero), bool)
    after_visits[_running(task, _visits(task), ends)] = True
    return bool(is_zero[edges.targets[np.repeat(after_visits, np.diff(edges.offsets))]].all())


def fitting_gaps(task: Task, ends: Collection[Hashable], steps: int) -> list[int]:
    """The values of `max_gap` that get a task that ends done in `steps`, the best first.

    A visit comes one step after the state that earns it. If the episode ends in that state, the visit needs
    no step of the env's, and so may be step `steps + 1`. Otherwise it should come within the episode,
    unless the state can only be reached with the very last step. But a visit that has waited for a debt
    comes with the step that pays, so that must be a step of the episode.
    """
    visits = _visits(task)
    if isinstance(task, FinishingTask) and task.owes[visits % task.product.width].any():
        return [steps]
    return [steps, steps + 1] if len(_running(task, visits, ends)) else [steps + 1]


def _visits(task: Task) -> np.ndarray:
    return np.flatnonzero((task.levels == 0) & reached_by_steps(task.edges, task.initial))


def _running(task: Task, visits: np.ndarray, ends: Collection[Hashable]) -> np.ndarray:
    states = task.system.states
    return visits[[states[state] not in ends for state in (visits // task.product.width).tolist()]]
