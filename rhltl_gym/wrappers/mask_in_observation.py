"""Puts the mask in the observation, where Tianshou, RLlib and TorchRL look for it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from rhltl_gym.base.errors import InputError, ResetNeededError
from rhltl_gym.base.options import LONGEST_MEAN_GAP

_MOST_ALLOWANCES = np.array([1, np.log10(1 + LONGEST_MEAN_GAP)], np.float32)
_SAME_ACTIONS = (
    "The mask numbers the actions as the shielded env does, so no wrapper between that and MaskInObservation "
    "may renumber them. Do that in a gymnasium.ActionWrapper inside the shield, and the mask has its "
    'actions: shield_env({name}(env), formula, trust=["{name}"]). A task of your own has the actions of its '
    "map or graph, so change them there."
)


def _require_same_actions(env: Any) -> None:
    """Raise if an action wrapper lies outside the shield, the innermost layer with `action_masks`."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper | VectorWrapper):
        layers.append(layers[-1].env)
    depth = max((n for n, layer in enumerate(layers) if hasattr(type(layer), "action_masks")), default=None)
    for layer in layers[:depth]:
        if isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper):
            name = type(layer).__name__
            raise InputError(
                f"{name} changes the actions. {_SAME_ACTIONS.format(name=name)} If it keeps their numbers, "
                f"put it outside: {name}(MaskInObservation(...))."
            )


class _Parts:
    """Reads the added parts of an observation from an info, of one env or of a batch."""

    def __init__(self, observation_key: str, mask_key: str, allowances_key: str | None, dtype: Any) -> None:
        keys = [observation_key, mask_key, *([] if allowances_key is None else [allowances_key])]
        if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
            raise InputError(f"The keys of MaskInObservation must be different strings, not {keys}.")
        try:
            self.dtype = np.dtype(dtype)
        except TypeError:
            self.dtype = np.dtype(object)
        if self.dtype.kind not in "biuf":
            raise InputError(f'dtype must be a type of numbers, such as "bool" or "float32", not {dtype!r}.')
        self.observation_key, self.mask_key, self.allowances_key = observation_key, mask_key, allowances_key

    def space(self, observations: gym.Space[Any], actions: gym.Space[Any]) -> gym.spaces.Dict:
        if not isinstance(actions, gym.spaces.Discrete):
            raise InputError(f"MaskInObservation needs Discrete actions, and the env has {actions}.")
        self.num_actions = int(actions.n)
        mask = gym.spaces.Box(0, 1, (self.num_actions,), self.dtype.type)
        spaces = {self.observation_key: observations, self.mask_key: mask}
        if self.allowances_key is not None:
            spaces[self.allowances_key] = gym.spaces.Box(np.zeros(2, np.float32), _MOST_ALLOWANCES)
        return gym.spaces.Dict(spaces)

    def read(self, info: dict[str, Any]) -> dict[str, np.ndarray]:
        if "action_mask" not in info:
            raise InputError(
                "The env's info has no action_mask. Put MaskInObservation around a shielded env."
            )
        parts = {self.mask_key: np.array(info["action_mask"], self.dtype)}
        if (width := parts[self.mask_key].shape[-1]) != self.num_actions:
            raise InputError(
                f"The shield's mask has {width} actions, and the env has {self.num_actions}. "
                + _SAME_ACTIONS.format(name="TransformAction")
            )
        if self.allowances_key is not None:
            if "risk_left" not in info:
                raise InputError("Only the budget shield has allowances. Drop allowances_key.")
            allowances = np.stack(
                [info["risk_left"], np.log10(1 + np.maximum(info["steps_left"], 0))], axis=-1
            )
            parts[self.allowances_key] = np.clip(allowances.astype(np.float32), 0, _MOST_ALLOWANCES)
        return parts

    def joined(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        return {self.observation_key: observation} | self.read(info)


class MaskInObservation(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Makes the observation of a shielded env, or of a vector env of them, a Dict that has the mask too.

    Args:
        observation_key, mask_key: the names of the two parts.
        allowances_key: if given, names a third part with the budget shield's two allowances: `risk_left` up
            to 1, and log10(1 + `steps_left`) up to 12.
        dtype: the mask's type.

    >>> env = MaskInObservation(gym.make("RHLTL-Grid-v0"), "obs", "mask")
    >>> env.reset(seed=0)[0]["mask"].tolist()
    [1, 1, 0, 0, 0, 0, 0, 0]
    """

    def __new__(cls, env: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorMaskInObservation(env, *arguments, **keywords)
        return super().__new__(cls)

    def __init__(
        self,
        env: Any,
        observation_key: str = "observations",
        mask_key: str = "action_mask",
        *,
        allowances_key: str | None = None,
        dtype: Any = "int8",
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"MaskInObservation takes a Gymnasium env or vector env, not {env!r}.")
        _require_same_actions(env)
        self._parts = _Parts(observation_key, mask_key, allowances_key, dtype)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            observation_key=observation_key,
            mask_key=mask_key,
            allowances_key=allowances_key,
            dtype=self._parts.dtype.name,
        )
        gym.Wrapper.__init__(self, env)
        self.observation_space = self._parts.space(env.observation_space, env.action_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and add the mask to the observation."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._parts.joined(observation, info), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the env, and add the next mask to the observation."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._parts.joined(observation, info), reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Return for each action whether the shield allows it."""
        return self.env.get_wrapper_attr("action_masks")()


class VectorMaskInObservation(VectorWrapper):
    """The wrapper that `MaskInObservation` returns for a vector env, in any autoreset mode."""

    def __init__(
        self,
        env: VectorEnv,
        observation_key: str = "observations",
        mask_key: str = "action_mask",
        *,
        allowances_key: str | None = None,
        dtype: Any = "int8",
    ) -> None:
        super().__init__(env)
        _require_same_actions(env)
        self._parts = _Parts(observation_key, mask_key, allowances_key, dtype)
        self.single_observation_space = self._parts.space(
            env.single_observation_space, env.single_action_space
        )
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._latest: dict[str, np.ndarray] = {}

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The env's autoreset mode.

        TorchRL asks the outermost wrapper for it, and Gymnasium's wrappers don't pass it on.
        """
        return getattr(self.unwrapped, "autoreset_mode", None) or self.metadata["autoreset_mode"]

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._joined(observations, infos), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if "final_obs" in infos:
            finals, parts = np.full(self.num_envs, None, object), self._parts.read(infos["final_info"])
            for index in np.flatnonzero(infos["_final_obs"]):
                finals[index] = {key: part[index] for key, part in parts.items()}
                finals[index][self._parts.observation_key] = infos["final_obs"][index]
            infos = infos | {"final_obs": finals}
        return self._joined(observations, infos), rewards, terminated, truncated, infos

    def _joined(self, observations: Any, infos: dict[str, Any]) -> dict[str, Any]:
        parts = self._parts.read(infos)
        # After a reset of only some envs, the info says nothing of the others.
        is_silent = ~infos.get("_action_mask", np.ones(self.num_envs, bool))
        for key, earlier in self._latest.items():
            parts[key][is_silent] = earlier[is_silent]
        self._latest = {key: part.copy() for key, part in parts.items()}
        return {self._parts.observation_key: observations} | parts

    def action_masks(self) -> np.ndarray:
        """For each env and action, whether the shield allows it."""
        if not self._latest:
            raise ResetNeededError("Call reset() before action_masks().")
        return self._latest[self._parts.mask_key].astype(bool)
