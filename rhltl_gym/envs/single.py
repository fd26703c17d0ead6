"""The single Gymnasium env."""

import collections
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import ResetNeededError
from rhltl_gym.base.options import takes_options
from rhltl_gym.envs.dynamics import RESET
from rhltl_gym.envs.rendering import RENDER_MODES, Renderer
from rhltl_gym.envs.simulator import Simulator, SimulatorFacts
from rhltl_gym.shield.selection import require_allowed
from rhltl_gym.task.sources.catalogue import TaskSource

_TRAIL_LENGTH = 12


class RHLTLEnv(SimulatorFacts, gym.Env[np.ndarray, Any]):
    """Collect rewards on a map or a graph while a shield makes the run satisfy an LTL task.

    Actions:
        On a map, the neighbours clockwise from north, then "stay" if the map has it. On a graph, a node's
        successors in order. A masked action is replaced by the allowed move to the lowest energy or,
        under the budget shield, by its fallback's move.

    Observation:
        One float32 vector, whose parts `layout.parts` names: the visible rewards, the position, the
        automaton state, the energy, the slack, how each move changes them, and the mask. The budget
        shield shows the risk and the steps that are left in place of the slack. `observation="portable"`
        gives a vector whose size and meaning are the same on every map and task. In a world with movers,
        the vector also describes the movers that are in sight.

    Rewards:
        The reward in the cell that is entered, less `move_cost` for each unit of the move's weight.

    Termination:
        On a violation, which takes `shield="off"` or a risk above 0, and at accepting visit number
        `max_visits`. With that keyword, a visit counts only once no obligation of an X or a time bound is
        pending. A collision is a violation.

    Keywords:
        The options of `Shield`, with `shield` for its mode, and task, slip, movers, max_visits, on_masked,
        reward_function, visible_radius, reward_range, decay, spawn_probability, move_cost, observation and
        render_mode, as docs/envs.md describes them.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 6}

    @takes_options
    def __init__(
        self, task: TaskSource = "case-study", *, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self.render_mode = checks.one_of("render_mode", render_mode, (None, *RENDER_MODES))
        self._adopt(Simulator(1, 1, task, **keywords))
        self._num_actions = self.task.system.num_actions
        self.action_space = gym.spaces.Discrete(self._num_actions)
        self.observation_space = self.layout.space()
        self._renderer = Renderer(self._simulator, self.metadata["render_fps"])
        self._trail: collections.deque[int] = collections.deque(maxlen=_TRAIL_LENGTH)
        self._plan: Sequence[int] = ()
        self._seeded_from: np.random.Generator | None = None
        self._running, self._visits = False, 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode, and return its first observation and info. `options` is not used."""
        super().reset(seed=None if seed is None else checks.whole_number("seed", seed, 0))
        if self.np_random is not self._seeded_from:
            self._seeded_from = self.np_random
            self._simulator.seed(0, self.np_random)
        observation, _, _, _, info = self._run(RESET)
        return observation, info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Carry out `action`, and return the observation, reward, terminated, truncated and info.

        A masked action is replaced, or with `on_masked="raise"` refused. `info["executed_action"]` is the
        action that was carried out.
        """
        if not self._running:
            raise ResetNeededError("No episode is running. Call reset() before step().")
        action = checks.action_index(action, self._num_actions)
        if self._simulator.raises_on_masked:
            require_allowed(self._simulator.trackers.moves, 0, action)
        return self._run(action)

    def _run(self, command: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Run the simulator on an action or on `RESET`, and return the five values of a step."""
        simulator = self._simulator
        simulator.commands[0] = command
        simulator.run()
        outcome: Any = simulator.outcomes.item(0)
        reward, state, energy, executed, accepting, intervened, violated = outcome[:7]
        terminated = violated
        if command == RESET:
            self._trail.clear()
            self._visits = 0
        elif accepting and self.max_visits:
            self._visits += 1
            terminated = self._visits == self.max_visits
        self._running = not terminated
        self._trail.append(state)
        self._plan = self._plan[1:] if command != RESET and state in self._plan[:1] else ()
        if self.render_mode == "human":
            self.render()
        info = {
            "action_mask": simulator.masks[0].copy(),
            "state": state,
            "energy": energy,
            "accepting": accepting,
            "executed_action": executed,
            "intervened": intervened,
            "violated": violated,
        }
        for place, key in simulator.further_facts:
            info[key] = outcome[place]
        if simulator.crowd:
            info["movers"] = simulator.crowd.runs.movers[0].copy()
        return (simulator.portable or simulator).observations[0].copy(), reward, terminated, False, info

    def action_masks(self) -> np.ndarray:
        """Return a new array that says for each action whether the shield allows it."""
        self._require_reset("action_masks")
        return self._simulator.masks[0].astype(bool)

    def show_plan(self, states: Sequence[int]) -> None:
        """Draw these upcoming states, given as indices, for as long as the agent follows them."""
        last = self.task.system.num_states - 1
        self._plan = [checks.whole_number("A planned state", state, 0, last) for state in states]

    def render(self) -> Any:
        """Draw the present state. Returns an image for "rgb_array", text for "ansi", and else None."""
        if self.render_mode is None:
            return None
        self._require_reset("render")
        return self._renderer.render(self.render_mode, 0, self._trail, self._plan)

    def close(self) -> None:
        """Close the window that rendering opened, if there is one."""
        self._renderer.close()

    def _require_reset(self, method: str) -> None:
        if not self._trail:
            raise ResetNeededError(f"Call reset() before {method}().")
