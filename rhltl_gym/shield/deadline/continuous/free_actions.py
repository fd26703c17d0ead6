"""Actions that may be any point of a `Box`, and not only the listed ones."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.shield.deadline.continuous.kernels import TRIAL
from rhltl_gym.system.continuous.dynamics import Dynamics
from rhltl_gym.system.continuous.faults import shown


def fitted(dynamics: Dynamics, space: Any) -> Dynamics:
    """With the actions as the env would get them, since a plan holds only for exactly those."""
    actions = dynamics.actions
    if space is None or (isinstance(space, gym.spaces.Discrete) and space.start == 0):
        if space is not None and space.n != len(actions):
            raise InputError(
                f"The dynamics list {len(actions)} actions, and the env has {space.n}. Give one for each, in "
                "the env's order."
            )
        return dynamics
    if not isinstance(space, gym.spaces.Box):
        raise InputError(f"A continuous world needs Box actions, or Discrete ones from 0, not {space}.")
    if space.low.size != actions.shape[1]:
        raise InputError(
            f"The dynamics' actions have {actions.shape[1]} numbers each, and the env takes {space}."
        )
    if dynamics.only_listed:
        raise InputError(f"A Box action may be any number, and then {dynamics.only_listed}")
    with np.errstate(all="ignore"):
        cast = actions.astype(space.dtype)
    fits = (space.low.ravel() <= cast) & (cast <= space.high.ravel()) & np.isclose(cast, actions, 1e-3)
    for action in actions[~fits.all(axis=1)]:
        raise InputError(
            f"The dynamics list the action {shown(action)}, which is not in {space}. Leave it out."
        )
    return dynamics if (cast == actions).all() else dynamics.replace(actions=cast)


def trial_for(space: gym.spaces.Box) -> tuple[np.ndarray, int]:
    """The last two arguments of `consider`."""
    trial = np.zeros(space.low.size, TRIAL)
    trial["low"], trial["high"] = space.low.ravel(), space.high.ravel()
    return trial, {"float32": 32, "float64": 64}.get(str(space.dtype), 0)


def as_numbers(action: Any, space: gym.spaces.Box) -> np.ndarray:
    try:
        numbers = np.asarray(action)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.shape != space.shape or numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
        raise InputError(
            f"An action must be numbers in the shape {space.shape}, with no NaN, not {action!r}."
        )
    return numbers
