"""`ForeignTask`: a third-party env's id and a formula, which can be used in place of a `Task`."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import shield_of
from rhltl_agents.foreign.imports import import_modules, registered_id
from rhltl_gym import Automaton, InputError, RHLTLError, Task, shield_env
from rhltl_gym.base import checks
from rhltl_gym.shield.options import ShieldOptions

_EPISODE_STEPS = 200  # for an env that has no time limit
_ANY_TASK: dict[str, Any] = {"shield": "safety", "risk": "least"}  # a shield whose limits can always be kept
_NOT_OPTIONS = ("id", "max_episode_steps", "render_mode", "disable_env_checker")


class FiniteWorld:
    """The methods of an `Arena` that answer questions about shields from `sample`, a typical finite `Task`.

    An *arena* is a task together with the env in which it is played. See `rhltl_agents.arenas`.
    """

    has_sample = True
    is_judged_by_deadline = shows_scaled_state = plays_in_real_time = False
    sample: Any

    @property
    def action_bounds(self) -> tuple[list[float], list[float]] | None:
        return None

    def resolved(self, options: ShieldOptions) -> ShieldOptions:
        return options.for_task(self.sample)

    def can_keep(self, options: ShieldOptions, name: str) -> bool:
        return options.can_keep(name, self.sample)

    def tables_class(self, options: ShieldOptions) -> Any:
        return options.choice(self.sample)[0]


@dataclasses.dataclass(frozen=True)
class ForeignTask(FiniteWorld):
    """A formula on a third-party env, whose model is built at each reset.

    It implements `rhltl_agents.arenas.Arena`, and holds its automaton so that a saved run needs no Spot.

    Attributes:
        env_id: as for `gym.make`, with or without "module:" in front.
        options: further keywords of `gym.make`.
        episode_steps: the env's own time limit.
    """

    env_id: str
    options: dict[str, Any]
    automaton: Automaton
    num_actions: int
    episode_steps: int
    is_deterministic: bool

    shows_reward_field = shows_shield = has_batch = False
    can_terminate, learner_defaults = True, "foreign"

    @classmethod
    def of(cls, env_id: str, formula: str, options: Mapping[str, Any] | None = None) -> "ForeignTask":
        """Return the task for `formula` on an env. This imports the id's module, so the user must give the
        id.
        """
        options = checked_options({} if options is None else options)
        with contextlib.closing(import_env(env_id, options)) as bare:
            env = shield_env(bare, formula, **_ANY_TASK)
            env.reset(seed=0)
            assert isinstance(env.action_space, gym.spaces.Discrete)
            task, (name, limit) = env.shield.task, own_facts(env_id, bare)
            return cls(
                name, options, task.automaton, int(env.action_space.n), limit, task.system.is_deterministic
            )

    @property
    def name(self) -> str:
        options = "".join(f" {name}={value}" for name, value in self.options.items())
        return self.env_id.rpartition(":")[2] + options

    @property
    def formula(self) -> str | None:
        return None if self.automaton.formula is None else str(self.automaton.formula)

    @functools.cached_property
    def sample(self) -> Task:
        with contextlib.closing(self.make_env(self.episode_steps, **_ANY_TASK)) as env:
            env.reset(seed=0)
            return shield_of(env).task

    def time_limit(self, name: str) -> int:
        return self.episode_steps

    def with_slip(self, slip: float) -> NoReturn:
        raise InputError(
            "slip is for maps. Give an env its own option instead, as in: --env-option is_slippery=true"
        )

    def import_package(self) -> None:
        import_env(self.env_id, self.options).close()

    def make_env(
        self, episode_steps: int, render_mode: str | None = None, **shield: Any
    ) -> gym.Env[Any, Any]:
        return shield_env(self.bare_env(episode_steps, render_mode), self.automaton, **shield)

    def bare_env(self, episode_steps: int, render_mode: str | None) -> gym.Env[Any, Any]:
        keywords = self.options | {"max_episode_steps": episode_steps}
        env = _make(registered_id(self.env_id), keywords)
        if render_mode:
            env.close()
            if render_mode not in env.metadata.get("render_modes", ()):
                raise InputError(f"{self.name} has no render mode {render_mode!r}. Choose another --show.")
            env = _make(registered_id(self.env_id), keywords | {"render_mode": render_mode})
        return env

    def differences(self, other: Any) -> list[str]:
        if type(other) is not type(self):
            return ["env"]
        same = {
            "env": self.env_id.rpartition(":")[2] == other.env_id.rpartition(":")[2],
            "env options": self.options == other.options,
            "automaton": self.automaton == other.automaton,
        }
        return [part for part, is_same in same.items() if not is_same]

    def mismatches(self, env: gym.Env[Any, Any]) -> tuple[list[str], dict[str, tuple[Any, Any]]]:
        spec, own_id = env.unwrapped.spec, self.env_id.rpartition(":")[2]
        if spec is None or spec.id != own_id:
            return [], {"the env id": (own_id, spec and spec.id)}
        own: Any = (gym.registry[own_id].kwargs if own_id in gym.registry else {}) | self.options
        found: Any = spec.kwargs
        names = sorted((own.keys() | found.keys()) - {"render_mode"})
        return [f"option {name}" for name in names if not np.array_equal(own.get(name), found.get(name))], {}

    def to_dict(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"automaton": self.automaton.to_dict()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "ForeignTask":
        return cls(
            str(data["env_id"]),
            checked_options(data["options"]),
            Automaton.from_dict(data["automaton"]),
            checks.whole_number("num_actions", data["num_actions"], 1),
            checks.whole_number("episode_steps", data["episode_steps"], 1),
            checks.flag("is_deterministic", data["is_deterministic"]),
        )


def own_facts(env_id: str, bare: gym.Env[Any, Any]) -> tuple[str, int]:
    """Return the env's id with its version, and the env's own time limit."""
    assert bare.spec is not None
    limit = bare.spec.max_episode_steps or getattr(bare.unwrapped, "max_steps", _EPISODE_STEPS)
    return "".join(env_id.rpartition(":")[:2]) + bare.spec.id, int(limit)


def import_env(env_id: str, options: dict[str, Any]) -> gym.Env[Any, Any]:
    """Make the unshielded env. This imports the id's module, so the id must come from the user."""
    module, _, name = env_id.rpartition(":")
    import_modules([module] if module else [])
    return _make(name, options)


def _make(env_id: str, keywords: dict[str, Any]) -> gym.Env[Any, Any]:
    try:
        return gym.make(env_id, **keywords)
    except RHLTLError:
        raise
    except gym.error.UnregisteredEnv as error:
        raise InputError(
            f"{error} If another package registers {env_id!r}, put its name in front, as in "
            "minigrid:MiniGrid-DoorKey-8x8-v0."
        ) from None
    except Exception as error:
        raise InputError(
            f"Can't make the env {env_id!r} ({type(error).__name__}: {error}). Check its id and its options."
        ) from None


def checked_options(options: Any) -> dict[str, Any]:
    """Check an env's options, and return them as JSON would restore them.

    A saved run therefore rebuilds exactly the same env.
    """
    try:
        plain = json.loads(json.dumps(dict(options), sort_keys=True, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            f"env_options must give numbers, text, truth values or lists of those by name, not {options!r}."
        ) from None
    for name in _NOT_OPTIONS:
        if name in plain:
            raise InputError(f"{name} can't be an env option. Use episode_steps for the time limit.")
    return plain
