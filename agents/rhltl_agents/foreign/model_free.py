"""The input of a policy trained with `teach` on a third-party env. It needs no model of the env."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Info, find_wrapper
from rhltl_agents.foreign.features import encoder, scaled_encoder
from rhltl_gym import Automaton, AutomatonTracker
from rhltl_gym.wrappers.monitored_env import MonitoredEnv


def find_monitor(env: gym.Env[Any, Any]) -> MonitoredEnv | None:
    while isinstance(env, gym.Wrapper) and not isinstance(env, MonitoredEnv):
        env = env.env
    return env if isinstance(env, MonitoredEnv) else None


class ModelFreeFeatures:
    """Converts an observation to a vector, followed by flags for all states that the automaton may be in.

    `Features` differs in flagging only the states that the shield keeps, which depend on its model. This
    class works under a shield or a monitor, and must be called with the result of every reset and step.
    """

    def __init__(self, env: gym.Env[Any, Any], automaton: Automaton, scaled: bool = False) -> None:
        self._wrapper, self._monitor = find_wrapper(env), find_monitor(env)
        self._tracker, self._last_info = AutomatonTracker(automaton), object()
        self._has_choices = self._tracker.moves.has_choices()
        size, self._encode = (scaled_encoder if scaled else encoder)(env.observation_space)
        self.size = size + automaton.num_states

    def __call__(self, observation: Any, info: Info) -> np.ndarray:
        if info is not self._last_info:
            self._last_info = info
            self._follow()
        return np.concatenate([self._encode(observation), self._tracker.flags()], dtype=np.float32)

    def _follow(self) -> None:
        """Update the automaton's states for the env's latest reset or step."""
        if (
            self._wrapper and not self._has_choices
        ):  # There is one run, and the shield has seen all its steps.
            self._tracker.states = self._wrapper.shield.automaton_runs
            return
        layer: Any = self._wrapper or self._monitor
        labels = layer.shield.letter if self._wrapper else layer.letter
        (self._tracker.reset if layer.episode_steps == 0 else self._tracker.step)(labels)


class WithModelFreeFeatures(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], automaton: Automaton, scaled: bool = False) -> None:
        super().__init__(env)
        self._features = ModelFreeFeatures(env, automaton, scaled)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self._features.size,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._features(observation, info), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._features(observation, info), reward, terminated, truncated, info
