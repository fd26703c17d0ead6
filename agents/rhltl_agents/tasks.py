"""What agents are trained and judged on: a task of ours, or somebody else's env with a formula."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

from rhltl_agents.foreign.task import ForeignTask
from rhltl_gym import InputError, Task, load_task
from rhltl_gym.envs.registration import default_episode_steps
from rhltl_gym.task.settings import LIMITS
from rhltl_gym.task.sources.catalogue import BUILTIN_NAMES, TaskSource, task_name

AnyTask = Task | ForeignTask
Source = TaskSource | ForeignTask

_SLIP = " slip="


def choose_task(
    source: Source | None,
    slip: float | None = None,
    formula: str | None = None,
    env_options: Mapping[str, Any] | None = None,
) -> tuple[AnyTask, str]:
    """The task and its name in tables. With a formula, `source` is an env id. None is the case study."""
    if names_an_env(source, formula, env_options):
        source = ForeignTask.of(str(source), formula or "", env_options)
    if isinstance(source, ForeignTask):
        return with_slip(source, source.name, slip)
    source = "case-study" if source is None else source
    return with_slip(load_task(source), task_name(source), slip)


def names_an_env(source: Source | None, formula: str | None, env_options: Mapping[str, Any] | None) -> bool:
    """Whether the source is the id of somebody else's env. Such an id and a formula need each other."""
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
    if isinstance(task, ForeignTask):
        raise InputError(
            "slip is for maps. Give an env its own option instead, as in: --env-option is_slippery=true"
        )
    slipping = task.with_slip(slip)
    return slipping, name if slipping is task else f"{name.partition(_SLIP)[0]}{_SLIP}{slip:g}"


def task_from_dict(data: Mapping[str, Any]) -> AnyTask:
    return ForeignTask.from_dict(data) if "env_id" in data else Task.from_dict(data)


def time_limit(task: AnyTask, name: str) -> int:
    """That of the task's env."""
    if isinstance(task, ForeignTask):
        return task.episode_steps
    return default_episode_steps(name.partition(_SLIP)[0])


def model_of(task: AnyTask) -> Task:
    return task.sample if isinstance(task, ForeignTask) else task


def has_random_moves(task: AnyTask) -> bool:
    return not (task if isinstance(task, ForeignTask) else task.system).is_deterministic


def num_actions(task: AnyTask) -> int:
    return (task if isinstance(task, ForeignTask) else task.system).num_actions


def counts_visits_exactly(task: AnyTask) -> bool:
    """False if a visit may be counted on a run of the automaton that later dies."""
    return has_random_moves(task) or model_of(task).product.deterministic


def differences(task: AnyTask, other: AnyTask) -> list[str]:
    """The parts that keep two agents from being compared. The defaults of the shield are not among them."""
    if isinstance(task, ForeignTask):
        return task.differences(other)
    if isinstance(other, ForeignTask):
        return other.differences(task)
    unset: dict[str, Any] = dict.fromkeys(LIMITS)
    own, others = (dataclasses.replace(one.settings, horizon=1, **unset) for one in (task, other))
    return task.differences(other) + ["reward settings"] * (own != others)
