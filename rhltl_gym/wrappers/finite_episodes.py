"""Builds the finite model and the shield for each episode, after the env has been reset."""

import contextlib
import copy
import functools
from collections.abc import Collection
from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.base.errors import GapTooSmallError, InfeasibleTaskError, LimitError, UnknownLabelError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.copies import started_copy
from rhltl_gym.discovery.model import Model, Needs, OwnLimit, name_of, refusal
from rhltl_gym.discovery.others import with_spots
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.syntax.advice import unknown_name
from rhltl_gym.shield.shield import Shield
from rhltl_gym.task.diagnosis import explain_infeasible
from rhltl_gym.task.settings import Settings
from rhltl_gym.task.task import Task
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.wrappers.episode import Episode
from rhltl_gym.wrappers.inner_wrappers import time_limits
from rhltl_gym.wrappers.modelled_episode import state_shown
from rhltl_gym.wrappers.recovering_episode import new_episode
from rhltl_gym.wrappers.renumbering import bare_actions, renumbered
from rhltl_gym.wrappers.running_out import REPORT_A_TRUNCATION, SafeStops, safe_stops
from rhltl_gym.wrappers.sharing import RecentModels, SharedModel
from rhltl_gym.wrappers.terms import Terms
from rhltl_gym.wrappers.unrolling import is_unrolled, unrolled

_CUT_SHORT = (
    "\nThe model ends where the env truncates, so the task must be done by then. If that is a matter of time "
    "alone, leave the clock out of state_of."
)
# With these settings, code that sees only the task picks the shield for blockable worlds.
_AMONG_OTHERS = Settings().updated(blockable=True)
_PREVIEWS = 4  # So many resets must agree for the layout to count as fixed.


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _declaring(system: TransitionSystem, labels: frozenset[str]) -> TransitionSystem:
    """Return `system`, or a copy of it, in which all of `labels` are declared."""
    if not labels <= system.labels:
        system = copy.copy(system)
        system.labelling = system.labelling._replace(names=system.labels | labels)
    return system


def _safe_stops(shield: Shield) -> SafeStops:
    task = shield.task
    return safe_stops(task.given.automaton, task.system.labelling.letters, waits=task is not task.given)


def _about_the_end(model: Model) -> str:
    """Return advice on how the env ends its episodes, for the error that no run satisfies the task."""
    if model.own_limit is None or not is_unrolled(model):
        return _CUT_SHORT if model.cuts else ""
    return (
        f"\nThe env ends after {model.own_limit.steps:,} steps by a counter of its own, and the run then "
        f"counts as staying in its last state for ever. {REPORT_A_TRUNCATION}"
    )


