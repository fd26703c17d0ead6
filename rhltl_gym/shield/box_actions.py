"""An env's action space beside the actions of a `Dynamics`, and the checks of an action in a `Box`."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.worlds.continuous.faults import shown


def fitted(dynamics: Dynamics, space: Any) -> Dynamics:
    """Return the dynamics with their actions cast to the type of `space`. Refuse actions that don't fit.

    The guarantee holds only for exactly the numbers that the env receives.
    """
    actions = dynamics.actions
    if dynamics.action_box is not None:
        planned_box(dynamics, space)
        return dynamics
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
    if not fits.all():
        action = actions[~fits.all(axis=1)][0]
        raise InputError(
            f"The dynamics list the action {shown(action)}, which is not in {space}. Leave it out."
        )
    return dynamics if (cast == actions).all() else dynamics.replace(actions=cast)


def planned_box(dynamics: Dynamics, space: Any) -> gym.spaces.Box | None:
    """Return the `Box` from which a plan may take any action, or None if it has only the listed actions.

    That is the part of the env's `space` that lies in the dynamics' own `Box`. Where the dynamics list their
    actions, the list's range stands in for a bound that `space` lacks.
    """
    own = dynamics.action_box
    if space is None or (own is None and not isinstance(space, gym.spaces.Box)):
        return own
    least, most = dynamics.actions.min(axis=0), dynamics.actions.max(axis=0)
    if not isinstance(space, gym.spaces.Box) or space.low.size != len(least):
        raise InputError(
            f"The dynamics take actions in {own}, and the env takes {space}. Give both the same."
        )
    if space.dtype not in (np.float32, np.float64):
        raise InputError(f"With no cells, a Box of actions must be of float32 or float64, not {space.dtype}.")
    low, high = space.low.ravel(), space.high.ravel()
    if own is None:
        least, most = np.where(np.isfinite(low), low, least), np.where(np.isfinite(high), high, most)
    low, high = (
        each.astype(space.dtype).reshape(space.shape)
        for each in (np.maximum(low, least), np.minimum(high, most))
    )
    if (low > high).any():
        raise InputError(f"The dynamics take actions in {own}, and none of those is in the env's {space}.")
    return gym.spaces.Box(low, high, dtype=space.dtype.type)


class BoxActions(OwnsArrays):
    """Checks the form of a `Box`'s actions, and gives numbers that form."""

    def __init__(self, space: gym.spaces.Box) -> None:
        self.space, self._shape, self._dtype = space, space.shape, space.dtype

    def as_numbers(self, action: Any) -> np.ndarray:
        """Return `action` as an array. Raise `InputError` for a wrong shape or type, or a NaN."""
        try:
            numbers = np.asarray(action)
        except (TypeError, ValueError):
            numbers = np.array(None)
        if numbers.shape != self._shape or numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
            raise InputError(
                f"An action must be numbers in the shape {self._shape}, with no NaN, not {action!r}."
            )
        return numbers

    def is_inside(self, numbers: np.ndarray) -> bool:
        wide = numbers.astype(float)
        return bool(((self.space.low <= wide) & (wide <= self.space.high)).all())

    def shaped(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.astype(self._dtype).reshape(self._shape)
