"""Pickles and env specs name a class by its module, so a module that has moved keeps its old name too."""

import importlib
import sys

_NEW_NAMES = {
    "envs.wrapper": "adapters.wrapper",
    "task.product": "solvers.product",
    "task.energy": "solvers.energy",
    "task.mdp": "solvers.mdp",
    "task.files": "task.sources.task_file",
    "task.file_systems": "task.sources.described_systems",
    "task.catalogue": "task.sources.catalogue",
    "envs.observation": "views.default",
    "envs.visibility": "views.visibility",
    "envs.forecast": "views.forecast",
    "envs.portable_encoding": "views.portable.encoding",
    "envs.portable_model": "views.portable.routes",
    "envs.portable_search": "views.portable.search",
    "envs.portable": "views.portable.layout",
    "envs.memo": "shield.energy.memo",
    "shield.plans": "shield.energy.plans",
    "shield.steps": "shield.energy.steps_to_zero",
    "shield.tables": "shield.energy.construction",
    "shield.tracking": "shield.energy.tracking",
}


def keep_old_names() -> None:
    for old, new in _NEW_NAMES.items():
        sys.modules[f"rhltl_gym.{old}"] = importlib.import_module(f"rhltl_gym.{new}")
