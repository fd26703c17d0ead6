"""Adds the automaton's state to the observation, computed from the labels with no model."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from rhltl_gym.base.errors import InputError
from rhltl_gym.logic.monitoring.tracker import AutomatonTracker
from rhltl_gym.wrappers.watched import Watched


class ShownTrackers:
    """Adds the flags of each tracker to observations from the space `inner`, under the tracker's key."""

    def __init__(self, inner: gym.Space[Any], trackers: Mapping[str, AutomatonTracker]) -> None:
        self._trackers, self._is_dict = trackers, isinstance(inner, gym.spaces.Dict)
        parts = dict(inner.spaces) if isinstance(inner, gym.spaces.Dict) else {"observation": inner}
        for key, tracker in trackers.items():
            if key in parts:
                raise InputError(f"The observation has the key {key!r} already. Rename that part first.")
            parts[key] = gym.spaces.MultiBinary(tracker.automaton.num_states)
        self.space = gym.spaces.Dict(parts)

    def joined(self, observation: Any) -> dict[str, Any]:
        parts = observation if self._is_dict else {"observation": observation}
        return {**parts, **{key: tracker.flags() for key, tracker in self._trackers.items()}}


class AutomatonInObservation(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds "automaton" to the observation of `monitor_env` or `shield_env`: `AutomatonTracker.flags()`.

    The flags depend only on the formula and the labels, so they are the same with a shield and without.
    A Dict observation gains the key. Any other observation goes into a Dict, under "observation". If a
    `TaskReward` inside follows an automaton of its own, as it does when it adds actions, the key "guess"
    has the flags of that automaton.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._watched = Watched(env, "AutomatonInObservation")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._tracker = AutomatonTracker(self._watched.automaton)
        trackers = {"automaton": self._tracker}
        for layer in self._watched.between:
            if guess := vars(layer).get("guess_tracker"):
                trackers["guess"] = guess
        self._shown = ShownTrackers(env.observation_space, trackers)
        self.observation_space = self._shown.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and add the automaton's flags to the observation."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._tracker.reset(self._watched.after_reset())
        return self._shown.joined(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the env, let the automaton read the new labels, and add its flags to the observation."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._tracker.step(self._watched.after_step())
        return self._shown.joined(observation), reward, terminated, truncated, info
