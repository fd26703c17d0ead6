"""The interface that baselines and learned policies share."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym import InputError, RHLTLEnv, ShieldWrapper
from rhltl_gym.planning import OwnsArrays

Info = Mapping[str, Any]


def unwrap(env: gym.Env[Any, Any]) -> RHLTLEnv:
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, RHLTLEnv):
        raise InputError(f'An agent needs a single env such as gym.make("RHLTL-Grid-v0"), not {env!r}.')
    return inner


def find_wrapper(env: gym.Env[Any, Any]) -> ShieldWrapper | None:
    """Return the `ShieldWrapper` among the wrappers of `env`, or None if there is none."""
    while isinstance(env, gym.Wrapper) and not isinstance(env, ShieldWrapper):
        env = env.env
    return env if isinstance(env, ShieldWrapper) else None


def shield_of(env: gym.Env[Any, Any]) -> Any:
    """Return the object that holds the current episode's bounds, such as `gap_bound` and `limits`.

    That is the `RunningShield` of a `ShieldWrapper` if `env` has one, and otherwise the `RHLTLEnv` itself.
    """
    wrapper = find_wrapper(env)
    return wrapper.shield if wrapper else unwrap(env)


class Agent(OwnsArrays):
    """Chooses actions from the task's model, the env's settings, and what each step reveals.

    Attributes:
        plan: the indices of the states that the agent plans to visit next. A rendering env draws them.
        needs_reward_field: False for an agent that can act in a third-party env under `shield_env`. In such
            an env the agent has the env's `wrapper`, and no task, settings or layout of its own.
        reads_portable: whether the agent can also act in an env with `observation="portable"`.
    """

    needs_reward_field = True
    reads_portable = False
    wrapper: ShieldWrapper | None = None

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.plan: Sequence[int] = ()
        if (wrapper := find_wrapper(env)) and not isinstance(env.unwrapped, RHLTLEnv):
            if self.needs_reward_field:
                raise InputError(
                    f"{type(self).__name__} plans over the rewards that an RHLTL env shows, and this env "
                    "shows none. Use random, shortest-route or a learner."
                )
            self.wrapper = wrapper
            return
        inner = unwrap(env)
        if inner.observation == "portable" and not self.reads_portable:
            raise InputError(
                f'{type(self).__name__} reads the default observation. Leave observation="portable" out.'
            )
        self.task, self.settings, self.layout = inner.task, inner.settings, inner.layout
        self._show_plan = inner.show_plan if inner.render_mode else None

    def reset(self, seed: int | None = None) -> None:
        """Begin an episode. `seed` is for the agent's own random choices, if it makes any."""
        self.plan = ()

    def act(self, observation: np.ndarray, info: Info) -> Any:
        """Return the next action, given what the env's last `reset` or `step` returned."""
        if self.wrapper:
            return self._choose(observation, info)
        shape = observation.shape if isinstance(observation, np.ndarray) else np.shape(observation)
        if shape != (self.layout.size,):
            raise InputError(
                f"The agent expects an observation of shape ({self.layout.size},), not "
                f"{shape}. Pass the env's own, with no wrapper that changes it."
            )
        if not 0 <= info["state"] < len(self.layout.visible):
            raise InputError(
                f"The task has no state {info['state']}. Use the env that the agent was made for."
            )
        action = self._choose(observation, info)
        if self._show_plan:
            self._show_plan(self.plan)
        return action

    def choose(self, observation: np.ndarray, info: Info) -> Any:
        """Return the next action. Subclasses define this, and `act` calls it with checked arguments."""
        raise NotImplementedError(f"{type(self).__name__} must define choose(self, observation, info).")

    def _choose(self, observation: np.ndarray, info: Info) -> Any:
        """Call `choose`. Subclasses that were written for version 0.1 override this method instead."""
        return self.choose(observation, info)

    def _product_states(self, observation: np.ndarray, info: Info) -> np.ndarray:
        """Return the indices of the product states that the episode may now be in."""
        automaton_states = np.flatnonzero(observation[self.layout.parts["automaton"]])
        if len(automaton_states) == 0:
            raise InputError("The formula is violated, so there is nothing to plan. Reset the env.")
        return info["state"] * self.task.automaton.num_states + automaton_states
