"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from rhltl_agents.generalist.batch import FamilyBatch
from rhltl_agents.tally import TALLY, count_setbacks, count_steps, measures
from rhltl_gym import InputError, RHLTLVectorEnv

_USUAL_KEYS = ("action_mask", "state", "energy", "accepting", "executed_action", "intervened", "violated")


class ShieldedVecEnv(VecEnv):
    """A `VecEnv` that behaves like a `DummyVecEnv` of `Monitor`ed envs, but steps in one compiled call.

    `info["episode"]` has SB3's "r", "l" and "t", and also accepting_visits, longest_gap, violations and
    interventions. `totals` counts the last three over every step so far, unfinished episodes included.
    With movers, both also have setback, longest_net_gap and collisions (see docs/changing-worlds.md).
    """

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        is_native = isinstance(envs, RHLTLVectorEnv | FamilyBatch)
        if not is_native or envs.metadata["autoreset_mode"] != gym.vector.AutoresetMode.DISABLED:
            raise InputError(
                f'Expected a native RHLTL vector env with autoreset_mode="disabled", not {envs}.'
            )
        self.envs: Any = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]
        self.totals: dict[str, Any] = {"violations": 0, "interventions": 0, "longest_gap": 0}
        self._tallies = np.zeros(self.num_envs, TALLY)
        self._actions: Any = None
        self._created = time.time()

    def reset(self) -> np.ndarray:
        observations, infos = self.envs.reset(seed=self._seeds)
        self._reset_seeds()
        self._reset_options()
        self._tallies[:] = 0
        self.reset_infos = _per_env(infos)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, batched = self._advance()
        infos, dones = _per_env(batched), terminated | truncated
        if dones.any():
            last_observations = observations
            observations, restarted = self.envs.reset(options={"reset_mask": dones})
            finished = np.flatnonzero(dones)
            for env, reset_info in zip(finished.tolist(), _per_env(restarted, finished), strict=True):
                infos[env]["terminal_observation"] = last_observations[env]
                infos[env]["TimeLimit.truncated"] = not terminated[env]
                infos[env]["episode"] = self._episode(env, batched)
                self.reset_infos[env] = reset_info
            self._tallies[dones] = 0
        return observations, rewards.astype(np.float32), dones, infos

    def _advance(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.envs.step(self._actions)
        add_to_totals(self.totals, self._tallies, rewards, infos)
        return observations, rewards, terminated, truncated, infos

    def _episode(self, env: int, infos: dict[str, Any]) -> dict[str, float]:
        episode = measures(self._tallies[env], infos)
        return {
            "r": episode.pop("reward"),
            "l": episode.pop("steps"),
            "t": time.time() - self._created,
        } | episode

    def action_masks(self) -> np.ndarray:
        """Return a bool array of shape (envs, actions) that says which actions the shield allows.

        After an autoreset, an env's row is that of its new episode.
        """
        return self.envs.action_masks()

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"The batch has no per-env method {method_name!r}: see its attribute envs.")
        results = getattr(self.envs, method_name)(*method_args, **method_kwargs)
        return [None if results is None else results[env] for env in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        per_env = attr_name in ("observation_space", "action_space")
        return [getattr(self if per_env else self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"{attr_name!r} can't be set on a compiled batch. Pass it to make_sb3_env instead.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        # evaluate_policy asks for Monitor to learn whether infos carry the true episode rewards. They do.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def close(self) -> None:
        self.envs.close()


def add_to_totals(
    totals: dict[str, Any], tallies: np.ndarray, rewards: np.ndarray, infos: dict[str, np.ndarray]
) -> None:
    """Add one step of a batch to each env's tally and to the batch's `totals`."""
    earlier = tallies["setback"].sum() if "setback" in infos else 0
    count_setbacks(tallies, infos)
    if "setback" in infos:
        totals["setback"] = totals.get("setback", 0) + float(tallies["setback"].sum() - earlier)
        longest = float(tallies["longest_net_gap"].max())
        totals["longest_net_gap"] = max(totals.get("longest_net_gap", 0), longest)
    if "collision" in infos:
        totals["collisions"] = totals.get("collisions", 0) + int(np.count_nonzero(infos["collision"]))
    count_steps(tallies, rewards, infos["accepting"], infos["intervened"], infos["violated"])
    totals["violations"] += int(np.count_nonzero(infos["violated"]))
    totals["interventions"] += int(np.count_nonzero(infos["intervened"]))
    totals["longest_gap"] = max(totals["longest_gap"], int(tallies["longest_gap"].max()))


def _per_env(batched: dict[str, np.ndarray], chosen: Any = slice(None)) -> list[dict[str, Any]]:
    """Split a vector env's info into one dict for each of the `chosen` envs."""
    masks, *others = (batched[key][chosen] for key in _USUAL_KEYS)
    # Written out, a dict takes a third of the time that dict(zip(...)) does.
    infos = [
        {
            "action_mask": mask,
            "state": state,
            "energy": energy,
            "accepting": accepting,
            "executed_action": executed,
            "intervened": intervened,
            "violated": violated,
            "TimeLimit.truncated": False,
        }
        for mask, state, energy, accepting, executed, intervened, violated in zip(
            masks, *(column.tolist() for column in others), strict=True
        )
    ]
    for key in batched:
        if key not in _USUAL_KEYS and not key.startswith("_"):
            column = batched[key][chosen]
            for info, value in zip(infos, column if column.ndim > 1 else column.tolist(), strict=True):
                info[key] = value
    return infos


def make_vec_env(env_id: str, num_envs: int, keywords: dict[str, Any]) -> ShieldedVecEnv:
    return ShieldedVecEnv(gym.make_vec(env_id, num_envs, autoreset_mode="disabled", **keywords))
