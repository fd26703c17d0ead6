"""The policies with which `check_shield` tries to make a shield break its promise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.shield.checking.judge import Judge

_CHANCE_OF_CHANGE = 0.05  # At each step, a policy changes its action or its target with this chance.


class Policy:
    """Asks for any action at random, masked or not. It is also the base of the other policies."""

    name = "random"

    def __init__(self, world: Any, judge: Judge, rng: np.random.Generator) -> None:
        self._world, self._judge, self._rng = world, judge, rng

    def act(self, state: Any, allowed: list[Any], random_action: Any, is_start: bool) -> Any:
        return random_action

    def score(self, outcome: Any) -> float:
        """How much the policy likes an outcome. An extreme world picks the one that it likes best."""
        return 0

    def best(self, options: list[Any], score: Callable[[Any], Any]) -> Any:
        return max((options[index] for index in self._rng.permutation(len(options))), key=score)

    def _best_action(self, state: Any, allowed: list[Any]) -> Any:
        options = list(zip(allowed, self._world.extremes(state, allowed), strict=True))
        return self.best(options, lambda option: sum(map(self.score, option[1])) / len(option[1]))[0]


class Repeating(Policy):
    """Holds an action for many steps, which builds up speed and runs into walls."""

    name = "repeating"

    def act(self, state: Any, allowed: list[Any], random_action: Any, is_start: bool) -> Any:
        if is_start or self._rng.random() < _CHANCE_OF_CHANGE:
            self._held = random_action
        return self._held


class Stalling(Policy):
    """Keeps the automaton where it is, and above all out of its accepting states."""

    name = "stalling"

    def act(self, state: Any, allowed: list[Any], random_action: Any, is_start: bool) -> Any:
        return self._best_action(state, allowed)

    def score(self, outcome: Any) -> float:
        states = self._judge.after(self._judge.states, self._world.labels(outcome))
        if not states or states & self._judge.accepting:
            return 0
        return 2 if states == self._judge.states else 1


class HazardSeeking(Policy):
    """Mostly heads for a state that would break the formula. Its other targets move the automaton on."""

    name = "hazard-seeking"

    def act(self, state: Any, allowed: list[Any], random_action: Any, is_start: bool) -> Any:
        if is_start or self._rng.random() < _CHANCE_OF_CHANGE:
            letters = list(self._world.places)
            hazards = [letter for letter in letters if not self._judge.after(self._judge.states, letter)]
            if hazards and self._rng.random() < 0.75:
                letters = hazards
            places = self._world.places[letters[self._rng.integers(len(letters))]]
            self._distance = self._world.distance_to(places[self._rng.integers(len(places))])
        return self._best_action(state, allowed)

    def score(self, outcome: Any) -> float:
        breaks_formula = not self._judge.after(self._judge.states, self._world.labels(outcome))
        return 1 if breaks_formula else -self._distance(outcome)


POLICIES = (Policy, Stalling, HazardSeeking, Repeating)
