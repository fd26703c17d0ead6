"""From an env that has just been reset to its model and its shield."""

import contextlib
import copy
from collections.abc import Collection
from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.adapter import Adapter, Model, Needs, name_of
from rhltl_gym.adapters.copies import started_copy
from rhltl_gym.adapters.following import Episode, state_shown
from rhltl_gym.adapters.inner_wrappers import time_limits
from rhltl_gym.adapters.others.watching import with_spots
from rhltl_gym.adapters.recovering import new_episode
from rhltl_gym.adapters.renumbering import bare_actions, renumbered
from rhltl_gym.adapters.sharing import RecentModels, SharedModel
from rhltl_gym.adapters.terms import Terms
from rhltl_gym.base.errors import InfeasibleTaskError, UnknownLabelError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.logic.advice import unknown_name
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.shield.shield import Shield
from rhltl_gym.system.transition_system import TransitionSystem
from rhltl_gym.task.diagnosis import explain_infeasible
from rhltl_gym.task.settings import Settings
from rhltl_gym.task.task import Task

_CUT_SHORT = (
    "\nThe model ends where the env truncates, so the task must be done by then. If that is a matter of time "
    "alone, leave the clock out of state_of."
)
_AMONG_OTHERS = Settings().updated(blockable=True)  # so that what reads the task alone finds the shield
_PREVIEWS = 4  # resets that must agree for the layout to count as fixed


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _declaring(system: TransitionSystem, labels: frozenset[str]) -> TransitionSystem:
    if not labels <= system.labels:
        system = copy.copy(system)
        system.labelling = system.labelling._replace(names=system.labels | labels)
    return system


class EpisodeBuilder:
    _has_one_start = False

    def __init__(
        self,
        env: gym.Env[Any, Any],
        adapter: Adapter,
        formula: str | Automaton,
        labels: Collection[str],
        max_states: int,
        terms: Terms,
    ) -> None:
        self._name, self._time_limits = name_of(env.unwrapped), time_limits(env)
        self._adapter, self._formula, self._terms = adapter, formula, terms
        self._actions = bare_actions(env, terms.num_actions)
        self._needs = Needs(max(self._actions) + 1, max_states, terms.options.shield == "off")
        self._declared = frozenset(labels).union(adapter.labels)
        self._recent, self._has_built = RecentModels(), False
        if adapter.labels:
            for name in sorted(set(self._automaton(self._declared).propositions).difference(adapter.labels)):
                warn(
                    "unused-label",
                    f"{self._name} never has the label {name!r}, so it is false everywhere. Declaring a name "
                    "puts it on no state: pass state_of= and labels_of=, or take it out of the formula.",
                )

    def preview(self, env: Any, may_vary: bool) -> Episode | None:
        """Model copies of the env, so that a fault shows at once. If all are alike, this is their episode."""
        starts = []
        for seed in range(_PREVIEWS):
            if not self._adapter.may_copy or (twin := started_copy(env, seed)) is None:
                return None
            layout = self._adapter.layout(twin)
            starts.append((layout, state_shown(self._adapter, twin)))
            if layout is None or starts[-1] != starts[0] or may_vary:
                # A task may well be feasible in the user's episodes and not in this one.
                self._automaton(self._declared | self._adapter.model(twin, self._needs).system.labels)
                return None
        self._has_one_start = True
        return self.episode(twin, fresh=True)

    def episode(self, env: Any, fresh: bool = False) -> Episode:
        """The model and the shield for an unwrapped env that has just been reset."""
        layout = self._adapter.layout(env)
        limits = [w._max_episode_steps - (0 if fresh else w._elapsed_steps or 0) for w in self._time_limits]
        steps = _least(*limits, self._adapter.steps_left(env))
        for shared in self._recent.get((layout, steps), ()):
            if (start := shared.start_for(state_shown(self._adapter, env))) is not None:
                with contextlib.suppress(InfeasibleTaskError):  # a model of its own will say why
                    return self._episode(shared.model, shared.shield_from(start))
        model = self._model(env)
        model = model._replace(steps=_least(steps, model.steps))
        shared = SharedModel(model, self._task_of(model), self._terms, self._name, self._has_one_start)
        shield = shared.shield_from(model.system.initial)
        if layout is not None:
            self._recent.add((layout, steps), shared)
        return self._episode(model, shield)

    def _model(self, env: Any) -> Model:
        model = renumbered(self._adapter.model(env, self._needs), self._actions)
        return with_spots(model) if any(self._terms.others) else model

    def _episode(self, model: Model, shield: Shield) -> Episode:
        return new_episode(self._adapter, model, shield, self._terms, self._model_again)

    def _model_again(self, env: Any) -> Model:
        """From the middle of an episode. Each name of the formula is a label, even if no state has it."""
        self._adapter.layout(env)
        model = self._model(env)
        assert isinstance(self._formula, Automaton)
        return model._replace(
            system=_declaring(model.system, self._declared.union(self._formula.propositions))
        )

    def _automaton(self, labels: Collection[str]) -> Automaton:
        try:
            if isinstance(self._formula, str):
                self._formula = Automaton.from_formula(self._formula, labels)
            for name in self._formula.propositions:
                if name not in labels:
                    raise unknown_name(name, labels).reworded(place="In the automaton, ")
        except UnknownLabelError as error:
            # The general advice cuts the list short, and declaring a name would not put it on a state.
            listed = ", ".join(sorted(labels, key=lambda label: (label.count("_"), label))) or "none"
            hint = "" if self._adapter.labels else " Name in labels= any that only some episodes have."
            last = f"{error.parts.get('excerpt', '')}\nThe labels of {self._name}: {listed}.{hint}"
            raise error.reworded(known="", declare="", excerpt=last) from None
        return self._formula

    def _task_of(self, model: Model) -> Task:
        system = _declaring(model.system, self._declared)
        automaton = self._automaton(system.labels)
        reduced = f"The model of {self._name} is reduced to fit max_states: {model.left_out}."
        is_first, self._has_built = not self._has_built, True
        if model.left_out:
            comfort = "The guarantee holds, and the moves that it lacks are masked."
            self._terms.warn_once("reduced-model", f"{reduced} {comfort}")
        try:
            # Labels that an adapter lists are known to be right, though this layout may lack some.
            return Task(
                system,
                automaton,
                _AMONG_OTHERS if any(self._terms.others) else None,
                warn=is_first and not self._adapter.labels,
            )
        except InfeasibleTaskError:
            raise InfeasibleTaskError(
                f"No run from this start of {self._name} satisfies the task. "
                f"{explain_infeasible(system, automaton)}"
                + (f"\n{reduced}" if model.left_out else "")
                + _CUT_SHORT * bool(model.cuts)
            ) from None
