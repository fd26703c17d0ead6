"""A run that is found where its move could not lead, and the task that goes on from there."""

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
    """What `Tables.recover` is told. The trackers still stand where they did before the step.

    Attributes:
        state: the index of the state found.
        runs: its product states of finite energy, by every run of the automaton, tracked or not.
        steps: those of the round, with this one.
        setback: that of the round before this step.
        left: the steps after this one that `gap_bound` and the setback allow. None with no such bound.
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
    """Where the automaton may be, once it has read the labels of `state`."""
    letter_of, offsets, targets, width = task.product.reading
    rows = (letter_of.item(state) * width + each for each in automaton_states)
    return frozenset().union(*(targets[offsets.item(row) : offsets.item(row + 1)].tolist() for row in rows))


def resumed(task: Task, runs: list[int]) -> Task:
    """The task that starts in the product states `runs`, which share a state and have finite energy."""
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
    """For solvers, which look only at what the initial product states reach."""
    return altered(task, "risks", initial=np.flatnonzero(np.isfinite(task.energies)))


def with_limits_eased(build: Callable[[ShieldOptions], Built], options: ShieldOptions) -> Built | None:
    """Each limit that can't be kept gives way to the least that can. None if the task can't be done or,
    where no risk was allowed, not for certain.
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
            options = options._replace(**{name: getattr(options, name) and LEAST})
        except InfeasibleTaskError:
            break
    return None
