"""From an env that has just been reset to its model and its shield."""

import copy
import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.adapter import Adapter, Model, Needs, name_of
from rhltl_gym.adapters.copies import started_copy
from rhltl_gym.adapters.deadline import fitting_gaps, stays_done
from rhltl_gym.adapters.inner_wrappers import time_limits
from rhltl_gym.adapters.recent import Episode, RecentEpisodes
from rhltl_gym.adapters.renumbering import renumbered
from rhltl_gym.base.errors import (
    FormulaError,
    GapTooSmallError,
    InfeasibleTaskError,
)
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.logic.advice import unknown_name
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.shield.shield import Shield
from rhltl_gym.task.diagnosis import explain_infeasible
from rhltl_gym.task.finishing import NeverDoneError, finishing, for_max_visits
from rhltl_gym.task.task import Task

_CUT_SHORT = (
    "\nThe model ends where the env truncates, so the task must be done by then. If that is a matter of time "
    "alone, leave the clock out of state_of."
)
_PREVIEWS = 4  # resets that must agree for the layout to count as fixed
_GENERAL_ADVICE = re.compile(r" The labels are: .*?\.(?= |$)| A label that no state has[^.]*\.", re.M)


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


class EpisodeBuilder:
    """`keywords` are the shield's that were given, and `new_shield` makes one with them for a task."""

    _counts_visits = _has_gap = _has_warned_of_debt = False
    _actions: Sequence[int] = ()  # what the wrappers make of each action

    def __init__(
        self,
        env: gym.Env[Any, Any],
        adapter: Adapter,
        formula: str | Automaton,
        labels: Collection[str],
        needs: Needs,
        keywords: Mapping[str, Any],
        new_shield: Callable[..., Shield],
        actions: Sequence[int],
    ) -> None:
        self._actions = actions
        self._name, self._time_limits = name_of(env.unwrapped), time_limits(env)
        self._adapter, self._formula, self._needs, self._new_shield = adapter, formula, needs, new_shield
        self._declared = frozenset(labels).union(adapter.labels)
        makes_progress = keywords.get("shield") not in ("safety", "off")
        self._has_gap = makes_progress and not keywords.keys().isdisjoint(("max_gap", "mean_gap"))
        self._wants_deadline = makes_progress and not self._has_gap
        self._counts_visits, self._one_visit = "max_visits" in keywords, keywords.get("max_visits") == 1
        self._recent = RecentEpisodes()
        self._has_built = self._has_warned = False
        if adapter.labels:
            for name in sorted(set(self._automaton(self._declared).propositions).difference(adapter.labels)):
                warn(
                    "unused-label",
                    f"{self._name} never has the label {name!r}, so it is false everywhere. Declaring a name "
                    "puts it on no state: pass state_of= and labels_of=, or take it out of the formula.",
                )

    def preview(self, env: Any, may_vary: bool) -> Episode | None:
        """Model copies of the env, so that a fault shows at once. If all are alike, this is their episode."""
        layouts: set[Hashable] = set()
        for seed in range(_PREVIEWS):
            if not self._adapter.may_copy or (twin := started_copy(env, seed)) is None:
                return None
            layouts.add(self._adapter.layout(twin))
            if len(layouts) > 1 or None in layouts or may_vary:
                # A task may well be feasible in the user's episodes and not in this one.
                self._automaton(self._declared | self._adapter.model(twin, self._needs).system.labels)
                return None
        return self.episode(twin, fresh=True)

    def episode(self, env: Any, fresh: bool = False) -> Episode:
        """The model and the shield for an unwrapped env that has just been reset."""
        layout = self._adapter.layout(env)
        limits = [w._max_episode_steps - (0 if fresh else w._elapsed_steps or 0) for w in self._time_limits]
        steps = _least(*limits, self._adapter.steps_left(env))
        episode = None if layout is None else self._recent.get((layout, steps))
        if episode is None:
            model = self._adapter.model(env, self._needs)
            model = renumbered(model, self._actions) if self._actions else model
            model = model._replace(steps=_least(steps, model.steps))
            episode = Episode(model, self._shield_within(self._task_of(model), model, model.steps))
            if layout is not None:
                self._recent.add((layout, steps), episode)
        return episode

    def _automaton(self, labels: Collection[str]) -> Automaton:
        try:
            if isinstance(self._formula, str):
                self._formula = Automaton.from_formula(self._formula, labels)
            for name in self._formula.propositions:
                if name not in labels:
                    raise FormulaError(f"In the automaton, {unknown_name(name, labels)}")
        except FormulaError as error:
            if "is not a label" not in str(error):
                raise
            # The general advice cuts the list short, and declaring a name would not put it on a state.
            problem = _GENERAL_ADVICE.sub("", str(error))
            listed = ", ".join(sorted(labels, key=lambda label: (label.count("_"), label))) or "none"
            hint = "" if self._adapter.labels else " Name in labels= any that only some episodes have."
            raise FormulaError(f"{problem}\nThe labels of {self._name}: {listed}.{hint}") from None
        return self._formula

    def _task_of(self, model: Model) -> Task:
        system = model.system
        if not self._declared <= system.labels:
            system = copy.copy(system)
            system.labelling = system.labelling._replace(names=system.labels | self._declared)
        automaton = self._automaton(system.labels)
        reduced = f"The model of {self._name} is reduced to fit max_states: {model.left_out}."
        is_first, self._has_built = not self._has_built, True
        if model.left_out and not self._has_warned:
            self._has_warned = True
            warn("reduced-model", f"{reduced} The guarantee holds, and the moves that it lacks are masked.")
        try:
            # Labels that an adapter lists are known to be right, though this layout may lack some.
            return Task(system, automaton, warn=is_first and not self._adapter.labels)
        except InfeasibleTaskError:
            raise InfeasibleTaskError(
                f"No run from this start of {self._name} satisfies the task. "
                f"{explain_infeasible(system, automaton)}"
                + (f"\n{reduced}" if model.left_out else "")
                + _CUT_SHORT * bool(model.cuts)
            ) from None

    def _shield_within(self, task: Task, model: Model, steps: int | None) -> Shield:
        if self._counts_visits:
            task = for_max_visits(task, model.ends)
        if not (self._wants_deadline and task.system.is_deterministic):
            steps = None
        ending = self._ending(task, model) if self._has_gap or steps is not None else None
        if ending is None or steps is None:
            return self._new_shield(ending or task)
        for max_gap in fitting_gaps(ending, model.ends, steps):
            try:
                return self._new_shield(ending, max_gap=max_gap)
            except GapTooSmallError as error:
                least = error.least
        raise GapTooSmallError(
            f"The task takes at least {least - max_gap + steps} steps, and {self._name} is cut short after "
            f"{steps}. Raise its time limit, or pass max_gap={least} or more to let episodes be cut short.",
            least,
        )

    def _ending(self, task: Task, model: Model) -> Task | None:
        """The task whose first visit means that all is done, or None if it is one that repeats."""
        if self._one_visit:
            return task
        try:
            ending = task if self._counts_visits else finishing(task, model.ends)
        except NeverDoneError as error:
            if not self._has_warned_of_debt and stays_done(task.given, model.ends):
                self._has_warned_of_debt = True
                warn("never-done", f"{error} It has no deadline, and its visits don't mean that it is done.")
            return None
        return ending if any(stays_done(one, model.ends) for one in {ending, task.given}) else None
