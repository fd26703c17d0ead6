"""The deadline that fits an env's time limit."""

from collections.abc import Collection, Hashable

import numpy as np

from rhltl_gym.base.sparse import csr_array
from rhltl_gym.solvers.energy import reachable
from rhltl_gym.task.finishing import FinishingTask
from rhltl_gym.task.task import Task

# Kinds of visit: the episode goes on after it, a step that is no visit may follow, it has waited for a debt.
RUNNING, UNDONE, OWING = 1, 2, 4


def visits_ahead(task: Task, ends: Collection[Hashable]) -> bytes:
    """For each state as the start, the sum of the kinds of visit that steps can lead to."""
    edges, is_zero, system = task.edges, task.levels == 0, task.system
    sources = np.repeat(np.arange(len(is_zero), dtype=np.int32), np.diff(edges.offsets))
    backward = csr_array((np.ones(len(sources), bool), (edges.targets, sources)), is_zero.shape * 2)

    def ahead(visits: np.ndarray) -> np.ndarray:
        leads_there = backward.T @ reachable(backward.indptr, backward.indices, np.flatnonzero(visits))
        return leads_there.reshape(system.num_states, -1)[:, task.automaton.initial].any(axis=1)

    running = is_zero & np.repeat([state not in ends for state in system.states], task.product.width)
    kinds = RUNNING * ahead(running) + UNDONE * ahead(running & (backward.T @ ~is_zero))
    if isinstance(task, FinishingTask):
        kinds += OWING * ahead(is_zero & np.tile(task.owes, system.num_states))
    return kinds.astype(np.uint8).tobytes()


def fitting_gaps(ahead: int, steps: int) -> list[int]:
    """The values of `max_gap` that get a task that ends done in `steps`, the best first.

    A visit comes one step after the state that earns it. If the episode ends in that state, the visit needs
    no step of the env's, and so may be step `steps + 1`. Otherwise it should come within the episode,
    unless the state can only be reached with the very last step. But a visit that has waited for a debt
    comes with the step that pays, so that must be a step of the episode.
    """
    return [steps] if ahead & OWING else [steps, steps + 1] if ahead & RUNNING else [steps + 1]
