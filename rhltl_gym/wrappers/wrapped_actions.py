"""The dynamics of an env whose action wrappers offer a list of the unwrapped env's actions."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.discovery.copies import Snapshot
from rhltl_gym.discovery.model import Reader
from rhltl_gym.discovery.trying import tried_on_copies
from rhltl_gym.shield.box_actions import fitted
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.wrappers.inner_wrappers import action_wrappers, stepping_wrappers
from rhltl_gym.wrappers.renumbering import bare_actions


def with_wrapped_actions(
    env: gym.Env[Any, Any], dynamics: Dynamics, state_of: Reader, is_own: bool
) -> Dynamics:
    """Return the dynamics whose action i is what the wrappers make of the env's action i.

    A known env's dynamics describe the unwrapped env. The user's own dynamics (`is_own`) may already list the
    wrapped env's actions, in any unit. So they are kept if they have as many actions as the wrapped env,
    unless real steps of a copy fit the renumbered dynamics better.
    """
    space, bare_space = env.action_space, env.unwrapped.action_space
    if not (action_wrappers(env) and isinstance(space, gym.spaces.Discrete)):
        return dynamics
    may_be_wrapped = is_own and len(dynamics.actions) == space.n
    if is_own and (stepping_wrappers(env) or not _lists_actions_of(dynamics, bare_space)):
        return dynamics
    try:
        given = bare_actions(env, int(space.n))
        if isinstance(bare_space, gym.spaces.Discrete):
            rows = fitted(dynamics, bare_space).actions[given]
        else:
            rows = np.array(given, float).reshape(len(given), -1)
        renumbered = dynamics if np.array_equal(rows, dynamics.actions) else dynamics.replace(actions=rows)
    except InputError:
        if may_be_wrapped:
            return dynamics  # The user's noise may cover a wrapper that picks actions at random.
        raise
    if may_be_wrapped and renumbered is not dynamics:
        misses = functools.partial(_misses, actions=given, state_of=state_of)
        is_refuted = tried_on_copies(env.unwrapped, lambda it: misses(it, dynamics) > misses(it, renumbered))
        return renumbered if is_refuted else dynamics
    return renumbered


def _lists_actions_of(dynamics: Dynamics, space: gym.Space[Any]) -> bool:
    if isinstance(space, gym.spaces.Discrete):
        return bool(space.start == 0 and space.n == len(dynamics.actions))
    return isinstance(space, gym.spaces.Box) and space.low.size == dynamics.actions.shape[1]


def _misses(snapshot: Snapshot, dynamics: Dynamics, actions: list[Any], state_of: Reader) -> int:
    """Count the actions that take a freshly reset copy to a state that `dynamics` rules out."""
    period, count = np.where(dynamics.wraps, dynamics.high - dynamics.low, np.inf), 0
    for number, action in enumerate(actions):
        env = snapshot.restore()
        env.reset(seed=number)
        least, most = dynamics.successors([np.array(state_of(env), float)])[0, number].T
        env.step(action)
        count += bool(((np.array(state_of(env), float) - least) % period > most - least).any())
    return count
