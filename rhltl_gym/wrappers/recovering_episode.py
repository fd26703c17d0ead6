"""An episode that goes on from wherever the env is found, under `on_mismatch="recover"`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.base.errors import InputError, ModelMismatchError
from rhltl_gym.discovery.model import Model
from rhltl_gym.logic.monitoring.debt_free import can_owe
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.protocol import verdict
from rhltl_gym.shield.pushes import with_limits_eased
from rhltl_gym.shield.shield import Shield
from rhltl_gym.solvers.product import Product
from rhltl_gym.task.finishing import FinishingTask
from rhltl_gym.task.task import Task
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.wrappers.among_others import EpisodeAmongOthers
from rhltl_gym.wrappers.modelled_episode import ModelledEpisode
from rhltl_gym.wrappers.terms import Terms
from rhltl_gym.wrappers.unrolling import Timed

Modeller = Callable[[Any], Model]  # It models the unwrapped env from its present state.


def new_episode(
    adapter: Adapter, model: Model, shield: Shield, terms: Terms, modeller: Modeller | None = None
) -> Any:
    """Return the kind of episode that `terms` and the shield call for."""
    episode = _followed(adapter, model, shield, terms, modeller)
    return EpisodeAmongOthers(episode, terms.others) if any(terms.others) else episode


def _followed(
    adapter: Adapter, model: Model, shield: Shield, terms: Terms, modeller: Modeller | None
) -> ModelledEpisode:
    if not shield.recovers:
        return ModelledEpisode(adapter, model, shield)
    task = shield.task
    if terms.max_visits and task is task.given and can_owe(task.automaton):
        # No move from the start runs into a debt, but a push may, and then the last visit must wait for it.
        shield = Shield.of(FinishingTask(task, model.ends, True), shield.tables.options, terms.on_masked)
    return RecoveringEpisode(adapter, model, shield, terms, modeller)


class RecoveringEpisode(ModelledEpisode):
    """An episode that goes on after a push, which is a step that the model doesn't have.

    If `modeller` is given, the model has only the states that its start can reach. `modeller` makes a new
    model when the env is pushed to any other state.
    """

    def __init__(
        self, adapter: Adapter, model: Model, shield: Shield, terms: Terms, modeller: Modeller | None
    ) -> None:
        super().__init__(adapter, model, shield)
        self._terms, self._modeller = terms, modeller

    def begin(self, env: Any) -> dict[str, Any]:
        found, system = self.state_of(env), self._model.system
        start = system.states[self._state]
        if found in (start, self._model.aliases.get(start, start)) or not system.has_state(found):
            return super().begin(env)
        self.shield.reset(found)
        self._state = self.shield.state
        return super().begin(env) | {"mismatch": True}

    def _arrive(
        self, env: Any, action: int, reward: Any, terminated: bool, truncated: bool
    ) -> dict[str, Any]:
        found, system, aliases = self.state_of(env), self._model.system, self._model.aliases
        targets = system.targets(self._state, action)
        outcomes = [system.states[target] for target in sorted(targets)]
        try:
            arrived = self._arrival(found, outcomes, action, reward, terminated, truncated)
        except ModelMismatchError:
            return self._after_push(env, action, reward, terminated, truncated)
        # An unexpected fall may put the agent in the very state that the move leads to.
        may_hide_one = arrived == found and found in self._shown_as and not (terminated or truncated)
        if may_hide_one and self._located(found, reward, False, False) in aliases:
            return self._after_push(env, action, reward, terminated, truncated)
        self._state = system.index(arrived)
        self.shield.follow(action, targets.index(self._state))
        return self._arrived(env, arrived, terminated)

    def _after_push(self, env: Any, action: int, reward: Any, terminated: bool, truncated: bool) -> Any:
        found, after = self.state_of(env), self._after(action)
        model, state = self._model, self._located(found, reward, terminated, truncated)
        if is_unknown := state is None:
            model = self._modelled_again(env, found, after)
            state = model.system.states[model.system.initial]
        self._state = model.system.index(state)
        is_judged = not terminated or self._shows_labels(env, model, state)
        if not is_unknown:
            self.shield.follow_push(self._state)
        elif not self._change_model(model):
            return self._lost(env, terminated and is_judged)
        facts = self._arrived(env, state, terminated)
        return facts if is_judged else facts | verdict(holds=False)

    @functools.cached_property
    def _shown_as(self) -> dict[Hashable, list[Hashable]]:
        """For each state that the env shows, the model's states that have it as their alias."""
        shown: dict[Hashable, list[Hashable]] = {}
        for state, alias in self._model.aliases.items():
            shown.setdefault(alias, []).append(state)
        return shown

    def _located(self, found: Any, reward: Any, terminated: bool, truncated: bool) -> Any:
        """Return the state that fits the env's state, ending and reward, or None if the model has none."""
        model, system = self._model, self._model.system
        states = [found, *self._shown_as.get(found, ())] if isinstance(found, Hashable) else []
        states = [state for state in states if system.has_state(state) and self._fits_the_clock(state)]
        if self._adapter.knows_endings:
            fitting = [state for state in states if (state in model.ends) == bool(terminated)]
            if not fitting and terminated and found in states:
                fitting = [found]
            states = [state for state in fitting if (state in model.cuts) == bool(truncated)]
            if not states and (terminated or truncated):
                states = fitting
        if not states:
            return None
        state = states[0] if len(states) == 1 else self._adapter.tell_apart(states, reward)
        is_left_out = self._modeller and not terminated and system.successors[system.index(state)].max() < 0
        return None if is_left_out else state

    def _fits_the_clock(self, state: Hashable) -> bool:
        """Whether the step that is being followed can arrive in `state`, if the model counts the steps."""
        if not isinstance(state, Timed):
            return True
        is_own_end = state in self._model.ends and state.state != self._model.aliases[state]
        return is_own_end or (self._limit is not None and state.steps_left == self._limit.steps - self.steps)

    def _shows_labels(self, env: Any, model: Model, state: Hashable) -> bool:
        """Whether the labels that the formula reads are known, where the env has terminated."""
        if state in model.ends or self._adapter.labels_now(env) is not None:
            return True
        # Some labels, such as MiniGrid's `failed`, say how an episode ended, and can't be read from the
        # state.
        old = self._model
        of_ends = (old.system.labels_of(end) for end in old.ends if end in old.aliases)
        return frozenset().union(*of_ends).isdisjoint(self.shield.automaton.propositions)

    def _modelled_again(self, env: Any, found: Any, after: str) -> Model:
        problem = (
            f"{after} the env is in state {found!r}, which the model lacks, so the shield can't recover."
        )
        if self._modeller is None:
            raise ModelMismatchError(f"{problem} Give the model every state that the env can be put in.")
        try:
            model = self._modeller(env)
        except InputError as error:
            raise ModelMismatchError(f"{problem} To model it again from there failed: {error}") from error
        start, found = model.system.states[model.system.initial], self.state_of(env)
        if found not in (start, model.aliases.get(start, start)):
            raise ModelMismatchError(f"{problem} Let the adapter's model start at the env's present state.")
        return model

    def _change_model(self, model: Model) -> bool:
        """Switch to `model`, keeping the automaton's states. Return whether the task can still be done."""
        old, system, self._model = self.shield, model.system, model
        vars(self).pop("_shown_as", None)
        build = functools.partial(self._shield_on, system)
        try:
            shield = with_limits_eased(build, old.tables.promised.options) if old.automaton_runs else None
        except InputError as error:
            raise ModelMismatchError(
                f"The env is in state {system.states[self._state]!r}, and the shield can't recover: {error}"
            ) from error
        if shield is None:
            self.shield = old.stranded_in(system)
            return False
        shield.take_over(old)
        self.shield = shield
        return True

    def _shield_on(self, system: TransitionSystem, options: ShieldOptions) -> Shield:
        old = self.shield.task
        automaton = dataclasses.replace(old.given.automaton, initial=self.shield.automaton_runs)
        if not automaton.reads(system.labelling.letters):  # A new translation would forget the run so far.
            raise InputError("the automaton was made for a world that lacks some of the sets of labels here.")
        is_mdp = system.has_chances and not system.is_deterministic
        if is_mdp and not (automaton.good_for_mdps or Product(system, automaton).deterministic):
            raise InputError(
                "moves from there are random, and the formula's automaton was made for certain ones."
            )
        waits = can_owe(automaton) and (self._terms.max_visits or isinstance(old, FinishingTask))
        if waits:  # A formula's debts are counted from its start, and an automaton's from any state.
            automaton = dataclasses.replace(automaton, formula=None)
        task = Task(system, automaton, old.settings, warn=False)
        task = FinishingTask(task, self._model.ends, True) if waits else task
        return Shield.of(task, options, self._terms.on_masked)

    def _lost(self, env: Any, may_hold: bool) -> dict[str, Any]:
        """Return the info for a step after which no run that goes on can satisfy the formula.

        `may_hold` says that the run has ended here, so that it may satisfy the formula all the same.
        """
        self._compare_labels(env)
        return self.shield.info() | (self.shield.verdict() if may_hold else verdict(holds=False))
