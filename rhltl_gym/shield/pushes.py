"""Helpers for going on after a *push*: a step to a state that the model says the move can't lead to."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rhltl_gym.base.errors import GapTooSmallError, InfeasibleTaskError, RiskTooSmallError
from rhltl_gym.base.options import LEAST
from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.task.task import Task

Built = TypeVar("Built")


class Push(NamedTuple):
    """A push, as it is described to `Tables.recover`. The trackers are still as before the step.

    Attributes:
        state: the index of the state in which the run was found.
        runs: the product states of finite energy at `state`, for every run of the automaton, tracked or not.
        steps: the number of steps since the last accepting visit or the start, including this step.
        setback: the number of steps that the round had lost before this step.
        left: how many more steps `gap_bound` and the setback allow, or None if there is no `gap_bound`.
        before: the info before the step.
        is_tracked: False if the world was modelled again, so that the trackers tell nothing of the run.
    """

    state: int
    runs: list[int]
    steps: int
    setback: float
    left: int | None
    before: Mapping[str, Any]
    is_tracked: bool = True


def after_leaving(task: Task, state: int, automaton_states: Iterable[int]) -> frozenset[int]:
    """Return the automaton states that follow `automaton_states` on reading the labels of `state`."""
    letter_of, offsets, targets, width = task.product.reading
    rows = (letter_of.item(state) * width + each for each in automaton_states)
    return frozenset().union(*(targets[offsets.item(row) : offsets.item(row + 1)].tolist() for row in rows))


def resumed(task: Task, runs: list[int]) -> Task:
    """Return a copy of `task` that starts in the product states `runs`.

    Those product states must share one state of the system, and have finite energy.
    """
    initial, width = np.array(runs, np.int64), task.product.width
    return altered(
        task,
        "risks",
        initial=initial,
        system=altered(task.system, "fingerprint", "_support", initial=runs[0] // width),
        automaton=dataclasses.replace(task.automaton, initial=tuple(run % width for run in runs)),
        product=altered(task.product, initial=initial),
    )


def from_everywhere(task: Task) -> Task:
    """Return a copy of `task` in which every product state of finite energy is initial.

    Solvers look only at what the initial product states reach, so this makes them solve the whole product.
    """
    return altered(task, "risks", initial=np.flatnonzero(np.isfinite(task.energies)))


def with_limits_eased(build: Callable[[ShieldOptions], Built], options: ShieldOptions) -> Built | None:
    """Return `build(options)`, with each limit that can't be kept loosened just enough.

    The result is None if the task can't be done, or if no risk was allowed and the task can't be done for
    certain.
    """
    tried = set()
    while options not in tried:
        tried.add(options)
        try:
            return build(options)
        except GapTooSmallError as error:
            options = options._replace(**{"max_gap" if options.mean_gap is None else "mean_gap": error.least})
        except RiskTooSmallError:
            name = "risk" if options.round_risk is None else "round_risk"
            if getattr(options, name):
                options = options._replace(**{name: LEAST})
        except InfeasibleTaskError:
            break
    return None
