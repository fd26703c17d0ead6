"""The default observation: its parts and their bounds. docs/envs.md explains each part."""

import math
from collections.abc import Mapping

import gymnasium as gym
import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.kernels import POSITION, Encoding
from rhltl_gym.task.settings import LARGEST_REWARD

RESET, SKIP = -1, -2  # An env of a batch may be given one of these commands in place of an action.


class ObservationLayout(OwnsArrays):
    """Where each part of the observation is.

    Attributes:
        parts: the slice of each part, by name.
        visible: (states, slots), the state that each slot of "rewards" shows, or -1.
        reward_scale: what the rewards are divided by. It is a power of 2, so no bit is lost.
    """

    def __init__(
        self,
        tables: Tables,
        visible: np.ndarray,
        highest_reward: float,
        signed: bool,
        further: Mapping[str, tuple[int, float]] | None = None,
    ) -> None:
        """Lay out the parts. `further` maps the name of each extra last part to its size and least value."""
        system, width = tables.task.system, tables.task.automaton.num_states
        self.visible = visible
        self.reward_scale = 2.0 ** math.ceil(math.log2(highest_reward))
        sizes = {"rewards": visible.shape[1], "position": POSITION, "automaton": width}
        sizes |= dict.fromkeys(["energy", "accepting", *tables.single_parts], 1)
        sizes |= dict.fromkeys([*tables.move_parts, "mask"], system.num_actions)
        self._signed = signed
        self._lows = {**tables.single_parts, **tables.move_parts}
        for name, (size, least) in (further or {}).items():
            sizes[name], self._lows[name] = size, least
        stops = np.cumsum(list(sizes.values())).tolist()
        self.parts = {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)}
        self.size = stops[-1]

        if system.grid is not None:
            cells, shape = system.grid.cells, system.grid.state_at.shape
            # A ROS map is mostly unknown space, which would leave few of the position's bins in use.
            if system.grid.frame:
                cells = cells - cells.min(axis=0)
                shape = cells.max(axis=0) + 1
        else:
            side = math.ceil(math.sqrt(system.num_states))
            cells, shape = np.column_stack(np.divmod(np.arange(system.num_states), side)), (side, side)
        self.encoding = Encoding(
            visible,
            np.ascontiguousarray((cells + 0.5) / shape, np.float32),
            tables.task.level_energies,
            self.reward_scale,
            float(system.weights.max()),
            tables.horizon,
            width,
        )
        self.encoding = tables.scaled(self.encoding)

    def space(self) -> gym.spaces.Box:
        """Return the Gymnasium space of one observation."""
        low, high = np.zeros(self.size, np.float32), np.ones(self.size, np.float32)
        for name, least in self._lows.items():
            low[self.parts[name]] = least
        if self._signed:
            high[self.parts["rewards"]] = LARGEST_REWARD / self.reward_scale
            low[self.parts["rewards"]] = -LARGEST_REWARD / self.reward_scale
        return gym.spaces.Box(low, high, dtype=np.float32)

    def visible_rewards(self, observation: np.ndarray, state: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the states that an observation made at `state` shows, and their rewards."""
        shown = self.visible[state] >= 0
        rewards = np.asarray(observation, float)[self.parts["rewards"]] * self.reward_scale
        return self.visible[state][shown], rewards[shown]
