"""An episode of an env with a finite model, in which several states may look the same in the env."""

import functools
from typing import Any

import numpy as np

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.base.errors import MapError, ModelMismatchError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.model import Model, name_of, plain
from rhltl_gym.discovery.step_limit import warn_of_unseen_limit
from rhltl_gym.shield.protocol import Ending
from rhltl_gym.shield.shield import Shield
from rhltl_gym.wrappers.episode import Episode, Limit
from rhltl_gym.wrappers.label_errors import call_of, checked_labels, failure
from rhltl_gym.wrappers.running_out import REPORT_A_TRUNCATION
from rhltl_gym.wrappers.unrolling import Timed


def mismatch(when: str, found: Any, possible: list[Any], fix: str) -> ModelMismatchError:
    """Return the error for an env that is in the state `found`, and not in one of `possible`."""
    listed = " or ".join(map(repr, possible[:8])) + (" ..." if len(possible) > 8 else "")
    return ModelMismatchError(
        f"{when} the env is in state {found!r}, but the model says {listed}. The "
        f"guarantee holds only while they agree. {fix}"
    )


def state_shown(adapter: Adapter, env: Any) -> Any:
    """Return the state that the adapter reads from the env, with arrays and lists as tuples."""
    found = adapter.state_of(env)
    return plain(found) if isinstance(found, (np.ndarray, list)) else found


class ModelledEpisode(Episode):
    """Finds the model's state from all that the env shows, and checks the env's labels and endings."""

    def __init__(self, adapter: Adapter, model: Model, shield: Shield) -> None:
        limit = Limit(model.steps) if model.steps else None
        super().__init__(shield, functools.partial(state_shown, adapter), limit)
        self._adapter, self._model, self._state = adapter, model, shield.state

    def begin(self, env: Any) -> dict[str, Any]:
        found, start = self.state_of(env), self._model.system.states[self._state]
        if found != start and found != self._model.aliases.get(start, start):
            raise mismatch("After the reset", found, [start], self._adapter.advice)
        self._compare_labels(env)
        return self.shield.info()

    def _arrive(
        self, env: Any, action: Any, reward: Any, terminated: bool, truncated: bool
    ) -> dict[str, Any]:
        system, found = self._model.system, self.state_of(env)
        targets = system.targets(self._state, action)
        arrived, outcome = system.states[targets[0]], 0
        if len(targets) > 1 or terminated or found != arrived or arrived in self._model.ends:
            outcomes = [system.states[target] for target in sorted(targets)]
            arrived = self._arrival(found, outcomes, action, reward, terminated, truncated)
            outcome = [system.states[target] for target in targets].index(arrived)
        self.shield.follow(action, outcome)
        self._state = targets[outcome]
        return self._arrived(env, arrived, terminated)

    def follow_hold_up(self, env: Any, truncated: bool) -> dict[str, Any]:
        """Follow a step on which the agent has stayed where it was, because its way closed."""
        self.steps += 1
        self.shield.follow_hold_up()
        if truncated and not self._expects_truncation():
            warn_of_unseen_limit(env)
        return self._arrived(env, self._model.system.states[self._state], False)

    def _arrived(self, env: Any, arrived: Any, terminated: bool) -> dict[str, Any]:
        self._compare_labels(env)
        if not terminated:
            return self.shield.info()
        is_end = arrived in self._model.ends
        facts = self.shield.info_at_end(Ending.MODELLED if is_end else Ending.UNMODELLED)
        is_unplanned = self._is_last_step() and not is_end and self._model.own_limit is None
        if facts["violated"] and is_unplanned and self.shield.mode != "off":
            warn(
                "unseen-limit",
                f"{name_of(env)} has terminated at its time limit, which violates the formula. The shield "
                f"expected a truncation there, so its promise doesn't cover this. {REPORT_A_TRUNCATION}",
            )
        return facts

    def _is_last_step(self) -> bool:
        return self._limit is not None and self.steps == self._limit.steps

    def _expects_truncation(self) -> bool:
        is_cut = self._model.system.states[self._state] in self._model.cuts
        return self._is_out_of_time() or is_cut or not self._adapter.knows_endings

    def _arrival(
        self, found: Any, outcomes: list[Any], action: int, reward: Any, terminated: bool, truncated: bool
    ) -> Any:
        """Return the move's outcome that fits the env's state, ending and reward. Raise if none does."""
        model, advice = self._model, self._adapter.advice
        possible = [state for state in outcomes if found in (state, model.aliases.get(state, state))]
        if not possible:
            raise mismatch(self._after(action), found, outcomes, advice)
        if self._adapter.knows_endings:
            # Some envs report that their time is up as a termination.
            alike = possible
            possible = [state for state in alike if (state in model.ends) == bool(terminated)]
            if not possible and terminated and self._is_last_step():
                possible = alike
        if not possible:
            did, says = "goes on", "ends"
            if terminated:
                did, says = "terminated", "goes on"
                advice += f" Or it has a step counter that was not found. {REPORT_A_TRUNCATION}"
            raise ModelMismatchError(
                f"{self._after(action)} the env {did} in state {found!r}, but the model says that the "
                f"episode {says} there. The guarantee holds only while they agree. {advice}"
            )
        possible = [state for state in possible if (state in model.cuts) == bool(truncated)] or possible
        return possible[0] if len(possible) == 1 else self._adapter.tell_apart(possible, reward)

    def _compare_labels(self, env: Any) -> None:
        """Raise if the env's labels differ from those of the model's present state."""
        try:
            found = self._adapter.labels_now(env)
        except Exception as cause:
            if isinstance(cause, MapError):  # A second call gives an error that quotes the answer.
                checked_labels(self._labels_of, self.steps, self._labels_of(env), None)
            raise failure(self._labels_of, self.steps, cause) from cause
        if found is None:
            return
        state = self._model.system.states[self._state]
        expected = self._model.system.labels_of(state)
        if found != expected and self._is_shown_as_it_is(state):
            raise ModelMismatchError(
                f"{call_of(self._labels_of, self.steps)} disagrees with the model. In state {state!r} the "
                f"env has the labels {sorted(found)}, but the model says {sorted(expected)}. The guarantee "
                "holds only while they agree. Let state_of tell apart all that labels_of reads."
            )

    def _is_shown_as_it_is(self, state: Any) -> bool:
        untimed = state.state if isinstance(state, Timed) else state
        return self._model.aliases.get(state, untimed) == untimed

    @property
    def _labels_of(self) -> Any:
        return getattr(self._adapter, "_labels_of", self._adapter.labels_now)

    def _after(self, action: int) -> str:
        return f"After action {action} from {self._model.system.states[self._state]!r}"
