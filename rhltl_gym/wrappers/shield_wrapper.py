"""The wrapper that puts a shield on a third-party env."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.base.errors import InputError, ResetNeededError
from rhltl_gym.base.options import takes_options
from rhltl_gym.discovery.model import Model, Reader
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.reasons import Reason
from rhltl_gym.shield.selection import Promises
from rhltl_gym.task.finishing import for_max_visits
from rhltl_gym.task.task import Task
from rhltl_gym.worlds.finite import cliff
from rhltl_gym.wrappers.episode import Episode
from rhltl_gym.wrappers.inner_wrappers import episode_recorder
from rhltl_gym.wrappers.recovering_episode import new_episode
from rhltl_gym.wrappers.terms import Terms


class OwnTask(Adapter):
    """An adapter that takes its model from the user's own task, which doesn't say where episodes end."""

    knows_endings = False
    advice = "Mend the model. If the start varies, pass a function that builds the task."

    def __init__(self, task: Task | Callable[[Any], Task], state_of: Reader, terms: Terms) -> None:
        self._task, self._state_of, self._terms = task, state_of, terms
        self._shield: Any = None

    def episode(self, env: Any) -> Episode:
        if self._shield is None or callable(self._task):
            task = self._task(env) if callable(self._task) else self._task
            self._shield = self._terms.shield(for_max_visits(task) if self._terms.max_visits else task)
        self._shield.reset()
        return new_episode(self, self.model(env), self._shield, self._terms)

    def model(self, env: Any, needs: Any = None) -> Model:
        return Model(self._shield.task.system, aliases=cliff.rests(env))

    def state_of(self, env: Any) -> Hashable:
        return self._state_of(env)

    def tell_apart(self, states: Sequence[Any], reward: Any) -> Hashable:
        return cliff.tell_apart(sorted(states), reward)


def _in_full_precision(action: Any, dtype: Any) -> Any:
    """Cast `action` to `dtype` if that loses nothing, since an env computes in its action's type."""
    if getattr(action, "dtype", None) == dtype:
        return action
    try:
        numbers = np.asarray(action)
    except (TypeError, ValueError):
        return action  # The shield says what is wrong with it.
    return numbers.astype(dtype) if numbers.dtype != dtype and np.can_cast(numbers.dtype, dtype) else action


