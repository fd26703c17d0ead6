"""One interface to the package's own tasks and to third-party envs.

An arena is a task together with the env in which it is played. Only `arena_of` tells the two kinds apart.
"""

from typing import Any, Protocol

import gymnasium as gym

from rhltl_agents.agent import unwrap
from rhltl_agents.foreign.task import FiniteWorld, ForeignTask
from rhltl_gym import Task
from rhltl_gym.base.pickling import altered
from rhltl_gym.envs.registration import default_episode_steps
from rhltl_gym.shield.options import ShieldOptions

ENV_ID = "RHLTL-Grid-v0"

AnyTask = Task | ForeignTask
Pairs = dict[str, tuple[Any, Any]]  # for each setting's name: (the task's value, the env's value)


class Arena(Protocol):
    """A task, and the env in which it is played."""

    shows_reward_field: bool  # whether the env shows the rewards that planners need
    shows_shield: bool  # whether the shield's state is observed, which ties a policy to that shield
    has_batch: bool  # whether a compiled vector env is registered under `ENV_ID`
    can_terminate: bool  # whether an episode can terminate with neither a violation nor `max_visits`
    has_sample: bool  # whether `sample` gives a finite `Task`, which `rhltl check` describes
    is_judged_by_deadline: bool  # an episode that the time limit ends succeeds if it kept `max_gap`
    shows_scaled_state: bool  # whether a learner sees the whole state, and so can act on a monitor too
    plays_in_real_time: bool  # whether a recording keeps the env's own frames per second
    learner_defaults: str  # the name of the settings that learners start from

    @property
    def sample(self) -> Task:
        """The task of the episode with seed 0."""

    @property
    def num_actions(self) -> int: ...

    @property
    def is_deterministic(self) -> bool: ...

    @property
    def action_bounds(self) -> tuple[list[float], list[float]] | None:
        """The lower and upper bounds of a `Box` action space, or None if the actions are discrete."""

    def resolved(self, options: ShieldOptions) -> ShieldOptions:
        """Return `options` with the shield's mode and the task's defaults filled in."""

    def can_keep(self, options: ShieldOptions, name: str) -> bool: ...

    def tables_class(self, options: ShieldOptions) -> Any: ...

    def time_limit(self, name: str) -> int: ...

    def with_slip(self, slip: float) -> AnyTask: ...

    def import_package(self) -> None:
        """Import the package that provides the env.

        Importing runs code, so call this only for a task that the user chose.
        """

    def make_env(self, episode_steps: int, render_mode: str | None, **shield: Any) -> gym.Env[Any, Any]: ...

    def differences(self, other: Any) -> list[str]:
        """Return the names of the parts in which the arena `other` differs, ignoring shield defaults."""

    def mismatches(self, env: gym.Env[Any, Any]) -> tuple[list[str], Pairs]:
        """Compare `env` with this arena's task.

        Return the names of the parts that differ, and both sides' values for each setting that decides what
        an observation means.
        """


class OwnTask(FiniteWorld):
    """The `Arena` of a `Task`, which is played in the package's own env."""

    shows_reward_field = shows_shield = has_batch = True
    can_terminate, learner_defaults = False, "own"

    def __init__(self, task: Task) -> None:
        self.sample, self.with_slip = task, task.with_slip
        self.num_actions, self.is_deterministic = task.system.num_actions, task.system.is_deterministic

    def time_limit(self, name: str) -> int:
        return default_episode_steps(name)

    def import_package(self) -> None:
        """Do nothing, since `rhltl_gym` provides the env and is imported already."""

    def make_env(self, episode_steps: int, render_mode: str | None, **shield: Any) -> gym.Env[Any, Any]:
        task = self.sample
        # The env would fill an unset option from the task's file, but the reference agent has no max_gap.
        if any(shield.get(name) is None for name, _ in task.settings.others):
            task = altered(task, settings=task.settings.without_options())
        return gym.make(ENV_ID, episode_steps, render_mode=render_mode, task=task, **shield)

    def differences(self, other: Any) -> list[str]:
        if type(other) is not type(self):
            return ["env"]
        own, others = (one.sample.settings.without_options() for one in (self, other))
        same = {"movers": own.movers == others.movers}
        same["reward settings"] = own.updated(movers=0) == others.updated(movers=0)
        return self.sample.differences(other.sample) + [part for part in same if not same[part]]

    def mismatches(self, env: gym.Env[Any, Any]) -> tuple[list[str], Pairs]:
        inner, own = unwrap(env), self.sample.settings.for_system(self.sample.system)
        return self.sample.differences(inner.task), {
            "visible_radius": (own.visible_radius, inner.settings.visible_radius),
            "reward_range": (own.reward_range, inner.settings.reward_range),
            "movers": (own.movers, inner.settings.movers),
        }


def arena_of(task: AnyTask) -> Arena:
    return OwnTask(task) if isinstance(task, Task) else task
