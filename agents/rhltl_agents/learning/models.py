"""Stable-Baselines3's learners, and their state as plain arrays."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from rhltl_agents.generalist.symmetry import ties
from rhltl_agents.generalist.weights import for_moves, shipped
from rhltl_agents.learning.policy import Policy
from rhltl_agents.learning.settings import TrainSettings
from rhltl_agents.teaching import TaughtPPO
from rhltl_gym import InputError
from rhltl_gym.base import limits

_CLASSES = {"maskable-ppo": TaughtPPO, "ppo": PPO, "a2c": A2C, "dqn": DQN, "sac": SAC}
_REPLAY_SIZE = 200_000
_TARGET_UPDATE_STEPS = 8000
_WARM_UP_STEPS = 2000
_SAC_WARM_UP_STEPS = 400
_REPLAY_PARTS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def build_model(settings: TrainSettings, envs: VecEnv, steps_done: int = 0) -> Any:
    """Build the SB3 learner. `settings` must come from `TrainSettings.resolved`."""
    rollout, total = envs.num_envs * (settings.rollout_steps or 0), settings.steps or 0
    stored = 2 * _REPLAY_SIZE + rollout if settings.algorithm in ("dqn", "sac") else 2 * rollout
    size = 4 * (stored + 4 * (settings.batch_size or 0)) * (envs.observation_space.shape or (0,))[0]
    limits.require_memory("The learner's buffer", size, "Use a smaller num_envs, rollout_steps or batch_size")
    network: dict[str, Any] = {"net_arch": list(settings.hidden), "activation_fn": torch.nn.ReLU}
    options: dict[str, Any]
    if settings.algorithm == "dqn":
        options = {
            "train_freq": settings.rollout_steps,
            "batch_size": settings.batch_size,
            "buffer_size": _REPLAY_SIZE,
            "target_update_interval": _TARGET_UPDATE_STEPS,
            # A checkpoint has no replay buffer, so a resumed run fills a new one first. However short the
            # stretch is, it learns in its second half.
            "learning_starts": steps_done + min(_WARM_UP_STEPS, max(total - steps_done, 0) // 2),
        }
    elif settings.algorithm == "sac":
        # SAC stores the action that it proposed, not the shield's replacement. Its critic must learn what
        # proposing a masked action leads to and costs, or the actor would climb values that no data corrects.
        options = {
            "train_freq": settings.rollout_steps,
            "gradient_steps": -1,  # one for each step of an env
            "batch_size": settings.batch_size,
            "buffer_size": _REPLAY_SIZE,
            "learning_starts": min(_SAC_WARM_UP_STEPS, total // 2),
        }
    else:
        options = {
            "n_steps": settings.rollout_steps,
            "gae_lambda": settings.gae_lambda,
            "ent_coef": settings.entropy,
        }
        if rollout < 2:
            raise InputError("A rollout needs at least 2 steps. Raise num_envs or rollout_steps.")
        if settings.algorithm == "a2c":
            options |= {"use_rms_prop": False, "normalize_advantage": True}
        else:
            size = _minibatch_size(settings.batch_size or 0, rollout)
            options |= {"batch_size": size, "n_epochs": settings.epochs}
        if settings.algorithm == "maskable-ppo":
            options["teach"] = settings.teach or 0
    model = _CLASSES[settings.algorithm](
        "MlpPolicy",
        envs,
        learning_rate=_falling_rate(settings.learning_rate or 0, rollout, total),
        gamma=settings.gamma,
        policy_kwargs=network | {"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
        seed=(settings.seed + steps_done) % 2**32,
        device="cpu",
        **options,
    )
    model.num_timesteps = steps_done
    if isinstance(model, DQN):
        # Otherwise short stretches would never renew the target network.
        model._n_calls = steps_done // envs.num_envs
    return model


def _minibatch_size(wanted: int, rollout: int) -> int:
    """Return the least size from `wanted` up, at most `rollout`, that leaves no minibatch of one sample.

    The standard deviation of one sample is NaN.
    """
    size = min(wanted, rollout)
    while rollout % size == 1:
        size += 1
    return size


def _falling_rate(first: float, rollout: int, total: int) -> LinearSchedule:
    """Return a schedule whose learning rate falls linearly from `first` to `first` / n over n updates.

    SB3 asks for the rate once a rollout's steps are counted, so the line begins one update early.
    """
    updates = -(-total // rollout)
    return LinearSchedule(first * (1 + 1 / updates), first / updates, updates * rollout / total)


def make_portable(model: Any, settings: TrainSettings, slots: Sequence[int]) -> None:
    """Tie the weights that the grid's symmetries pair up, and load the generalist's if `init` says so.

    Tied weights start equal and get the mean of their gradients, so the networks stay plain ones.
    """
    net = model.policy
    layers = _linear(
        [*net.mlp_extractor.policy_net, net.action_net, *net.mlp_extractor.value_net, net.value_net]
    )
    parameters = [parameter for layer in layers for parameter in (layer.weight, layer.bias)]
    if settings.init:
        first = [*for_moves(shipped().policy, list(slots)), *shipped().critic]
        for parameter, array in zip(parameters, itertools.chain(*first), strict=True):
            parameter.data.copy_(torch.tensor(array))
    tied = itertools.chain(*ties(settings.hidden, slots), *ties(settings.hidden, None))
    for parameter, leaders in zip(parameters, map(torch.tensor, tied), strict=True):
        parameter.data.copy_(parameter.data.take(leaders))
        parameter.register_hook(functools.partial(_tied_mean, leaders, leaders.ravel().bincount()[leaders]))


def _tied_mean(leaders: torch.Tensor, counts: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
    """Average `gradient` over each group of tied weights.

    For each weight, `leaders` has the flat index of its group's first weight, and `counts` the group's size.
    """
    return (
        torch.zeros(leaders.numel()).index_add_(0, leaders.ravel(), gradient.ravel()).take(leaders) / counts
    )


def _linear(modules: Any) -> list[torch.nn.Linear]:
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def policy_of(model: Any) -> Policy:
    net = model.policy
    if isinstance(model, SAC):
        linear = _linear([*net.actor.latent_pi, net.actor.mu])
    elif isinstance(model, DQN):
        linear = _linear(net.q_net.q_net)
    else:
        linear = _linear([*net.mlp_extractor.policy_net, net.action_net])
    return Policy(
        [(_array(layer.weight), _array(layer.bias)) for layer in linear], isinstance(model, MaskablePPO)
    )


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().numpy().copy()


def has_finite_weights(model: Any) -> bool:
    with torch.no_grad():
        return bool(torch.stack([weights.sum() for weights in model.policy.parameters()]).isfinite().all())


def _optimisers(model: Any) -> dict[str, Any]:
    if isinstance(model, SAC):
        return {
            "actor": model.actor.optimizer,
            "critic": model.critic.optimizer,
            "entropy": model.ent_coef_optimizer,
        }
    return {"optimiser": model.policy.optimizer}


def learner_state(model: Any) -> dict[str, np.ndarray]:
    """Return the networks and the optimisers' state as named arrays.

    SAC's replay buffer is included, since SAC would unlearn its policy from a new and nearly empty one.
    """
    arrays = {f"network.{name}": _array(tensor) for name, tensor in model.policy.state_dict().items()}
    for owner, optimiser in _optimisers(model).items():
        for number, moments in optimiser.state_dict()["state"].items():
            arrays |= {f"{owner}.{number}.{name}": _array(tensor) for name, tensor in moments.items()}
    if isinstance(model, SAC):
        replay: Any = model.replay_buffer
        oldest = replay.pos if replay.full else 0
        oldest_first = (np.arange(replay.size()) + oldest) % replay.buffer_size
        arrays |= {f"replay.{name}": getattr(replay, name)[oldest_first] for name in _REPLAY_PARTS}
        arrays["temperature"] = _array(cast(torch.Tensor, model.log_ent_coef))
    return arrays


def restore_learner(model: Any, arrays: dict[str, np.ndarray], columns: Sequence[int] = ()) -> None:
    """Load the `arrays` from `learner_state` into `model`.

    If a saved layer has too few inputs, its weights and the optimiser's moments are widened: input i takes
    the saved column `columns[i]`. See `policy.input_columns`.
    """

    def like(parameter: torch.Tensor, array: np.ndarray) -> torch.Tensor:
        is_narrow = array.ndim == 2 and array.shape[1] < parameter.shape[1] == len(columns)
        return torch.tensor(array.take(columns, 1) if is_narrow else array)

    def owned_by(owner: str) -> dict[str, np.ndarray]:
        return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{owner}.")}

    blank = model.policy.state_dict()
    model.policy.load_state_dict(
        {name: like(blank[name], array) for name, array in owned_by("network").items()}
    )
    for owner, optimiser in _optimisers(model).items():
        state, (group,) = optimiser.state_dict(), optimiser.param_groups
        for name, array in owned_by(owner).items():
            number, _, moment = name.partition(".")
            state["state"].setdefault(int(number), {})[moment] = like(group["params"][int(number)], array)
        optimiser.load_state_dict(state)
    if isinstance(model, SAC):
        cast(torch.Tensor, model.log_ent_coef).data.copy_(torch.tensor(arrays["temperature"]))
        replay, count = cast(Any, model.replay_buffer), len(arrays["replay.rewards"])
        for name in _REPLAY_PARTS:
            getattr(replay, name)[:count] = arrays[f"replay.{name}"]
        replay.pos, replay.full = count % replay.buffer_size, count == replay.buffer_size
