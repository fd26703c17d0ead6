"""A vector env whose members play different tasks of a family."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rhltl_agents.generalist.family import Problem
from rhltl_gym import RHLTLVectorEnv
from rhltl_gym.envs.vector import INFO_KEYS
from rhltl_gym.views.portable.layout import PARTS, SLOTS, PortableLayout

# With fewer envs or fewer steps for each task, most time would go to Python and to building shields.
ENVS_PER_TASK, STEPS_PER_TASK = 16, 500


@dataclasses.dataclass
class _Group:
    """The envs that share a task."""

    members: slice
    envs: RHLTLVectorEnv
    action_at: np.ndarray  # [slot]; a move that the map lacks stands for the first that it has
    steps_left: int


class FamilyBatch(VectorEnv):
    """Groups of envs, each of which plays a problem for a while and then takes the next.

    Observations are portable, an action is a place in `SLOTS`, and rewards are in the task's own
    `reward_unit`. Nothing resets by itself: call `reset(options={"reset_mask": ...})`.
    """

    metadata = {"autoreset_mode": AutoresetMode.DISABLED, "render_fps": RHLTLVectorEnv.metadata["render_fps"]}

    def __init__(self, problems: Iterator[Problem], num_envs: int) -> None:
        self.num_envs, self._problems = num_envs, problems
        self.single_observation_space = PortableLayout.space()
        self.single_action_space = gym.spaces.Discrete(len(SLOTS))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._observations = np.zeros((num_envs, PortableLayout.size), np.float32)
        self._infos: dict[str, np.ndarray] = {}
        self._seed = 0
        bounds = [*range(0, num_envs, ENVS_PER_TASK), num_envs]
        self._groups = [self._next_group(slice(*pair)) for pair in itertools.pairwise(bounds)]
        for number, group in enumerate(self._groups):  # so that they don't all move on at once
            group.steps_left += STEPS_PER_TASK * number // len(self._groups)

    def _next_group(self, members: slice) -> _Group:
        envs = next(self._problems).make_batch(
            members.stop - members.start, observation="portable", autoreset_mode="disabled"
        )
        action_at = np.zeros(len(SLOTS), np.int64)
        action_at[envs.layout.slots] = range(len(envs.layout.slots))
        return _Group(members, envs, action_at, STEPS_PER_TASK)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset all envs, or those in `options["reset_mask"]`.

        The envs that begin a task take seeds that count up from the first seed given.
        """
        first = seed[0] if isinstance(seed, Sequence) else seed
        self._seed = self._seed if first is None else first
        chosen = (options or {}).get("reset_mask")
        for number, group in enumerate(self._groups):
            members = group.members
            if chosen is not None and not chosen[members].any():
                continue
            if chosen is None or group.steps_left <= 0:
                if group.steps_left <= 0:
                    group = self._groups[number] = self._next_group(members)
                observations, infos = group.envs.reset(seed=self._seed)
                self._seed += group.envs.num_envs
            else:
                observations, infos = group.envs.reset(options={"reset_mask": chosen[members]})
            self._keep(group, observations, infos)
        return self._observations.copy(), self._batched_infos()

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        rewards, (terminated, truncated) = np.zeros(self.num_envs), np.zeros((2, self.num_envs), bool)
        for group in self._groups:
            members, envs = group.members, group.envs
            observations, earned, terminated[members], late, infos = envs.step(
                group.action_at[actions[members]]
            )
            group.steps_left -= 1
            rewards[members] = earned / envs.layout.reward_unit
            truncated[members] = late if group.steps_left > 0 else True
            self._keep(group, observations, infos)
        return self._observations.copy(), rewards, terminated, truncated, self._batched_infos()

    def _keep(self, group: _Group, observations: np.ndarray, infos: dict[str, np.ndarray]) -> None:
        self._observations[group.members] = observations
        self._infos = self._infos or {key: np.zeros(self.num_envs, infos[key].dtype) for key in INFO_KEYS[1:]}
        for key, values in self._infos.items():
            values[group.members] = infos[key]

    def _batched_infos(self) -> dict[str, Any]:
        return {"action_mask": self.action_masks()} | {key: row.copy() for key, row in self._infos.items()}

    def action_masks(self) -> np.ndarray:
        return self._observations[:, PARTS["mask"]] > 0
