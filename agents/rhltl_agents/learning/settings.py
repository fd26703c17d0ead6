"""The settings of a training run. They drive `rhltl train` and a sweep's [train] table."""

import dataclasses
from typing import Any

from rhltl_agents.arenas import arena_of
from rhltl_agents.foreign.continuous import checked_for_any_world
from rhltl_agents.generalist.agent import obstacle_to
from rhltl_agents.generalist.family import FAMILIES
from rhltl_agents.generalist.weights import shipped
from rhltl_agents.shield_setup import (
    MOST_EPISODE_STEPS,
    OPTIONAL,
    Conditions,
    HasConditions,
    Others,
    condition_names,
    with_every_option,
    without_unset,
)
from rhltl_agents.tasks import AnyTask
from rhltl_gym import InputError
from rhltl_gym.base import checks
from rhltl_gym.base.options import OPTIONS
from rhltl_gym.task.settings import LARGEST_REWARD

_PPO = {
    "steps": 9_000_000,
    "num_envs": 256,
    "learning_rate": 4e-3,
    "rollout_steps": 32,
    "batch_size": 1024,
    "epochs": 3,
    "gae_lambda": 0.65,
    "entropy": 0.02,
}
DEFAULTS: dict[str, dict[str, Any]] = {
    "maskable-ppo": _PPO,
    "ppo": _PPO,
    "a2c": {
        "steps": 12_000_000,
        "num_envs": 256,
        "learning_rate": 3e-3,
        "rollout_steps": 4,
        "gae_lambda": 0.65,
        "entropy": 0.012,
    },
    "dqn": {"steps": 4_000_000, "num_envs": 64, "learning_rate": 1e-3, "rollout_steps": 1, "batch_size": 256},
    "sac": {"steps": 10_000, "num_envs": 4, "learning_rate": 3e-3, "rollout_steps": 4, "batch_size": 256},
}
ALGORITHMS = tuple(DEFAULTS)
PORTABLE = ("family", "init")  # with either, the learner reads the portable observation
ADDED_IN_VERSION_2 = (*OPTIONAL, "violation_penalty", *PORTABLE)

# The shipped generalist was trained with these settings.
_FAMILY = {
    "steps": 16_000_000,
    "num_envs": 1024,
    "rollout_steps": 16,
    "batch_size": 2048,
    "epochs": 2,
    "entropy": 0.005,
    "violation_penalty": 10.0,
    "evaluations": 10,
}
_FINE_TUNING = {"steps": 500_000, "learning_rate": 5e-4, "batch_size": 2048, "epochs": 2, "entropy": 0.005}

# A third-party env is far slower than the native batch, and its rewards are usually sparse.
_FOREIGN = {
    "steps": 200_000,
    "num_envs": 16,
    "hidden": (64, 64),
    "gamma": 0.99,
    "evaluations": 10,
    "evaluation_episodes": 10,
}
_FOREIGN_PPO = {
    "learning_rate": 2e-3,
    "rollout_steps": 64,
    "batch_size": 256,
    "epochs": 4,
    "gae_lambda": 0.95,
    "entropy": 0.01,
}
_FOREIGN_DEFAULTS: dict[str, dict[str, Any]] = {
    "maskable-ppo": _FOREIGN | _FOREIGN_PPO,
    "ppo": _FOREIGN | _FOREIGN_PPO,
    "a2c": _FOREIGN | {"learning_rate": 2e-3, "rollout_steps": 8, "gae_lambda": 0.95},
    "dqn": _FOREIGN,
}
_CONTINUOUS_PPO = _FOREIGN_DEFAULTS["ppo"] | {
    "steps": 100_000,
    "num_envs": 32,
    "learning_rate": 3e-3,
    "rollout_steps": 16,
    "epochs": 8,
    "gae_lambda": 0.85,
    "entropy": 0.0,
}
_CONTINUOUS_DEFAULTS = _FOREIGN_DEFAULTS | {
    "maskable-ppo": _CONTINUOUS_PPO,
    "ppo": _CONTINUOUS_PPO,
    "sac": _FOREIGN | DEFAULTS["sac"] | {"gamma": 0.98},
}
_FOR_BOX = ("sac", "ppo", "a2c")  # the first is the default

