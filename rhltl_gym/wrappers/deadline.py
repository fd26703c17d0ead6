"""The deadline that fits an env's time limit."""

from collections.abc import Collection, Hashable

import numpy as np
from scipy.sparse import csr_array

from rhltl_gym.solvers.energy import reachable
from rhltl_gym.task.finishing import FinishingTask
from rhltl_gym.task.task import Task

# These flags are the kinds of visit. RUNNING: the episode goes on after the visit. UNDONE: a step that is no
# visit may follow it. OWING: the visit has waited until the formula owed nothing.
RUNNING, UNDONE, OWING = 1, 2, 4


def visits_ahead(task: Task, ends: Collection[Hashable]) -> bytes:
    """Return, for each state as the start, the flags of all kinds of visit that a run can reach."""
    edges, is_zero, system = task.edges, task.levels == 0, task.system
    # The `csr_array` of `base.sparse` won't do here, since it would sort the task's own arrays.
    forward = csr_array((np.ones(len(edges.targets), bool), edges.targets, edges.offsets), is_zero.shape * 2)
    backward = forward.tocsc()

    def ahead(visits: np.ndarray) -> np.ndarray:
        leads_there = forward @ reachable(backward.indptr, backward.indices, np.flatnonzero(visits))
        return leads_there.reshape(system.num_states, -1)[:, task.automaton.initial].any(axis=1)

    running = is_zero & np.repeat([state not in ends for state in system.states], task.product.width)
    kinds = np.where(ahead(running), RUNNING, 0)
    kinds[ahead(running & (forward @ ~is_zero))] |= UNDONE
    if isinstance(task, FinishingTask):
        kinds[ahead(is_zero & np.tile(task.owes, system.num_states))] |= OWING
    return kinds.astype(np.uint8).tobytes()


def fitting_gaps(ahead: int, steps: int) -> list[int]:
    """Return the values of `max_gap` that get a task finished within `steps`, the best first.

    `ahead` has the flags from `visits_ahead`.

    A visit comes one step after the state that earns it. If the episode ends in that state, the visit needs
    no step of the env's, and so may be step `steps + 1`. Otherwise it should come within the episode,
    unless the state can only be reached with the very last step. But a visit that has waited for a debt
    comes with the step that pays, so that must be a step of the episode.
    """
    return [steps] if ahead & OWING else [steps, steps + 1] if ahead & RUNNING else [steps + 1]


def or_be_cut_short(least_gap: int, terminates: bool) -> str:
    """Return the advice to pass a larger `max_gap`, for an error about too short a time limit.

    The advice is empty if the limit terminates the episode, since a larger `max_gap` would not help.
    """
    if terminates:
        return ""
    return f", or pass max_gap={least_gap} or more to let episodes be cut short"
