"""Each line of stored/released-names.txt is a module of a release, and the public names that it defined."""

import copy
import importlib
import pickle
import sys
from pathlib import Path

import pytest

import rhltl_gym
from rhltl_gym import compat

LINES = (Path(__file__).parent / "stored" / "released-names.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}

# Internal helpers of version 0.1, which 0.2 had dropped. No manual named them, and no pickle does.
REMOVED = {
    "rhltl_agents.learning.models": {"ScaledRewards"},
    "rhltl_gym.envs.memo": {"prefetch_survey", "survey_and_encode"},
    "rhltl_gym.logic.tokens": {"tokenise"},
    "rhltl_gym.shield.tables": {"check_mode", "shield_tables"},
    "rhltl_gym.system.picture": {"coordinates"},
}


def test_every_released_name_imports_from_where_it_did():
    missing = {}
    for module, names in RELEASED.items():
        if module != "rhltl_gym.logic.spot_worker":  # a program, which runs in Spot's own Python
            found = importlib.import_module(module)
            missing[module] = {name for name in names if not hasattr(found, name)}
    assert {module: names for module, names in missing.items() if names} == REMOVED


def test_an_old_name_is_todays_object_however_it_is_imported():
    import rhltl_gym.task.mdp.model
    from rhltl_gym.task.mdp import model

    from rhltl_gym.solvers.mdp.model import Mdp

    starred = {}
    exec("from rhltl_gym.task.mdp.model import *", starred)
    assert rhltl_gym.task.mdp.model.Mdp is model.Mdp is starred["Mdp"] is Mdp
    assert pickle.loads(b"crhltl_gym.task.mdp.model\nMdp\n.") is Mdp
    with pytest.raises(ImportError, match="Absent"):
        from rhltl_gym.task.mdp.model import Absent  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import rhltl_gym.task.mdp.absent


def test_an_old_module_is_an_attribute_of_its_package(monkeypatch):
    monkeypatch.delitem(sys.modules, "rhltl_gym.task.files", raising=False)
    monkeypatch.delitem(vars(rhltl_gym.task), "files", raising=False)
    assert rhltl_gym.task.files.read_task_file is rhltl_gym.task.sources.task_file.read_task_file


def test_an_upgrade_runs_round_the_class_and_leaves_the_original_alone():
    class Box:
        def __setstate__(self, state):
            vars(self).update(state, doubled=2 * state["size"])

    def upgrade(box, state):
        state["size"] = state.pop("width")
        return lambda: vars(box).update(last=box.doubled + 1)

    compat._upgrade_pickles(Box, upgrade)
    old = Box()
    old.width = 3
    assert vars(copy.copy(old)) == {"size": 3, "doubled": 6, "last": 7}
    assert vars(old) == {"width": 3}
