"""Measures how many of an env's own steps one step takes, when trusted wrappers may repeat actions."""

import sys
from typing import Any, NamedTuple

import gymnasium as gym

from rhltl_gym.discovery.copies import Snapshot
from rhltl_gym.discovery.model import refusal
from rhltl_gym.discovery.trying import trial_actions, tried_on_copies
from rhltl_gym.wrappers.inner_wrappers import stepping_wrappers, time_limits, without_recorders

_TRIAL_STEPS = 32


class Repeats(NamedTuple):
    """Counts of inner steps for one step of the outermost wrapper.

    Attributes:
        most: the most steps that the unwrapped env took.
        by_limit: the most steps that each `TimeLimit` counted, from the outermost.
        at_reset: the most steps that the unwrapped env took during a reset.
        is_steady: whether every step took the same number.
    """

    most: int
    by_limit: tuple[int, ...]
    at_reset: int = 0
    is_steady: bool = True


def measure_repeats(env: gym.Env[Any, Any]) -> Repeats:
    """Count the inner steps on a copy. An env that can't be copied is assumed to repeat nothing."""
    measured = tried_on_copies(env, _measured) if stepping_wrappers(env) else None
    return measured or Repeats(1, (1,) * len(time_limits(env)))


def refuse_repeats(env: gym.Env[Any, Any], repeats: Repeats, alternative: str = "") -> None:
    """Raise if a wrapper repeats actions, which a model of the unwrapped env's steps can't allow."""
    if repeats.most > 1:
        names = [type(wrapper).__name__ for wrapper in stepping_wrappers(env)]
        outside = f"{'('.join(names)}(shield_env(...){')' * len(names)}"
        raise refusal(
            env,
            f"one step of {' and '.join(names)} takes up to {repeats.most} of the env's, and the model is of "
            f"single steps. Wrap the shielded env instead, so that each is shielded: {outside}.{alternative}",
        )


def _measured(snapshot: Snapshot) -> Repeats:
    env = without_recorders(snapshot.restore())
    bare, limits = env.unwrapped, time_limits(env)
    vars(bare)["render_mode"] = None
    for limit in limits:
        limit._max_episode_steps = sys.maxsize
    counters = [_StepCounter(layer) for layer in (bare, *limits)]

    at_reset = 0
    steps = []
    whole_steps = set()
    is_over = True
    for seed, action in enumerate(trial_actions(env.action_space, _TRIAL_STEPS)):
        if is_over:
            env.reset(seed=seed)
            taken = [counter.take() for counter in counters]
            at_reset = max(at_reset, taken[0])
        is_over = any(env.step(action)[2:4])
        steps.append(tuple(counter.take() for counter in counters))
        if not is_over:  # The end of an episode may cut a step short.
            whole_steps.add(steps[-1])
    most, *by_limit = (max(1, *counts) for counts in zip(*steps, strict=True))
    return Repeats(most, tuple(by_limit), at_reset, len(whole_steps) <= 1)


class _StepCounter:
    """Replaces the `step` of one wrapper or env in a copy, and counts the calls."""

    def __init__(self, layer: Any) -> None:
        self._step, self._count = layer.step, 0
        layer.step = self

    def __call__(self, action: Any) -> Any:
        self._count += 1
        return self._step(action)

    def take(self) -> int:
        """Return the number of steps since the last call."""
        count, self._count = self._count, 0
        return count
