"""Actions that may be any point of a `Box`, and not only the listed ones."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import Direct
from rhltl_gym.shield.cells.kernels import (
    ALLOWED,
    NOT_A_NUMBER,
    TRIAL,
    Rules,
    Run,
    consider,
)
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.worlds.continuous.faults import shown


def fitted(dynamics: Dynamics, space: Any) -> Dynamics:
    """Return the dynamics with their actions cast to the type of `space`. Refuse actions that don't fit.

    The guarantee holds only for exactly the numbers that the env receives.
    """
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
    if not fits.all():
        action = actions[~fits.all(axis=1)][0]
        raise InputError(
            f"The dynamics list the action {shown(action)}, which is not in {space}. Leave it out."
        )
    return dynamics if (cast == actions).all() else dynamics.replace(actions=cast)


class FreeActions(OwnsArrays):
    """Checks and replaces the actions of a `Box`, from a run's present state."""

    def __init__(self, space: gym.spaces.Box) -> None:
        self.space, self._shape, self._dtype = space, space.shape, space.dtype
        self._bits = {"float32": 32, "float64": 64}.get(str(space.dtype), 0)
        self._trial = np.zeros(space.low.size, TRIAL)
        self._trial["low"], self._trial["high"] = space.low.ravel(), space.high.ravel()
        self._consider: Any = None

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

    def resolved(self, rules: Rules, run: Run, action: Any, may_bisect: bool = True) -> Any:
        """Return `action` itself if it is allowed, and else an allowed action near it."""
        if self._consider is None:
            self._consider = Direct(consider, rules, run, self._trial, 0).call
            self._wanted = self._trial["wanted"].reshape(self._shape)
        is_plain = type(action) is np.ndarray and action.dtype == self._dtype and action.shape == self._shape
        self._wanted[...] = action if is_plain else self.as_numbers(action)
        found = self._consider(rules, run, self._trial, self._bits if may_bisect else 0)
        if found == NOT_A_NUMBER:
            self.as_numbers(action)
        return action if found == ALLOWED else self.shaped(self._trial["good"])

    def tried(self, rules: Rules, run: Run, action: Any) -> tuple[int, int]:
        """Return the action's spare steps and its rank, and leave the action as the last move of `run`."""
        self.resolved(rules, run, action, may_bisect=False)
        return run.fault.item(0)[2:]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_consider": None, "_wanted": None}
