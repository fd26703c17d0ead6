"""The shield on somebody else's env."""

from collections.abc import Callable, Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.adapters.adapter import plain
from rhltl_gym.adapters.inner_wrappers import episode_recorder
from rhltl_gym.adapters.verdict import LONGEST_UNREAD, Verdict
from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError, ModelMismatchError, ResetNeededError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.selection import ON_MASKED, Promises, Tables
from rhltl_gym.shield.shield import Shield
from rhltl_gym.system import cliff
from rhltl_gym.task.finishing import for_max_visits
from rhltl_gym.task.task import Task


def mismatch(when: str, found: Any, possible: list[Any], fix: str) -> ModelMismatchError:
    listed = " or ".join(map(repr, possible[:8])) + " ..." * (len(possible) > 8)
    return ModelMismatchError(
        f"{when} the env is in state {found!r}, but the model says {listed}. The "
        f"guarantee holds only while they agree. {fix}"
    )


class ShieldWrapper(Promises, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Confines an env with discrete actions to a task.

    Observations and rewards pass through. The info gains the keys of `RHLTLEnv`'s, which replace any of
    the same name. When the env terminates, that step is `accepting` if the formula holds on the run that
    stays in its last state for ever, and else `violated`.

    Args:
        env: the env, whose action i must be the model's action i.
        task: a `Task`, or a function that is given the unwrapped env after each reset and returns one.
        state_of: a function from the unwrapped env to its state, named as in `task.system.states`.
        horizon, max_gap, shield, on_masked, mean_gap, risk, round_risk, max_visits: as for `RHLTLEnv`.
    """

    max_visits: int | None = None
    _visits = 0
    _has_warned = False
    _verdict: Verdict | None = None

    def __init__(
        self,
        env: gym.Env[Any, Any],
        task: Task | Callable[[Any], Task],
        state_of: Callable[[Any], Hashable],
        *,
        horizon: int | None = None,
        max_gap: int | None = None,
        shield: str | None = None,
        on_masked: str = "replace",
        mean_gap: float | None = None,
        risk: float | str | None = None,
        round_risk: float | str | None = None,
        max_visits: int | None = None,
    ) -> None:
        options: dict[str, Any] = {"horizon": horizon, "max_gap": max_gap, "on_masked": on_masked}
        options |= {"mean_gap": mean_gap, "risk": risk, "round_risk": round_risk}
        gym.utils.RecordConstructorArgs.__init__(
            self, task=task, state_of=state_of, shield=shield, max_visits=max_visits, **options
        )
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.action_space, gym.spaces.Discrete) or env.action_space.start != 0:
            raise InputError(
                f"ShieldWrapper needs Discrete actions from 0, and the env has {env.action_space}."
            )
        if not callable(state_of) or not (callable(task) or isinstance(task, Task)):
            raise InputError("task must be a Task or a function of the env, and state_of a function of it.")
        ShieldOptions(shield, horizon, max_gap, mean_gap, risk, round_risk).checked()
        checks.one_of("on_masked", on_masked, ON_MASKED)
        if max_visits is not None:
            self.max_visits = checks.whole_number("max_visits", max_visits, 1)
        self._num_actions = int(env.action_space.n)
        self._task, self._state_of = task, state_of
        self._options: dict[str, Any] = options | {"mode": shield}
        self._shield = self._shield_for(task) if isinstance(task, Task) else None
        self._running = False

    def _shield_for(self, task: Task) -> Shield:
        return self._new_shield(for_max_visits(task) if self.max_visits else task)

    def _new_shield(self, task: Task, **defaults: Any) -> Shield:
        shield = Shield(task, **self._options | defaults)
        if task.system.num_actions > self._num_actions:
            raise InputError(
                f"The model has {task.system.num_actions} actions and the env only {self._num_actions}. "
                "Give the model the env's actions, in the env's order."
            )
        return shield

    @property
    def shield(self) -> Shield:
        """The shield of the current episode."""
        if self._shield is None:
            raise ResetNeededError("The task is built at each reset. Call reset() first.")
        return self._shield

    @property
    def tables(self) -> Tables:  # type: ignore[override]
        return self.shield.tables

    def action_masks(self) -> np.ndarray:
        """For each action, whether the shield allows it. One that the model lacks never is."""
        allowed = self.shield.action_masks()
        lacking = self._num_actions - len(allowed)
        return np.concatenate([allowed, np.zeros(lacking, bool)]) if lacking else allowed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._running = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin()
        self._visits, self._running, self._verdict = 0, True, Verdict(self.shield.task.given)
        return observation, info | self._info(-1, False)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeededError("No episode is running. Call reset() before step().")
        action, shield = checks.action_index(action, self._num_actions), self.shield
        executed = shield.resolve(action, self._num_actions)
        self._running = False  # until env and shield are known to agree again
        observation, reward, terminated, truncated, info = self.env.step(executed)
        self._follow(executed, reward, terminated, truncated)
        info = info | self._info(executed, executed != action)
        if verdict := self._verdict:
            if terminated:
                holds = verdict.holds(info["state"])
                info |= {"accepting": holds, "violated": not holds, "energy": 0.0 if holds else np.inf}
            elif len(verdict.unread) == LONGEST_UNREAD:
                verdict.read()
            verdict.unread.append(info["state"])
        self._visits += info["accepting"]
        is_over = info["violated"] or self._visits == self.max_visits
        if is_over and not (terminated or truncated):
            self._warn_of_recorder()
        terminated = terminated or is_over
        self._running = not terminated
        return observation, reward, terminated, truncated, info

    def _warn_of_recorder(self) -> None:
        if not self._has_warned and (name := episode_recorder(self.env)):
            self._has_warned = True
            warn(
                "unrecorded-episode",
                f"The shield has ended an episode, at a violation or at max_visits. {name} is inside the "
                "shield and can't see that, so its statistics leave out all such episodes. Put it around "
                f"the shielded env instead: {name}(shield_env(...)).",
            )

    def _begin(self) -> None:
        """Put the shield at the start of the episode that the env has just begun."""
        if not isinstance(self._task, Task):
            self._shield = self._shield_for(self._task(self.env.unwrapped))
        self.shield.reset()
        found, start = self._found(), self.shield.task.system.states[self.shield.state]
        if found != start:
            fix = "If the start varies, pass a function that builds the task."
            raise mismatch("After the reset", found, [start], fix)

    def _follow(self, action: int, reward: Any, terminated: bool, truncated: bool) -> None:
        """Make the move that the env has just made."""
        found, possible = self._found(), self._outcomes(action)
        if found not in possible or (len(possible) > 1 and np.array_equal(reward, cliff.FALL_REWARD)):
            rests = cliff.rests(self.env.unwrapped)
            found = next((state for state in possible if state in rests and rests[state] == found), found)
        if found not in possible:
            raise mismatch(self._after(action), found, possible, "Mend the model.")
        self._advance(action, found)

    def _found(self) -> Any:
        found = self._state_of(self.env.unwrapped)
        return plain(found) if isinstance(found, np.ndarray | list) else found

    def _outcomes(self, action: int) -> list[Any]:
        """The states in which the model lets `action` end, in its order."""
        system, source = self.shield.task.system, self.shield.state
        if system.is_deterministic:
            return [system.states[system.successors[source, action]]]
        targets = system.outcomes.of_move(source * system.num_actions + action)
        return [system.states[target] for target in sorted(targets)]

    def _advance(self, action: int, arrived: Hashable) -> None:
        if self.shield.task.system.is_deterministic:
            self.shield.step(action)  # naming the state would build a table of outcomes for each layout
        else:
            self.shield.step(action, arrived)

    def _after(self, action: int) -> str:
        return f"After action {action} from {self.shield.task.system.states[self.shield.state]!r}"

    def _info(self, executed: int, intervened: bool) -> dict[str, Any]:
        mask = self.action_masks().astype(np.int8)
        return {
            "action_mask": mask,
            **self.shield.info(),
            "executed_action": executed,
            "intervened": intervened,
        }
