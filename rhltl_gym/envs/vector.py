"""The native vector env, which steps a whole batch in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError, ResetNeededError
from rhltl_gym.base.options import takes_options
from rhltl_gym.envs.dynamics import RESET, SKIP
from rhltl_gym.envs.rendering import Renderer
from rhltl_gym.envs.simulator import Simulator, SimulatorFacts
from rhltl_gym.envs.single import RHLTLEnv
from rhltl_gym.shield.selection import require_allowed
from rhltl_gym.task.sources.catalogue import TaskSource

INFO_KEYS = ("action_mask", "state", "energy", "accepting", "executed_action", "intervened", "violated")

_AUTORESET_MODES = {name: mode for mode in AutoresetMode for name in (mode.value, mode.name.lower())}
_RENDER_MODES = ("rgb_array", "ansi")
_MOST_THREADS = 1024


class RHLTLVectorEnv(SimulatorFacts, VectorEnv):
    """A batch of `RHLTLEnv`s that step in one compiled call, with the same results as a `SyncVectorEnv`.

    It takes the single env's keywords, and these:
        num_threads: how many threads share the batch.
        autoreset_mode: an `AutoresetMode`, or "next_step", "same_step" or "disabled".
        max_episode_steps: when an episode is truncated. -1 for never. None means never too, except that
            `gym.make_vec` then takes the id's limit, as `gym.make` does.
    """

    metadata = RHLTLEnv.metadata | {"render_modes": list(_RENDER_MODES)}
    info_keys: tuple[str, ...] = INFO_KEYS

    @takes_options
    def __init__(
        self,
        num_envs: int = 1,
        task: TaskSource = "case-study",
        *,
        num_threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = 100,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        self.num_envs = checks.whole_number("num_envs", num_envs, 1)
        self.render_mode = checks.one_of("render_mode", render_mode, (None, *_RENDER_MODES))
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _AUTORESET_MODES[
                checks.one_of("autoreset_mode", autoreset_mode, _AUTORESET_MODES)
            ]
        self.autoreset_mode = autoreset_mode
        self.metadata = self.metadata | {"autoreset_mode": autoreset_mode}
        self._limit_time(max_episode_steps)
        threads = checks.whole_number("num_threads", num_threads, 1, _MOST_THREADS)
        self._adopt(Simulator(self.num_envs, threads, task, **keywords))

        self.single_action_space = gym.spaces.Discrete(self.task.system.num_actions)
        self.single_observation_space = self.layout.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._renderer = Renderer(self._simulator, self.metadata["render_fps"])
        self._everyone = np.ones(self.num_envs, bool)
        self._over = np.zeros(self.num_envs, bool)
        self._visits = np.zeros(self.num_envs, np.int64)
        self._started = False
        self.info_keys = INFO_KEYS + tuple(key for _, key in self._simulator.further_facts)
        self.info_keys += ("movers",) if self._simulator.crowd else ()

    def _limit_time(self, steps: int | None) -> None:
        self._time_limit = (
            2**62 if steps in (None, -1) else checks.whole_number("max_episode_steps", steps, 1)
        )

    @property
    def spec(self) -> EnvSpec | None:
        """The spec that the env was made from, or None."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # `gym.make_vec` leaves the limit out for an endless spec, and passes a None on as it is.
        vars(self)["spec"] = spec
        if spec and "vectorization_mode" in spec.kwargs and spec.kwargs.get("max_episode_steps") is None:
            self._limit_time(spec.max_episode_steps)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the envs, and return their observations and infos.

        Env i gets the seed `seed + i`, or `seed[i]`. `options={"reset_mask": ...}` resets only some envs.
        """
        chosen = np.asarray((options or {}).get("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {chosen!r}.")
        if not chosen.all():
            self._require_reset("a partial reset")
        for env, own_seed in enumerate(self._seeds(seed)):
            if chosen[env] and (own_seed is not None or not self._started):
                self._simulator.seed(env, seeding.np_random(own_seed)[0])
        if isinstance(seed, int):
            super().reset(seed=seed)
        self._run(np.where(chosen, RESET, SKIP))
        self._over &= ~chosen
        self._started = True
        return self._simulator.shown.copy(), self._infos(chosen)

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = checks.whole_number("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs} of them, not {len(seed)}.")
        return [None if one is None else checks.whole_number("seed", one, 0) for one in seed]

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step each env, and return the observations, rewards, terminations, truncations and infos."""
        self._require_reset("step()")
        simulator = self._simulator
        commands = checks.action_batch(actions, self.num_envs, self.task.system.num_actions)
        if self.autoreset_mode == AutoresetMode.DISABLED and self._over.any():
            raise ResetNeededError(
                f"The episode of env {self._over.argmax()} is over and autoreset is disabled. "
                'Call reset(options={"reset_mask": ...}).'
            )
        if simulator.raises_on_masked:
            for env in np.flatnonzero(
                (simulator.masks[np.arange(self.num_envs), commands] == 0) & ~self._over
            ):
                require_allowed(simulator.trackers.moves, int(env), commands[env])
        commands[self._over] = RESET
        self._run(commands)

        rewards, terminated = simulator.outcomes["reward"].copy(), simulator.outcomes["violated"].copy()
        if self.max_visits:
            self._visits += simulator.outcomes["accepting"] & (commands != RESET)
            terminated |= self._visits == self.max_visits
        truncated = simulator.episodes["time"] >= self._time_limit
        self._over = terminated | truncated
        finals = self._reset_finished() if self.autoreset_mode == AutoresetMode.SAME_STEP else {}
        return (
            simulator.shown.copy(),
            rewards,
            terminated,
            truncated,
            finals | self._infos(self._everyone),
        )

    def _reset_finished(self) -> dict[str, Any]:
        """Reset the envs whose episodes just ended, and return the info entries on their last step."""
        over = self._over
        if not over.any():
            return {}
        last = np.full(self.num_envs, None, object)
        for env in np.flatnonzero(over):
            last[env] = self._simulator.shown[env].copy()
        finals = {
            "final_obs": last,
            "_final_obs": over,
            "final_info": self._infos(over),
            "_final_info": over.copy(),
        }
        self._run(np.where(over, RESET, SKIP))
        self._over = np.zeros(self.num_envs, bool)
        return finals

    def _run(self, commands: np.ndarray) -> None:
        self._simulator.commands[:] = commands
        self._simulator.run()
        if self.max_visits:
            self._visits[commands == RESET] = 0

    def _infos(self, chosen: np.ndarray) -> dict[str, Any]:
        infos, simulator = {}, self._simulator
        rows: dict[str, Any] = {
            "action_mask": simulator.masks,
            "movers": simulator.crowd and simulator.crowd.runs.movers,
        }
        for key in self.info_keys:
            values = (rows[key] if key in rows else simulator.outcomes[key]).copy()
            if chosen is not self._everyone:
                values[~chosen] = 0
            infos[key], infos["_" + key] = values, chosen.copy()
        return infos

    def action_masks(self) -> np.ndarray:
        """Return a bool array of shape (envs, actions) that says which actions the shield allows."""
        self._require_reset("action_masks()")
        return self._simulator.masks.astype(bool)

    def render(self) -> Any:
        """Return a tuple with a frame for each env, or None if there is no `render_mode`."""
        if self.render_mode is None:
            return None
        self._require_reset("render()")
        return tuple(self._renderer.render(self.render_mode, env) for env in range(self.num_envs))

    def _require_reset(self, what: str) -> None:
        if not self._started:
            raise ResetNeededError(f"Call reset() before {what}.")