class ShieldWrapper(Promises, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Confines an env with discrete actions to a task. For `Box` actions, see `shield_env`.

    Observations and rewards pass through. The info gains the keys of `RHLTLEnv`'s info, which replace any
    of the same name. When the env terminates, that step is `accepting` if the formula holds on the run that
    stays in its last state for ever, and else `violated`.

    Args:
        env: the env, whose action i must be the model's action i.
        task: a `Task`, or a function that is given the unwrapped env after each reset and returns one.
        state_of: a function from the unwrapped env to its state, named as in `task.system.states`.
        on_masked, max_visits, options: as for `RHLTLEnv`, with `shield` and its limits among the options.
            `movers_of` and `blocked_of` are as for `shield_env`.
    """

    _last_step: int | None = None  # This is the step at which the wrapper must truncate, if any.

    @takes_options
    def __init__(
        self,
        env: gym.Env[Any, Any],
        task: Task | Callable[[Any], Task],
        state_of: Callable[[Any], Hashable],
        *,
        on_masked: str = "replace",
        max_visits: int | None = None,
        **options: Any,
    ) -> None:
        options |= {"on_masked": on_masked, "max_visits": max_visits}
        keywords = ShieldOptions()._asdict() | options
        gym.utils.RecordConstructorArgs.__init__(self, task=task, state_of=state_of, **keywords)
        terms = Terms(env, **keywords)
        if not callable(state_of) or not (callable(task) or isinstance(task, Task)):
            raise InputError("task must be a Task or a function of the env, and state_of a function of it.")
        source = OwnTask(task, state_of, terms)
        self._wrap(env, terms, source.episode, None if callable(task) else source.episode(env.unwrapped))

    def _wrap(self, env: Any, terms: Terms, source: Callable[[Any], Any], first: Any) -> None:
        """Wrap `env`, and set up the wrapper's state.

        After each reset, `source` is given the unwrapped env and returns the `Episode`. `first` is an episode
        that provides the shield before the first reset, or None.
        """
        gym.Wrapper.__init__(self, env)
        self._bare, self._terms, self._source, self._episode = env.unwrapped, terms, source, first
        self.max_visits = terms.max_visits
        self._visits = 0
        self._running = False

    @property
    def shield(self) -> Any:
        """The `RunningShield` of the current episode."""
        if self._episode is None:
            raise ResetNeededError("The task is built at each reset. Call reset() first.")
        return self._episode.shield

    @property
    def tables(self) -> Tables:  # type: ignore[override]
        """The `Tables` of the current episode's shield."""
        return self.shield.tables

    @property
    def _promised(self) -> Any:
        return self.shield

    @property
    def max_gap(self) -> int | None:
        """The episode's deadline, whether it was given or is a default."""
        return self.shield.max_gap

    @property
    def episode_steps(self) -> int:
        """How many steps the episode has had."""
        return self._episode.steps if self._episode else 0

    def longest_wait(self, label: str) -> float | None:
        """Return `Shield.longest_wait(label)` for the episode's shield, or None in a continuous world."""
        return self.shield.longest_wait(label)

    def action_masks(self) -> np.ndarray:
        """Return for each action whether the shield allows it. An action that the model lacks is masked."""
        allowed = self.shield.action_masks()
        lacking = self._terms.num_actions - len(allowed)
        return np.concatenate([allowed, np.zeros(lacking, bool)]) if lacking else allowed

    def why(self, action: Any) -> Reason | None:
        """Return the reason why the shield masks `action`, or None if the action is allowed."""
        return self.shield.why(action, self._terms.num_actions)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, set up the shield for its new start, and add the shield's keys to the info."""
        self._running = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._episode = None  # If the next line raises, the last episode's shield must not be used.
        self._episode = self._source(self._bare)
        space: Any = self.action_space
        no_action = -1 if self._terms.is_discrete else np.zeros(space.shape, space.dtype)
        info = self._info(info, self._episode.begin(self._bare), no_action, False)
        self._visits, self._running = 0, True
        self._last_step = self._episode.last_step
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the env, with a masked action handled as `on_masked` says, and let the shield follow.

        The episode also terminates at a violation, and at the visit that reaches `max_visits`.
        """
        if not (self._running and self._episode):
            raise ResetNeededError("No episode is running. Call reset() before step().")
        if not self._terms.is_discrete:
            action = _in_full_precision(action, self.action_space.dtype)
        executed = self._episode.shield.resolve(action, self._terms.num_actions)
        self._running = False  # If the step raises, env and shield may disagree, so a reset is needed.
        observation, reward, terminated, truncated, info = self.env.step(executed)
        facts = self._episode.follow(self._bare, executed, reward, terminated, truncated)
        self._visits += facts["accepting"]
        is_over = facts["violated"] or self._visits == self.max_visits
        if is_over and not (terminated or truncated):
            self._warn_of_recorder("at a violation or at max_visits")
        elif self._last_step and self._episode.steps == self._last_step and not (terminated or truncated):
            self._warn_of_recorder("at the last whole step within its time limit")
            truncated = True
        terminated = terminated or is_over
        self._running = not terminated
        intervened = executed != operator.index(action) if self._terms.is_discrete else executed is not action
        return observation, reward, terminated, truncated, self._info(info, facts, executed, intervened)

    def _warn_of_recorder(self, when: str) -> None:
        if name := episode_recorder(self.env):
            self._terms.warn_once(
                "unrecorded-episode",
                f"The shield has ended an episode, {when}. {name} is inside the shield and can't see that, "
                "so its statistics leave out all such episodes. Put it around the shielded env instead: "
                f"{name}(shield_env(...)).",
            )

    def _info(self, info: Any, facts: dict[str, Any], executed: Any, intervened: bool) -> dict[str, Any]:
        if not self._terms.is_discrete:
            return {**info, **facts, "executed_action": executed, "intervened": intervened}
        mask = self.action_masks().view(np.int8)
        return {**info, "action_mask": mask, **facts, "executed_action": executed, "intervened": intervened}
