"""Helpers for what agents are trained and evaluated on: a `Task`, or a third-party env with a formula."""

import os
import re
from collections.abc import Mapping
from typing import Any

from rhltl_agents.arenas import AnyTask, arena_of
from rhltl_agents.foreign.continuous import ContinuousTask, foreign_task
from rhltl_agents.foreign.task import ForeignTask
from rhltl_gym import InputError, Task, load_task
from rhltl_gym.task.movers import describe_movers
from rhltl_gym.task.sources.catalogue import BUILTIN_NAMES, TaskSource, task_name

Source = TaskSource | ForeignTask

_SLIP, _MOVERS = " slip=", " movers="


def choose_task(
    source: Source | None,
    slip: float | None = None,
    formula: str | None = None,
    env_options: Mapping[str, Any] | None = None,
    movers: Any = None,
) -> tuple[AnyTask, str]:
    """Return the task that `source` names, and the name that it has in tables of results.

    With a `formula`, `source` is the id of a third-party env. A `source` of None means the case study.
    """
    if names_an_env(source, formula, env_options):
        source = foreign_task(str(source), formula or "", env_options)
    if isinstance(source, ForeignTask):
        return with_slip(*with_movers(source, source.name, movers), slip)
    source = "case-study" if source is None else source
    return with_slip(*with_movers(load_task(source), task_name(source), movers), slip)


def names_an_env(source: Source | None, formula: str | None, env_options: Mapping[str, Any] | None) -> bool:
    """Return whether `source` is the id of a third-party env.

    Raise `InputError` if a formula comes without such an id, or an id or `env_options` without a formula.
    """
    may_be_id = isinstance(source, str) and source not in BUILTIN_NAMES and not os.path.isfile(source)
    if formula is not None and not may_be_id:
        raise InputError(
            "A formula goes with the id of somebody else's env, as in: --env CliffWalking-v1 --formula "
            '"F goal". A task file or a built-in task has its own.'
        )
    if formula is None and (env_options or (may_be_id and looks_like_env_id(str(source)))):
        raise InputError('An env needs its id and a formula, as in: --env CliffWalking-v1 --formula "F goal"')
    return formula is not None


def looks_like_env_id(name: str) -> bool:
    return re.fullmatch(r"(?!RHLTL).*-v\d+", name, re.IGNORECASE) is not None


def with_slip(task: AnyTask, name: str, slip: float | None) -> tuple[AnyTask, str]:
    if slip is None:
        return task, name
    slipping = arena_of(task).with_slip(slip)
    return slipping, name if slipping is task else f"{name.partition(_SLIP)[0]}{_SLIP}{slip:g}"


def with_movers(task: AnyTask, name: str, movers: Any) -> tuple[AnyTask, str]:
    if movers is None:
        return task, name
    if not isinstance(task, Task):
        raise InputError("movers is for a task of ours. Somebody else's env brings its own. Leave it out.")
    crowded = task.with_movers(movers)
    if crowded is task:
        return task, name
    head, *slip = name.partition(_SLIP)
    listed = describe_movers(crowded.settings.movers or 0)
    return crowded, "".join([head.partition(_MOVERS)[0], _MOVERS, listed, *slip])


def has_movers(task: AnyTask) -> bool:
    """Return whether `task` is a `Task` whose setting `movers` is set, even to 0."""
    return isinstance(task, Task) and task.settings.movers is not None


def task_from_dict(data: Mapping[str, Any]) -> AnyTask:
    if "env_id" not in data:
        return Task.from_dict(data)
    return (ContinuousTask if "action_bounds" in data else ForeignTask).from_dict(data)


def time_limit(task: AnyTask, name: str) -> int:
    """Return the default number of steps in an episode of the task's env."""
    return arena_of(task).time_limit(name.partition(_SLIP)[0].partition(_MOVERS)[0])


def model_of(task: AnyTask) -> Task:
    return arena_of(task).sample


def has_random_moves(task: AnyTask) -> bool:
    return not arena_of(task).is_deterministic


def num_actions(task: AnyTask) -> int:
    return arena_of(task).num_actions


def counts_visits_exactly(task: AnyTask) -> bool:
    """Return whether the count of accepting visits is exact for this task.

    The count is exact if the task has random moves or a deterministic product. Otherwise a visit may be
    counted on one run of the nondeterministic automaton, although that run later dies out.
    """
    return has_random_moves(task) or model_of(task).product.deterministic


def differences(task: AnyTask, other: AnyTask) -> list[str]:
    """Return the names of the parts in which two tasks differ, ignoring their shield defaults.

    Agents can be compared only if there are no such parts.
    """
    return arena_of(task).differences(arena_of(other))
