"""Computes the portable observation for an agent whose env may give the default observation."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.envs.single import RHLTLEnv
from rhltl_gym.jit.compiling import Direct, hot
from rhltl_gym.views.portable.encoding import write_portable
from rhltl_gym.views.portable.layout import PortableLayout, obstacle


@hot
def _read(model: Any, memory: Any, scratch: Any, default: Any, out: Any, state: int, begins: bool) -> None:
    write_portable(model, memory, scratch, 0, default, state, begins, out)


class PortableView(OwnsArrays):
    """Turns an env's observations into what `observation="portable"` would give.

    Attributes:
        layout: the portable observation's layout, with its `size`, its `parts` and the actions' `slots`.
        obstacle: a function that says why there can be no portable observation, or returns None.

    >>> import gymnasium as gym
    >>> env = gym.make("RHLTL-Grid-v0")
    >>> view = PortableView(env)
    >>> view.read(*env.reset(seed=0))[view.layout.parts["mask"]].tolist()
    [1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    """

    obstacle = staticmethod(obstacle)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, RHLTLEnv):
            raise InputError(f'A PortableView needs an env such as gym.make("RHLTL-Grid-v0"), not {env!r}.')
        self._given = np.zeros(inner.layout.size, np.float32)
        self._kernel: Direct | None = None
        if isinstance(inner.layout, PortableLayout):
            self.layout = inner.layout
            return
        layout = PortableLayout(inner.tables, inner.layout, inner.settings, inner.reward_function is None)
        self.layout, out = layout, np.zeros(layout.size, np.float32)
        self._arguments = (layout.model, layout.new_memory(1), layout.new_scratch(), self._given, out)
        self._kernel = Direct(_read, *self._arguments, 0, True)

    def read(self, observation: np.ndarray, info: Mapping[str, Any]) -> np.ndarray:
        """Return the portable form of the observation that the env has just returned with `info`.

        Call this method once after the reset and once after each step. The next call overwrites the array
        that it returns.
        """
        if self._kernel is None:
            self._given[:] = observation
            return self._given
        arguments, state = self._arguments, info["state"]
        if not 0 <= state < len(self.layout.visible):
            raise InputError(f"The task has no state {state}. Use the env that the view was made for.")
        arguments[3][:] = observation
        self._kernel.call(*arguments, state, info["executed_action"] < 0)
        return arguments[4]
