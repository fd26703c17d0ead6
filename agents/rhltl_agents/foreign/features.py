"""What a learner sees of somebody else's env: its observation as one vector, and the automaton's state."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import find_wrapper
from rhltl_gym import InputError

_MINIGRID_CODES = (11, 6, 3)  # how many objects, colours and states a cell may show

Encoder = Callable[[Any], np.ndarray]


class Features:
    """Nothing in them depends on the shield's mode, so a policy can be tried with the shield taken off."""

    def __init__(self, env: gym.Env[Any, Any], automaton_states: int) -> None:
        self._wrapper, self._automaton_states = find_wrapper(env), automaton_states
        size, self._encode = encoder(env.observation_space)
        self.size = size + automaton_states

    def __call__(self, observation: Any) -> np.ndarray:
        assert self._wrapper is not None
        features = np.zeros(self.size, np.float32)
        seen, automaton = features[: -self._automaton_states], features[-self._automaton_states :]
        seen[:] = self._encode(observation)
        automaton[self._wrapper.shield.automaton_states] = 1
        return features


def with_features(env: gym.Env[Any, Any], automaton_states: int) -> gym.Env[Any, Any]:
    features = Features(env, automaton_states)
    space = gym.spaces.Box(-np.inf, np.inf, (features.size,), np.float32)
    return gym.wrappers.TransformObservation(env, features, space)


def encoder(space: gym.Space[Any]) -> tuple[int, Encoder]:
    if isinstance(space, gym.spaces.Dict):
        is_minigrid = {"image", "mission"} <= space.keys()
        parts = {
            name: _cell_encoder(part) if is_minigrid and name == "image" else encoder(part)
            for name, part in space.items()
            if not (is_minigrid and name == "mission")
        }
        return sum(size for size, _ in parts.values()), lambda observation: np.concatenate(
            [encode(observation[name]) for name, (_, encode) in parts.items()]
        )
    try:
        size = gym.spaces.flatdim(space)
    except (ValueError, NotImplementedError):
        raise InputError(f"A learner needs observations of a fixed size, and the env has {space}.") from None
    if isinstance(space, gym.spaces.Box) and space.dtype == np.uint8:
        return size, lambda picture: np.ravel(picture) / 255
    return size, lambda observation: np.asarray(gym.spaces.flatten(space, observation))


def _cell_encoder(space: gym.Space[Any]) -> tuple[int, Encoder]:
    """MiniGrid's image holds codes, not brightness, so each gets a place of its own."""
    cells, width = gym.spaces.flatdim(space) // len(_MINIGRID_CODES), sum(_MINIGRID_CODES)
    firsts = (width * np.arange(cells)[:, None] + np.cumsum([0, *_MINIGRID_CODES[:-1]])).ravel()

    def encode(image: np.ndarray) -> np.ndarray:
        places = np.zeros(cells * width, np.float32)
        places[firsts + image.ravel()] = 1
        return places

    return cells * width, encode
