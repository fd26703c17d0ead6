"""Stable-Baselines3 classes that teach a policy to avoid the actions that the shield masks.

Importing this module needs the extra `train`.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from rhltl_gym import InputError
from rhltl_gym.base import checks

__all__ = ["InterventionCost", "TaughtPPO"]

_COST = 0.2  # the reward that one intervention costs at teach=1


class TaughtPPO(MaskablePPO):
    """MaskablePPO that also learns to keep to the mask when it is given none.

    Its loss gains `teach` times minus the log of the probability that the unmasked policy gives to the
    allowed actions. The rest of that probability is logged as `train/masked_probability`, from the first
    minibatch of each update. `train/loss` leaves the term out. With `teach=0` it trains as MaskablePPO does.
    """

    def __init__(self, *arguments: Any, teach: float = 1.0, **keywords: Any) -> None:
        self.teach = checks.real_number("teach", teach, 0)
        super().__init__(*arguments, **keywords)

    def train(self) -> None:
        """Run MaskablePPO's update, with the teaching term added to the loss.

        MaskablePPO has no hook for an extra loss, so the policy's `evaluate_actions` is wrapped meanwhile.
        """
        policy: Any = self.policy
        evaluate, is_first = policy.evaluate_actions, True

        def evaluate_and_teach(observations: Any, actions: torch.Tensor, action_masks: Any) -> Any:
            nonlocal is_first
            values, log_chances, entropy = evaluate(observations, actions, action_masks=action_masks)
            if self.teach or is_first:
                # Masking divides the chance of each allowed action by the chance of them all.
                policy.action_dist.apply_masking(None)
                log_allowed = policy.action_dist.log_prob(actions) - log_chances
                if is_first:
                    self.logger.record("train/masked_probability", -log_allowed.expm1().mean().item())
                if self.teach:
                    values = _WithLoss.apply(values, -self.teach * log_allowed.mean())
            is_first = False
            return values, log_chances, entropy

        policy.evaluate_actions = evaluate_and_teach
        try:
            super().train()
        finally:
            del policy.evaluate_actions


class _WithLoss(torch.autograd.Function):
    """Returns `values` unchanged, but makes a loss computed from them backpropagate through `term` too.

    The gradients are the same as if `term` had been added to that loss.
    """

    @staticmethod
    def forward(context: Any, values: torch.Tensor, term: torch.Tensor) -> torch.Tensor:
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return gradient, gradient.new_ones(())


class InterventionCost(VecEnvWrapper):
    """Takes 0.2 times `teach` off the reward of each step whose action the shield replaced.

    This wrapper is for learners that take no action mask. Put it outside `Monitor` or `VecMonitor`, so that
    they report the true rewards. Around a `VecNormalize`, the cost is taken both from the normalised reward
    and from the original, which off-policy learners store.
    """

    def __init__(self, venv: VecEnv, teach: float = 1.0) -> None:
        if not isinstance(venv, VecEnv):
            raise InputError(f"InterventionCost takes an SB3 VecEnv, as from make_vec_env, not {venv!r}.")
        super().__init__(venv)
        self.teach = checks.real_number("teach", teach, 0)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        if "intervened" not in infos[0]:
            raise InputError('InterventionCost needs info["intervened"]. Put the envs under a shield.')
        if (normaliser := unwrap_vec_normalize(self.venv)) is not None:
            normaliser.old_reward = self._charged(normaliser.old_reward, infos)
        return observations, self._charged(rewards, infos), dones, infos

    def _charged(self, rewards: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        # SubprocVecEnv returns integer rewards if the envs do, and those can't take a fractional cost.
        rewards = rewards.astype(np.result_type(rewards.dtype, np.float32))
        rewards[[bool(info["intervened"]) for info in infos]] -= _COST * self.teach
        return rewards
