"""A point in a shielded run, from which a planner can try moves."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError, MaskedActionError, ModelMismatchError, ResetNeededError
from rhltl_gym.base.pickling import altered
from rhltl_gym.envs.crowd.sight import follow_env
from rhltl_gym.envs.simulator import SimulatorFacts
from rhltl_gym.shield.selection import require_allowed
from rhltl_gym.shield.shield import Shield


class Situation:
    """A point in a run, with the actions that the shield allows there.

    A situation never changes. A move returns a new one.

    Args:
        source: an RHLTL env, for the start of its episodes, or a `Shield`, for the shield's present state.
        shield: for an env, a mode of the shield to use instead of the env's own, such as "safety".

    >>> import gymnasium as gym
    >>> start = Situation(gym.make("RHLTL-Grid-v0"))
    >>> start.actions, [(chance, there.state) for chance, there in start.outcomes(0)]
    ([0, 1], [(1.0, 80)])
    """

    def __init__(self, source: gym.Env[Any, Any] | Shield, shield: str | None = None) -> None:
        env = getattr(source, "unwrapped", None)
        if isinstance(env, SimulatorFacts):
            self._shield = Shield.of(env.task, env.tables.options.under(shield or env.shield_mode))
        elif isinstance(source, Shield) and shield is None:
            self._shield = _copy_of(source)
        else:
            raise InputError(
                f"A Situation needs an RHLTL env, or a Shield and nothing more, not {source!r}. "
                'On an env from shield_env, pass env.get_wrapper_attr("shield").'
            )

    @property
    def state(self) -> int:
        """The present state, as an index into `task.system.states`."""
        return self._shield.state

    @property
    def actions(self) -> list[int]:
        """The actions that the shield allows. There are none after a violation."""
        return [] if self.violated else np.flatnonzero(self._shield.action_masks()).tolist()

    @property
    def energy(self) -> float:
        """How far the next accepting visit is: a distance or, under the budget shield, expected steps."""
        return self._shield.energy

    @property
    def accepting(self) -> bool:
        """Whether this is an accepting visit."""
        return self._shield.accepting

    @property
    def violated(self) -> bool:
        """Whether the formula is broken, which ends the run."""
        return self._shield.violated

    def fallback_action(self) -> int:
        """Return the allowed action that heads straight for the next accepting visit."""
        return self._shield.fallback_action()

    def outcomes(self, action: int) -> list[tuple[float | None, "Situation"]]:
        """Return a pair of a probability and a situation for each outcome of an allowed action.

        The probability is None if the model lists the move's outcomes without probabilities.
        """
        system = self._shield.task.system
        action = checks.action_index(action, system.num_actions)
        require_allowed(self._shield.trackers.moves, 0, action)
        chances = system.known_chances(self.state * system.num_actions + action)
        return [(chance, self._after(action, state)) for state, chance in chances.items()]

    def following(self, info: Mapping[str, Any]) -> "Situation":
        """Return the situation after the env's `step` or `reset` that returned `info`.

        The new situation takes account of the movers that are in sight. `outcomes` assumes that they stay
        where they are.
        """
        after, action = Situation(self._shield), info["executed_action"]
        try:
            if "movers" in info:
                follow_env(after._shield, info)
            elif action < 0:
                after._shield.reset()
            else:
                after._shield.step(action, arrived=self._shield.task.system.states[info["state"]])
            return after
        except (MaskedActionError, ModelMismatchError, ResetNeededError) as error:
            raise InputError(
                "The planner has lost track of the run. Call act() once at each step, from the reset."
            ) from error

    def _after(self, action: int, state: int) -> "Situation":
        after = Situation(self._shield)
        after._shield.step(action, arrived=self._shield.task.system.states[state])
        return after

    @property
    def rules(self) -> Any:
        """The shield's arrays, which are the first argument of `advance`, `copy_run` and similar kernels."""
        return self._shield.tables.rules

    @property
    def run(self) -> Any:
        """This situation as row 0 of a table of runs, for a kernel to read. Don't write to it."""
        return self._shield.trackers

    def new_runs(self, count: int) -> Any:
        """Return an empty table of `count` runs, for a kernel to fill with `copy_run`."""
        return self._shield.tables.new_trackers(checks.whole_number("count", count, 1))


def _copy_of(shield: Shield) -> Shield:
    return altered(shield, trackers=shield.trackers._make(rows.copy() for rows in shield.trackers))
