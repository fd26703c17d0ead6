"""Baselines that look one move ahead, or not at all."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info, unwrap
from rhltl_gym.planning import Situation, whole_number


class RandomAgent(Agent):
    """An agent that picks uniformly among the allowed actions.

    From a `Box` it picks any point, which the shield may then replace.
    """

    needs_reward_field = False

    def __init__(self, env: gym.Env[Any, Any], seed: int = 0) -> None:
        super().__init__(env)
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            # The second number keeps this stream apart from that of an env with the same seed.
            self._generator = np.random.default_rng([whole_number("seed", seed, 0), 1])

    def choose(self, observation: np.ndarray, info: Info) -> Any:
        if self.wrapper and isinstance(box := self.wrapper.action_space, gym.spaces.Box):
            return gym.spaces.Box(box.low, box.high, dtype=box.dtype.type, seed=self._generator).sample()
        allowed = np.flatnonzero(info["action_mask"])
        return int(allowed[self._generator.integers(len(allowed))])


class GreedyAgent(Agent):
    """An agent that takes the allowed move with the highest expected immediate reward, less the move's cost.

    Among equal moves, it takes the one that uses up the least of the shield's slack.
    """

    def choose(self, observation: np.ndarray, info: Info) -> int:
        system, state = self.task.system, info["state"]
        visible, rewards = self.layout.visible_rewards(observation, state)
        seen = dict(zip(visible.tolist(), rewards.tolist(), strict=True))

        parts = self.layout.parts
        shown = parts.get("move_slack") or parts.get("move_steps")
        slack_used = observation[shown] if shown else np.zeros(system.num_actions)

        def gain(action: int) -> tuple[float, float]:
            cost = self.settings.move_cost * system.weights[state, action]
            outcomes = system.outcomes.of_move(state * system.num_actions + action).items()
            return sum(chance * seen.get(end, 0.0) for end, chance in outcomes) - cost, -slack_used[action]

        return max(np.flatnonzero(info["action_mask"]).tolist(), key=gain)


class ShortestRouteAgent(Agent):
    """An agent that ignores rewards, and takes the shortest allowed way to the next accepting visit.

    Under the budget shield, it takes the shield's fallback action.
    """

    needs_reward_field = False
    _here: Situation | None = None

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        if not self.wrapper and "steps_left" in unwrap(env).tables.info_keys:
            self._here = Situation(env)

    def choose(self, observation: np.ndarray, info: Info) -> int:
        if self.wrapper:
            return self.wrapper.shield.fallback_action()
        if self._here:
            self._here = self._here.following(info)
            return self._here.fallback_action()
        edges, weights = self.task.edges, self.task.system.weights[info["state"]]
        routes = [
            (weights[edges.actions[edge]] + self.task.energies[edges.targets[edge]], edges.actions[edge])
            for source in self._product_states(observation, info)
            for edge in range(edges.offsets[source], edges.offsets[source + 1])
            if info["action_mask"][edges.actions[edge]]
        ]
        return int(min(routes)[1])
