"""One episode of an env, followed in its model and checked against it at every step."""

import math
from typing import Any

import numpy as np

from rhltl_gym.adapters.adapter import Adapter, Model, name_of, plain
from rhltl_gym.adapters.label_errors import call_of, checked_labels, failure
from rhltl_gym.adapters.running_out import REPORT_A_TRUNCATION
from rhltl_gym.adapters.step_limit import warn_of_unseen_limit
from rhltl_gym.adapters.unrolling import Timed
from rhltl_gym.adapters.verdict import Verdict
from rhltl_gym.base.errors import MapError, ModelMismatchError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.shield.shield import Shield


def mismatch(when: str, found: Any, possible: list[Any], fix: str) -> ModelMismatchError:
    listed = " or ".join(map(repr, possible[:8])) + " ..." * (len(possible) > 8)
    return ModelMismatchError(
        f"{when} the env is in state {found!r}, but the model says {listed}. The "
        f"guarantee holds only while they agree. {fix}"
    )


def state_shown(adapter: Adapter, env: Any) -> Any:
    found = adapter.state_of(env)
    return plain(found) if isinstance(found, (np.ndarray, list)) else found


class Episode:
    """`shield` stands at the episode's start. The methods are given the unwrapped env."""

    steps = 0

    def __init__(self, adapter: Adapter, model: Model, shield: Shield) -> None:
        self.shield, self._adapter, self._model = shield, adapter, model
        self._state, self._steps_left = shield.state, model.steps or math.inf
        self._verdict = Verdict(shield.task.given, self._state)

    def begin(self, env: Any) -> dict[str, Any]:
        """Returns the shield's part of the info, as `follow` does."""
        found, start = state_shown(self._adapter, env), self._model.system.states[self._state]
        if found != start and found != self._model.aliases.get(start, start):
            raise mismatch("After the reset", found, [start], self._adapter.advice)
        self._compare_labels(env)
        return self.shield.info()

    def follow(self, env: Any, action: int, reward: Any, terminated: bool, truncated: bool) -> dict[str, Any]:
        """Make the allowed move that the env has just made."""
        shield, system, found = self.shield, self._model.system, state_shown(self._adapter, env)
        self.steps += 1
        targets = system.targets(self._state, action)
        arrived, outcome = system.states[targets[0]], 0
        if len(targets) > 1 or terminated or found != arrived or arrived in self._model.ends:
            outcomes = [system.states[target] for target in sorted(targets)]
            arrived = self._arrival(found, outcomes, action, reward, terminated, truncated)
            outcome = [system.states[target] for target in targets].index(arrived)
        shield.tables.advance(shield.trackers, action, outcome)
        self._state = targets[outcome]
        return self._arrived(env, arrived, terminated, truncated)

    def state_shown(self, env: Any) -> Any:
        return state_shown(self._adapter, env)

    def follow_hold_up(self, env: Any, truncated: bool) -> dict[str, Any]:
        self.steps += 1
        self.shield.follow_hold_up()
        return self._arrived(env, self._model.system.states[self._state], False, truncated)

    def _arrived(self, env: Any, arrived: Any, terminated: bool, truncated: bool) -> dict[str, Any]:
        self._compare_labels(env)
        if terminated:
            facts = self._settle(arrived in self._model.ends)
            if facts["violated"] and self._steps_left == 1 and arrived not in self._model.ends:
                self._warn_of_running_out(env)
            return facts
        self._verdict.add(self._state)
        self._steps_left -= 1
        if (
            truncated
            and self._steps_left > 0
            and self._adapter.knows_endings
            and arrived not in self._model.cuts
        ):
            warn_of_unseen_limit(env)
        return self.shield.info()

    def _warn_of_running_out(self, env: Any) -> None:
        if self.shield.mode != "off" and self._model.own_limit is None:
            warn(
                "unseen-limit",
                f"{name_of(env)} has terminated at its time limit, which violates the formula. The shield "
                f"expected a truncation there, so its promise doesn't cover this. {REPORT_A_TRUNCATION}",
            )

    def _arrival(
        self, found: Any, outcomes: list[Any], action: int, reward: Any, terminated: bool, truncated: bool
    ) -> Any:
        """The one of the move's `outcomes` that fits all that the env has shown."""
        model, advice = self._model, self._adapter.advice
        possible = [state for state in outcomes if found in (state, model.aliases.get(state, state))]
        if not possible:
            raise mismatch(self._after(action), found, outcomes, advice)
        if self._adapter.knows_endings:
            # Some envs report that their time is up as a termination.
            alike, is_timed_out = possible, bool(terminated) and self._steps_left == 1
            possible = [state for state in alike if (state in model.ends) == bool(terminated)]
            possible = possible or alike * is_timed_out
        if not possible:
            did, says = ("terminated", "goes on") if terminated else ("goes on", "ends")
            raise ModelMismatchError(
                f"{self._after(action)} the env {did} in state {found!r}, but the model says that the "
                f"episode {says} there. The guarantee holds only while they agree. {advice}"
            )
        possible = [state for state in possible if (state in model.cuts) == bool(truncated)] or possible
        return possible[0] if len(possible) == 1 else self._adapter.tell_apart(possible, reward)

    def _settle(self, is_end: bool) -> dict[str, Any]:
        """The run stays in its final state, so bring the shield to the visit or violation that follows."""
        tables, trackers, holds = self.shield.tables, self.shield.trackers, self._verdict.holds(self._state)
        facts = self.shield.info()
        for _ in range(tables.task.automaton.num_states + 1 if is_end else 0):
            if facts["accepting"] or facts["violated"]:
                break
            tables.advance(trackers, tables.replacement(trackers), 0)  # all moves of an end are alike
            facts |= tables.facts(trackers)
        return facts | self._ending(holds)

    @staticmethod
    def _ending(holds: bool) -> dict[str, Any]:
        return {"accepting": holds, "violated": not holds, "energy": 0.0 if holds else np.inf}

    def _compare_labels(self, env: Any) -> None:
        try:
            found = self._adapter.labels_now(env)
        except Exception as cause:
            if isinstance(cause, MapError):  # read again, for an error that has the answer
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
