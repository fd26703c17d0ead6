"""Results and progress that version 0.1 pickled."""

import dataclasses
from typing import Any

from rhltl_gym.compat import State


def _fill_new_fields(record: Any, state: State) -> None:
    """A dataclass finds a plain default on its class, but not a default from a factory."""
    for field in dataclasses.fields(record):
        if field.name not in state and field.default_factory is not dataclasses.MISSING:
            state[field.name] = field.default_factory()


MOVED = {"rhltl_agents.conditions": ["rhltl_agents.shield_setup"], "rhltl_agents.old_pickles": []}
UPGRADES = {
    "rhltl_agents.experiments.evaluation:Evaluation": _fill_new_fields,
    "rhltl_agents.learning.checkpoints:Progress": _fill_new_fields,
}