_COUNTS = {
    "steps": 10**12,
    "episode_steps": MOST_EPISODE_STEPS,
    "max_visits": MOST_EPISODE_STEPS,
    "num_envs": 2**24,
    "rollout_steps": 10**6,
    "batch_size": 10**8,
    "epochs": 1000,
    "evaluations": 10_000,
    "evaluation_episodes": 100_000,
    "threads": 1024,
}


@with_every_option
@dataclasses.dataclass(frozen=True)
class TrainSettings(HasConditions):
    """The settings of a training run.

    None stands for the default of the algorithm or the task. docs/training.md lists those defaults.

    Attributes:
        algorithm: "maskable-ppo", "ppo", "a2c", "dqn" or "sac". Only "maskable-ppo" samples from the masked
            distribution. With `Box` actions the default is "sac".
        steps: env steps in all. Training ends with the first whole rollout that reaches them.
        seed: fixes the first weights, the sampling and the worlds.
        shield, horizon, max_gap, mean_gap, risk, round_risk, max_visits: the env's keywords of those
            names. Any option of a shield from `register_shield` is taken too.
        episode_steps: the time limit in training and in its evaluations.
        hidden: the sizes of the ReLU layers.
        learning_rate: the first step size. It falls linearly, to 1/n of that at the last of n updates.
        rollout_steps: steps of each env between updates.
        evaluations: how many times the policy is evaluated after the start, evenly spaced.
        checkpoint_seconds: the least time between two checkpoints.
        threads: the number of threads that torch uses.
        violation_penalty: subtracted from the learner's reward at a violation. No report includes it.
        family: train on the many tasks of a `TaskFamily` of this name, not on one.
        init: "generalist" starts from the shipped weights, not from random ones.
        teach: how strongly the learner is taught to keep to the shield by itself, as docs/teaching.md says.
    """

    algorithm: str = "maskable-ppo"
    steps: int | None = None
    seed: int = 0
    shield: str | None = None
    horizon: int | None = None
    max_gap: int | None = None
    episode_steps: int | None = None
    num_envs: int | None = None
    hidden: tuple[int, ...] = (128, 128)
    learning_rate: float | None = None
    gamma: float = 0.95
    gae_lambda: float | None = None
    entropy: float | None = None
    rollout_steps: int | None = None
    batch_size: int | None = None
    epochs: int | None = None
    evaluations: int = 20
    evaluation_episodes: int = 100
    checkpoint_seconds: float = 20.0
    threads: int = 1
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    max_visits: int | None = None
    violation_penalty: float | None = None
    family: str | None = None
    init: str | None = None
    teach: float | None = None
    others: Others = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        checks.one_of("algorithm", self.algorithm, ALGORITHMS)
        options = checked_for_any_world(self.as_asked().options)
        object.__setattr__(self, "others", tuple((name, getattr(options, name)) for name, _ in self.others))
        for name, value in vars(self).items():
            if value is not None and name not in ("algorithm", "others"):
                vars(self)[name] = getattr(options, name) if name in OPTIONS else _checked(name, value)
                if name in _PPO and name not in DEFAULTS[self.algorithm]:
                    raise InputError(f"{self.algorithm} has no setting {name}. Leave it out.")
        if self.is_portable and self.algorithm != "maskable-ppo":
            raise InputError(f"family and init need maskable-ppo, not {self.algorithm}. Leave algorithm out.")

    @property
    def is_portable(self) -> bool:
        """Whether the network reads the portable observation, as it does with `family` or `init`."""
        return bool(self.family or self.init)

    def updated(self, **changes: Any) -> "TrainSettings":
        """Return a copy with `changes` applied. An unknown setting is refused."""
        checks.known_keys({name: None for name in changes if name != "others"}, setting_names(), "setting")
        return dataclasses.replace(self, **changes)

    @classmethod
    def for_task(cls, task: AnyTask, **given: Any) -> "TrainSettings":
        """Return the `given` settings, completed with the defaults that suit the kind of `task`."""
        arena = arena_of(task)
        is_portable = any(given.get(name) for name in PORTABLE)  # which is refused below
        usual = {"algorithm": _FOR_BOX[0]} if arena.action_bounds and not is_portable else {}
        settings = cls().updated(**usual | given)
        if not is_portable:
            require_fitting_actions(settings.algorithm, task)
        by_arena = {"own": {}, "foreign": _FOREIGN_DEFAULTS, "continuous": _CONTINUOUS_DEFAULTS}
        defaults = by_arena[arena.learner_defaults].get(settings.algorithm, {})
        if settings.init:
            if reason := obstacle_to(task):
                raise InputError(f"init={settings.init} {reason}. Leave init out, to train from scratch.")
            hidden = shipped().hidden
            if given.get("hidden") is not None and settings.hidden != hidden:
                raise InputError(f"The generalist has hidden={list(hidden)}. With init, leave hidden out.")
            defaults = _FINE_TUNING | {"hidden": hidden}
        if settings.family:
            if own := [name for name in (*condition_names(), "episode_steps") if given.get(name) is not None]:
                raise InputError(f"Each task of a family has its own {own[0]}. Leave that out.")
            defaults = _FAMILY | defaults
        return settings.updated(
            **{name: value for name, value in defaults.items() if given.get(name) is None}
        )

    def resolved(self, task: AnyTask, episode_steps: int) -> "TrainSettings":
        """Return a copy with every default filled in, so that later defaults can't change a saved run."""
        defaults = DEFAULTS[self.algorithm] | {"episode_steps": episode_steps}
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        conditions = self.conditions(task)
        if self.teach is None:
            unset["teach"] = float(not arena_of(task).shows_shield and conditions.shield != "off")
        return self.updated(**unset, others=(), **conditions._asdict())

    def as_stored(self) -> dict[str, Any]:
        """Return the settings as a dict to store.

        `teach` is left out if it is 0 or None, so that stored settings without it always mean no teaching, as
        in the releases that lacked it.
        """
        return without_unset(super().as_stored() | {"teach": self.teach or None}, ["teach"])

    def conditions(self, task: AnyTask) -> Conditions:
        """Return the shield's options and `max_visits`, with the defaults of `task` filled in."""
        return Conditions.on(task, **self.as_asked()._asdict())

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain data. Unset settings that format version 1 lacked are left out."""
        return without_unset(self.as_stored() | {"hidden": list(self.hidden)}, ADDED_IN_VERSION_2)


def require_fitting_actions(algorithm: str, task: AnyTask) -> None:
    is_box = arena_of(task).action_bounds is not None
    able = _FOR_BOX if is_box else [name for name in ALGORITHMS if name != "sac"]
    if algorithm not in able:
        kind = "Box" if is_box else "Discrete"
        raise InputError(
            f"{algorithm} can't learn {kind} actions, which this env has. Use {', '.join(able)}."
        )


def setting_names() -> list[str]:
    fields = [field.name for field in dataclasses.fields(TrainSettings) if field.name != "others"]
    return list(dict.fromkeys([*fields, *OPTIONS]))


def _checked(name: str, value: Any) -> Any:
    if name in _COUNTS:
        # People write a number of steps as 2e6.
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        return checks.whole_number(name, whole, 2 if name == "batch_size" else 1, _COUNTS[name])
    if name == "seed":
        return checks.whole_number(name, value, 0, 2**32 - 1)
    if name in PORTABLE:
        return checks.one_of(name, value, FAMILIES if name == "family" else ("generalist",))
    if name == "violation_penalty":
        return checks.real_number(name, value, 0, LARGEST_REWARD)
    if name == "teach":
        return checks.real_number(name, value, 0, 1000)
    if name == "hidden":
        if not isinstance(value, list | tuple) or len(value) > 16:
            raise InputError(
                f"hidden must be a list of at most 16 layer sizes, such as [64, 64], not {value!r}."
            )
        return tuple(checks.whole_number("A hidden layer's size", size, 1, 4096) for size in value)
    if name == "learning_rate":
        return checks.real_number(name, checks.positive_number(name, value), 0, 1)
    return checks.real_number(name, value, 0, 1e9 if name == "checkpoint_seconds" else 1)
