"""Actions that may be any point of a `Box`, and not only the listed ones."""

from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.jit.compiling import Direct
from rhltl_gym.shield.box_actions import BoxActions
from rhltl_gym.shield.cells.kernels import (
    ALLOWED,
    NOT_A_NUMBER,
    TRIAL,
    Rules,
    Run,
    consider,
)


class FreeActions(BoxActions):
    """Checks and replaces the actions of a `Box`, from a run's present state."""

    def __init__(self, space: gym.spaces.Box) -> None:
        super().__init__(space)
        self._bits = {"float32": 32, "float64": 64}.get(str(space.dtype), 0)
        self._trial = np.zeros(space.low.size, TRIAL)
        self._trial["low"], self._trial["high"] = space.low.ravel(), space.high.ravel()
        self._consider: Any = None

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