class EpisodeBuilder:
    """Builds the `Episode` for each start of a finite env, and reuses recent models and shields."""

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
        limit = _least(*(wrapper._max_episode_steps for wrapper in self._time_limits))
        is_off, recovers = terms.options.shield == "off", terms.options.on_mismatch == "recover"
        self._needs = Needs(max(self._actions) + 1, max_states, is_off, limit, recovers)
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
        """Model copies of the env, so that a fault shows before the first reset.

        Return their episode if all the copies have the same layout and start, and `may_vary` is false.
        Otherwise return None.
        """
        starts = []
        for seed in range(_PREVIEWS):
            if not self._adapter.may_copy or (copied := started_copy(env, seed)) is None:
                return None
            layout = self._adapter.layout(copied)
            starts.append((layout, state_shown(self._adapter, copied)))
            if layout is None or starts[-1] != starts[0] or may_vary:
                # A task may well be feasible in the user's episodes and not in this one.
                self._automaton(self._declared | self._adapter.model(copied, self._needs).system.labels)
                return None
        self._has_one_start = True
        return self.episode(copied, fresh=True)

    def episode(self, env: Any, fresh: bool = False) -> Episode:
        """Return the episode for an unwrapped env that has just been reset.

        With `fresh`, the steps that the `TimeLimit` wrappers have counted so far are ignored.
        """
        layout = self._adapter.layout(env)
        limits = [w._max_episode_steps - (0 if fresh else w._elapsed_steps or 0) for w in self._time_limits]
        steps = _least(*limits, self._adapter.steps_left(env))
        for shared in self._recent.get((layout, steps), ()):
            if (start := shared.start_for(state_shown(self._adapter, env))) is not None:
                with contextlib.suppress(InfeasibleTaskError):  # A model made for this start gives the cause.
                    return self._episode(shared.model, shared.shield_from(start))
        model = self._model(env)
        model = model._replace(steps=_least(steps, model.steps))
        if model.own_limit and (model.own_limit.steps != model.steps or self._needs.every_move):
            model = model._replace(own_limit=None)  # A time limit comes first, or nothing is promised.
        if model.own_limit is None:
            shared, shield = self._shielded(model)
        elif model.own_limit.terminates:
            shared, shield = self._shielded_until_terminated(env, model, model.own_limit)
        else:
            shared, shield = self._shielded_until_truncated(model, model.own_limit)
        if layout is not None:
            self._recent.add((layout, steps), shared)
        return self._episode(shared.model, shield)

    def _shielded(self, model: Model, steps: int | None = None) -> tuple[SharedModel, Shield]:
        """Return the shared model and its shield. `steps` asks for a deadline before the time limit."""
        task = self._task_of(model)
        shared = SharedModel(model, task, self._terms, self._name, self._has_one_start, steps or model.steps)
        return shared, shared.shield_from(model.system.initial)

    def _shielded_until_terminated(
        self, env: Any, model: Model, limit: OwnLimit
    ) -> tuple[SharedModel, Shield]:
        """Return the shared model and the shield for an env whose own counter terminates the episode.

        The counter goes into the model's states only if it must, since that multiplies their number by the
        number of steps.
        """
        max_visits, infeasible = self._terms.max_visits, None
        # A last visit that comes before the last step ends the episode before the counter can.
        for steps in (limit.steps, limit.steps - 1) if max_visits == 1 else (limit.steps,):
            try:
                shared, shield = self._shielded(model, steps)
            except InfeasibleTaskError as error:
                if isinstance(error, GapTooSmallError) and steps == limit.steps:
                    raise
                infeasible = error  # What can't be kept up for ever may be kept up until the end.
                break
            # Others may hold the agent up for any number of steps, so among them no step is sure.
            sure_gap = None if any(self._terms.others) else shield.gap_bound
            if _safe_stops(shield).cover(limit.steps, sure_gap, max_visits):
                return shared, shield
        if limit.varies or any(self._terms.others):
            cause = "not always at the same step" if limit.varies else "others may hold the agent up"
            advice = "Put the counter in state_of. " if limit.varies else ""
            raise infeasible or refusal(
                env,
                f"it terminates by a counter of its own, and {cause}. So the shield can't make sure that "
                f"the formula holds where the run then stays. {advice}{REPORT_A_TRUNCATION}",
            )
        try:
            return self._shielded(unrolled(model, self._needs.max_states, self._name))
        except LimitError as error:
            raise infeasible or error from None

    def _shielded_until_truncated(self, model: Model, limit: OwnLimit) -> tuple[SharedModel, Shield]:
        """Return the shared model and the shield for an env whose own counter truncates the episode.

        A truncation is no violation, but a task that can be finished must be done by then. A deadline ensures
        that. A shield that bounds only the mean gap needs a model that counts the steps.
        """
        shared, shield = self._shielded(model)
        gap, mean_gap = shield.gap_bound, self._terms.options.mean_gap
        has_deadline = gap is not None and (mean_gap is None or gap <= limit.steps)
        if has_deadline or not shield.tables.keeps_time or limit.varies:
            return shared, shield
        stops = _safe_stops(shield)
        if stops.anywhere or not stops.after_visit:
            return shared, shield
        try:
            return self._shielded(unrolled(model, self._needs.max_states, self._name))
        except (InfeasibleTaskError, LimitError) as error:
            if self._terms.options.risk is not None or self._terms.options.round_risk is not None:
                raise
            self._terms.warn_once(
                "unkept-limit",
                f"{self._name} truncates after {limit.steps:,} steps, and the task may not be done by then. "
                f"Pass risk= to bound the chance of that. {error}",
            )
            return shared, shield

    def _model(self, env: Any) -> Model:
        model = renumbered(self._adapter.model(env, self._needs), self._actions)
        return with_spots(model) if any(self._terms.others) else model

    def _episode(self, model: Model, shield: Shield) -> Episode:
        modeller = functools.partial(self._model_again, is_timed=is_unrolled(model))
        return new_episode(self._adapter, model, shield, self._terms, modeller)

    def _model_again(self, env: Any, is_timed: bool = False) -> Model:
        """Model the env from its present state, in the middle of an episode.

        Each name in the formula is declared as a label, even if no state has it.
        """
        self._adapter.layout(env)
        model = self._model(env)
        if is_timed and model.own_limit:
            model = unrolled(model, self._needs.max_states, self._name)
        assert isinstance(self._formula, Automaton)
        return model._replace(
            system=_declaring(model.system, self._declared.union(self._formula.propositions))
        )

    def _automaton(self, labels: Collection[str]) -> Automaton:
        """Return the formula's automaton, after checking that it uses only `labels`."""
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
                + _about_the_end(model)
            ) from None
