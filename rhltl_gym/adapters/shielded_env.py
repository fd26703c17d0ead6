"""One call puts the shield on an env that it can model."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.adapters.adapter import Needs, Reader, name_of
from rhltl_gym.adapters.episodes import EpisodeBuilder
from rhltl_gym.adapters.inner_wrappers import check_wrappers
from rhltl_gym.adapters.registry import adapter_for
from rhltl_gym.adapters.renumbering import bare_actions
from rhltl_gym.adapters.wrapper import ShieldWrapper, mismatch
from rhltl_gym.base import checks
from rhltl_gym.base.errors import (
    InfeasibleTaskError,
    InputError,
    ModelMismatchError,
)
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.logic.parser import text_of_tuple
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.system.labels import label_set
from rhltl_gym.task.task import Task

MAX_STATES = 100_000

_SHIELD_KEYWORDS = (*ShieldOptions._fields, "on_masked", "max_visits")
_OWN_KEYWORDS = ("state_of", "labels_of", "labels", "max_states", "trust", "on_infeasible")
_MOST_REDRAWS = 100
_FIX = "Something moves the env that its model doesn't know of."


def shield_env(
    env: gym.Env[Any, Any], formula: str | tuple[Any, ...] | Automaton, **keywords: Any
) -> "ShieldedEnv":
    """Model `env`, and confine it to runs that satisfy `formula`.

    FrozenLake, CliffWalking, Taxi and MiniGrid are known, with their labels. If the task ends and a
    deterministic env has a time limit, the default `max_gap` gets the task done within it.

    Keywords:
        state_of, labels_of: for any other env, functions from the unwrapped env to its state and its labels.
        labels: names to declare, although an episode may have no state with them.
        max_states: the most states to explore. Past it, a MiniGrid gets a reduced model.
        trust: the class names of wrappers inside `env` that change neither moves nor endings. An
            `ActionWrapper` among them may renumber the actions, or leave some out.
        on_infeasible: "raise" at a reset whose layout no policy can manage, or "redraw" the layout.
        shield, horizon, max_gap, mean_gap, risk, round_risk, on_masked, max_visits: as for `ShieldWrapper`.

    >>> env = shield_env(gym.make("CliffWalking-v1"), "F goal & G !cliff")
    >>> env.reset(seed=0)[1]["action_mask"].tolist()  # up, right, down, left
    [1, 0, 1, 1]
    """
    return ShieldedEnv(env, formula, **keywords)


class ShieldedEnv(ShieldWrapper):
    """What `shield_env` returns: a `ShieldWrapper` whose model comes from an adapter.

    Attributes:
        redraws: how many layouts `on_infeasible="redraw"` has passed over.
    """

    _steps = math.inf  # of this episode, which an earlier version's pickle doesn't tell

    def __init__(
        self,
        env: gym.Env[Any, Any],
        formula: str | tuple[Any, ...] | Automaton | Mapping[str, Any],
        *,
        state_of: Reader | None = None,
        labels_of: Reader | None = None,
        labels: Collection[str] = (),
        max_states: int = MAX_STATES,
        trust: Collection[str] = (),
        on_infeasible: str = "raise",
        **keywords: Any,
    ) -> None:
        _require_env(env)
        checks.known_keys(keywords, (*_SHIELD_KEYWORDS, *_OWN_KEYWORDS), "keyword")
        is_stored = isinstance(formula, Mapping) and "edges" in formula  # an automaton, from an env's spec
        given: Any = formula if is_stored or isinstance(formula, str | Automaton) else text_of_tuple(formula)
        readers = {"state_of": state_of, "labels_of": labels_of}
        for name, reader in readers.items():
            if reader is not None and not callable(reader):
                raise InputError(f"{name} must be a function of the unwrapped env, not {reader!r}.")
        declared, trusted = sorted(label_set(labels, "the env")), _class_names(trust)
        max_states = checks.whole_number("max_states", max_states, 1)
        keywords = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in keywords.items()
            if value is not None
        }
        # Plain data wherever it can be, so that `spec.to_json()` works.
        stored = given.to_dict() if isinstance(given, Automaton) else given
        recorded = {"labels": declared, "max_states": max_states, "trust": trusted} | keywords | readers
        recorded["on_infeasible"] = checks.one_of("on_infeasible", on_infeasible, ("raise", "redraw"))
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, formula=stored, **recorded)

        self._adapter = adapter_for(env.unwrapped, state_of, labels_of, declared)
        check_wrappers(env, trusted, self._adapter.needs_reward)
        super().__init__(env, self._current_task, self._adapter.state_of, **keywords)
        actions = bare_actions(env, self._num_actions)
        needs = Needs(max(actions) + 1, max_states, keywords.get("shield") == "off")
        automaton = Automaton.from_dict(given) if is_stored else given
        self._builder = EpisodeBuilder(
            env, self._adapter, automaton, declared, needs, keywords, self._new_shield, actions
        )
        self._may_redraw, self.redraws = on_infeasible == "redraw", 0
        if episode := self._builder.preview(env.unwrapped, may_vary=self._may_redraw):
            self._model, self._shield = episode

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        for _ in range(_MOST_REDRAWS if self._may_redraw else 0):
            try:
                return super().reset(seed=seed, options=options)
            except InfeasibleTaskError:
                # The env's generator goes on from the seed, so the episode still follows from it.
                seed, self.redraws = None, self.redraws + 1
        try:
            return super().reset(seed=seed, options=options)
        except InfeasibleTaskError as error:
            advice = 'If only some layouts are like this, on_infeasible="redraw" passes over them.'
            if self._may_redraw:
                advice = f"The {_MOST_REDRAWS} layouts before it were infeasible too."
            error.args = (f"{error}\n{advice}",)
            raise

    def _current_task(self, env: Any) -> Task:
        return self._builder.episode(env).shield.task

    def _begin(self) -> None:
        self._shield, self._steps = None, 0
        self._model, self._shield = self._builder.episode(self.env.unwrapped)
        self.shield.reset()
        found, start = self._found(), self.shield.task.system.states[self.shield.state]
        if found != self._model.aliases.get(start, start):
            raise mismatch("After the reset", found, [start], _FIX)
        self._compare_labels()

    def _follow(self, action: int, reward: Any, terminated: bool, truncated: bool) -> None:
        found, outcomes, model = self._found(), self._outcomes(action), self._model
        alike = [state for state in outcomes if model.aliases.get(state, state) == found]
        if not alike:
            raise mismatch(self._after(action), found, outcomes, _FIX)
        possible = [state for state in alike if (state in model.ends) == bool(terminated)]
        if not possible:
            did, says = ("terminated", "goes on") if terminated else ("goes on", "ends")
            raise ModelMismatchError(
                f"{self._after(action)} the env {did} in state {found!r}, but the model says that the "
                f"episode {says} there. The guarantee holds only while they agree. {_FIX}"
            )
        if model.cuts:
            possible = [state for state in possible if (state in model.cuts) == bool(truncated)] or possible
        arrived = possible[0] if len(possible) == 1 else self._adapter.tell_apart(possible, reward)
        self._advance(action, arrived)
        self._compare_labels()
        self._steps += 1
        if terminated:
            self._settle(arrived)
        elif truncated and arrived not in model.cuts and self._steps < (model.steps or math.inf):
            warn(
                "unseen-limit",
                f"{name_of(self.env.unwrapped)} has cut an episode short by a limit that was not found, "
                "so no deadline allows for it. Put a TimeLimit with that limit inside the shield.",
            )

    def _settle(self, final: Hashable) -> None:
        """The run stays in its final state, so bring the shield to the visit or violation that follows."""
        shield = self.shield
        for _ in range(shield.task.automaton.num_states + 1):
            if shield.accepting or shield.violated:
                return
            self._advance(shield.fallback_action(), final)

    def _compare_labels(self) -> None:
        found = self._adapter.labels_now(self.env.unwrapped)
        if found is None:
            return
        system, index = self.shield.task.system, self.shield.state
        state, expected = system.states[index], system.labelling.letters[system.labelling.letter_of[index]]
        if found != expected and state not in self._model.aliases:
            raise ModelMismatchError(
                f"In state {state!r} the env has the labels {sorted(found)}, but the model says "
                f"{sorted(expected)}. The guarantee holds only while they agree. Let state_of tell apart "
                "all that labels_of reads."
            )


def _require_env(env: Any) -> None:
    if isinstance(env, gym.Env):
        return
    if hasattr(env, "num_envs"):
        raise InputError(
            "shield_env takes one env, not a batch. Shield each of them: "
            "gym.make_vec(id, n, wrappers=[lambda env: shield_env(env, formula)])."
        )
    hint = f" Pass gym.make({env!r})." if isinstance(env, str) else ""
    raise InputError(f"shield_env takes a Gymnasium env first, not {env!r}.{hint}")


def _class_names(trust: Any) -> list[str]:
    listed = trust if isinstance(trust, list | tuple | set | frozenset) else [trust]
    if not all(isinstance(each, str | type) for each in listed):
        raise InputError(f"trust must be a list of wrappers' classes or of their names, not {trust!r}.")
    return sorted(each if isinstance(each, str) else each.__name__ for each in listed)
