"""The automaton's state in the observation, as it is known with no model."""

from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.watched import Watched
from rhltl_gym.base.errors import InputError
from rhltl_gym.logic.tracker import AutomatonTracker


class AutomatonInObservation(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds "automaton" to the observation of `monitor_env` or `shield_env`: `AutomatonTracker.flags()`.

    It follows from the formula and the labels alone, so a policy sees the same with a shield and without.
    A Dict observation gains the key. Any other goes into a Dict, under "observation".
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._watched = Watched(env, "AutomatonInObservation")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._tracker = AutomatonTracker(self._watched.automaton)
        inner: Any = env.observation_space
        self._is_dict = isinstance(inner, gym.spaces.Dict)
        parts = dict(inner.spaces) if self._is_dict else {"observation": inner}
        if "automaton" in parts:
            raise InputError('The observation has the key "automaton" already. Rename that part first.')
        flags = gym.spaces.MultiBinary(self._tracker.automaton.num_states)
        self.observation_space = gym.spaces.Dict(parts | {"automaton": flags})

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._tracker.reset(self._watched.labels())
        return self._joined(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._tracker.step(self._watched.labels())
        return self._joined(observation), reward, terminated, truncated, info

    def _joined(self, observation: Any) -> dict[str, Any]:
        parts = observation if self._is_dict else {"observation": observation}
        return {**parts, "automaton": self._tracker.flags()}
