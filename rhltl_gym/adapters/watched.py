"""What the wrappers around `monitor_env` or a shield may know of the run inside them."""

from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.wrapper import ShieldWrapper
from rhltl_gym.base.errors import InputError, ResetNeededError
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.logic.moves import Letter


def layers_of(env: Any) -> list[Any]:
    """The wrappers, from the outermost."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else []


class Watched:
    """The outermost monitor or shield in `env`, as the wrapper named `user` sees it."""

    def __init__(self, env: Any, user: str) -> None:
        found = [layer for layer in layers_of(env) if isinstance(layer, ShieldWrapper)]
        if not found:
            raise InputError(f"{user} goes around monitor_env(...) or shield_env(...), not around {env!r}.")
        self.layer = found[0]
        given = self.layer._saved_kwargs.get("formula")
        if isinstance(given, dict):
            self.automaton = Automaton.from_dict(given)
            return
        try:
            given = self.layer.shield.task.given.automaton
            self.automaton = Automaton.from_formula(given.formula) if given.formula else given
        except ResetNeededError:
            self.automaton = Automaton.from_formula(given)

    def labels(self) -> Letter:
        shield = self.layer.shield
        labelling = shield.task.system.labelling
        return labelling.letters[labelling.letter_of[shield.state]]
