"""Lets a wrapper around `monitor_env` or a shield read the automaton and the labels of the run."""

import contextlib
from typing import Any

from rhltl_gym.base.errors import InputError, LimitError, ResetNeededError, UnknownLabelError
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter
from rhltl_gym.wrappers.inner_wrappers import layers_of
from rhltl_gym.wrappers.monitored_env import MonitoredEnv, require_one_env
from rhltl_gym.wrappers.shield_wrapper import ShieldWrapper


class Watched:
    """A view of the outermost monitor or shield in `env`. Errors name the calling wrapper as `user`.

    Attributes:
        automaton: the automaton that `monitor_env` has for the formula, even if the shield runs another.
        between: the wrappers around the monitor or shield.
    """

    def __init__(self, env: Any, user: str) -> None:
        require_one_env(env, user, f"{user}(monitor_env(env, formula, labels_of=...))")
        layers = layers_of(env)
        depth = next((n for n, it in enumerate(layers) if isinstance(it, MonitoredEnv | ShieldWrapper)), None)
        if depth is None:
            raise InputError(f"{user} goes around monitor_env(...) or shield_env(...), and {env} is neither.")
        self._user = user
        self._layer, self.between = layers[depth], layers[:depth]
        self._steps = 0
        self._is_shield = isinstance(self._layer, ShieldWrapper)
        self.automaton: Automaton = self._shields_automaton() if self._is_shield else self._layer.automaton
        with contextlib.suppress(LimitError):  # A later episode may have other sets of labels.
            self.automaton = self.automaton.for_letters(None)

    def _shields_automaton(self) -> Automaton:
        keywords = self._layer._saved_kwargs
        formula = keywords.get("formula")
        if isinstance(formula, dict):
            return Automaton.from_dict(formula)
        with contextlib.suppress(ResetNeededError):
            given = self._layer.shield.automaton
            # With random moves, a task may have swapped the formula's automaton for another.
            is_swapped = given.good_for_mdps and given.translator == "spot"
            return Automaton.from_formula(given.formula) if is_swapped and given.formula else given
        if formula is None:
            raise InputError(
                f"{self._user} needs the formula now, and this shield builds its task at each reset. "
                "Reset the shielded env once before you wrap it."
            )
        with contextlib.suppress(UnknownLabelError):
            return Automaton.from_formula(formula, keywords["labels"] or None)
        return Automaton.from_formula(formula)

    @property
    def largest_energy(self) -> float | None:
        """The largest finite energy that the info can have, or None if it has none."""
        return self._layer.shield.largest_energy if self._is_shield else None

    def after_reset(self) -> Letter:
        """Return the labels of the start, after checking that the episode has the same formula."""
        self._steps = 0
        if self._is_shield and (task := self._layer.shield.task):
            given = task.given.automaton
            is_alike = given.good_for_mdps or given.letters or given == self.automaton
            fits = is_alike and self.automaton.reads(task.system.labelling.letters)
            if given.formula != self.automaton.formula or not fits:
                raise InputError(
                    f"{self._user} was made for {self.automaton.formula or self.automaton}, and this episode "
                    f"has {given.formula or 'another automaton'}. Keep to one formula, and give shield_env "
                    "all of its names in labels=."
                )
        return self._labels()

    def after_step(self) -> Letter:
        """Return the labels of the new state, after checking that no step was missed."""
        self._steps += 1
        return self._labels()

    def _labels(self) -> Letter:
        if self._layer.episode_steps != self._steps:
            raise InputError(
                f"{self._user} must see every step and reset of the monitor or shield, and has missed one. "
                f"A wrapper that skips frames or resets by itself goes around {self._user}."
            )
        return self._layer.shield.letter if self._is_shield else self._layer.letter
