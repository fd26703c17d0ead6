"""`LookaheadAgent`, the strongest of the planning baselines."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info, unwrap
from rhltl_agents.baselines.beam import Search, best_path
from rhltl_agents.baselines.forecast import NEVER_SEEN, SIGHTING, forecast_for
from rhltl_gym.planning import Direct, Situation, real_number, require_memory, whole_number

_MOST_DEPTH = 1000
_STEPS_AS_A_MOVE = 4.0
_MOST_SPARE_STEPS = 50.0  # Further spare steps add no value to a path.


class LookaheadAgent(Agent):
    """Searches the moves that the shield allows. It remembers what it saw and predicts decay and regrowth.

    Args:
        depth: how many moves it looks ahead.
        width: how many paths it keeps at each depth.
        discount: the weight of a reward one step later.
        optimism: multiplies the mean of a cell whose reward is uncertain. Above 1, it stands for being able
            to choose among such cells once they are in view.
        slack_value: what one move's worth of slack in the constraint is worth, as a share of the top reward.
            Under the budget shield, the same for four spare steps.
        risk_cost: what a violation costs, in top rewards. It ends the episode, and so all later rewards.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        depth: int = 16,
        width: int = 128,
        discount: float = 0.92,
        optimism: float = 1.3,
        slack_value: float = 0.2,
        risk_cost: float = 20.0,
    ) -> None:
        super().__init__(env)
        inner, weights = unwrap(env), self.task.system.weights
        # The agent plans under a safety shield of its own, so that it avoids violations with the shield off.
        is_unguarded = not inner.tables.keeps_time and self.task.system.is_deterministic
        self._here = Situation(env, "safety" if is_unguarded else None)
        top, slack_unit = self.settings.reward_range[1], float(weights.max())
        most_slack = inner.horizon * slack_unit
        if "steps_left" in inner.tables.info_keys:
            slack_unit, most_slack = _STEPS_AS_A_MOVE, _MOST_SPARE_STEPS
        self._search = Search(
            self._here.rules,
            weights,
            self.task.level_energies,
            forecast_for(inner),
            self.settings.move_cost,
            whole_number("depth", depth, 1, _MOST_DEPTH),
            whole_number("width", width, 1),
            real_number("discount", discount, 0, 1),
            real_number("optimism", optimism, 0),
            real_number("slack_value", slack_value, 0) * top / slack_unit,
            most_slack,
            real_number("risk_cost", risk_cost, 0) * top,
        )
        bytes_per_run = sum(rows.nbytes for rows in self._here.run)
        bytes_per_path = 2 * bytes_per_run + 8 * depth + 64 * self.task.system.num_actions
        require_memory(f"A beam of {width:,} paths", width * bytes_per_path, "Use a smaller width")
        self._sightings, self._time = np.zeros(self.task.system.num_states, SIGHTING), 0
        self._make_kernel()

    def _make_kernel(self) -> None:
        self._arguments = (
            self._here.new_runs(2 * self._search.width),
            self._sightings,
            self.task.system.outcomes,
        )
        self._kernel = Direct(best_path, self._search, self._here.run, *self._arguments, 0)

    def choose(self, observation: np.ndarray, info: Info) -> int:
        self._here = self._here.following(info)
        self._time += 1
        if info["executed_action"] < 0:
            self._sightings["time"], self._time = NEVER_SEEN, 0
        visible, rewards = self.layout.visible_rewards(observation, info["state"])
        self._sightings["time"][visible], self._sightings["reward"][visible] = self._time, rewards
        action, path = self._kernel.call(self._search, self._here.run, *self._arguments, self._time)
        self.plan = path.tolist()
        return action
