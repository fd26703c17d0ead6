"""Results and progress that version 0.1 pickled, and the names with which version 0.2 served them."""

import dataclasses
import importlib
import shutil
from pathlib import Path
from typing import Any

from rhltl_gym.compat import State


def _fill_new_fields(record: Any, state: State) -> None:
    """A dataclass finds a plain default on its class, but not a default from a factory."""
    for field in dataclasses.fields(record):
        if field.name not in state and field.default_factory is not dataclasses.MISSING:
            state[field.name] = field.default_factory()


class FillsNewFields:
    def __setstate__(self, state: State) -> None:
        _fill_new_fields(self, state)
        vars(self).update(state)


def keep_old_names() -> None:
    """They are kept from the package's import on."""


def clear_run(folder: Path, keep_progress: bool) -> None:
    folders = importlib.import_module("rhltl_agents.learning.run_folders")
    folders.clear_partial_files(folder)
    if not keep_progress:
        (folder / folders.CHECKPOINT).unlink(missing_ok=True)
        shutil.rmtree(folder / folders.LOGS, ignore_errors=True)


MOVED = {"rhltl_agents.conditions": ["rhltl_agents.shield_setup"]}
MOVED |= {old: [__name__] for old in ("rhltl_agents.old_pickles", "rhltl_gym.moved_modules")}
RENAMED = {"rhltl_agents.learning.runs:clear_run": f"{__name__}:clear_run"}
UPGRADES = {
    "rhltl_agents.experiments.evaluation:Evaluation": _fill_new_fields,
    "rhltl_agents.learning.checkpoints:Progress": _fill_new_fields,
}
