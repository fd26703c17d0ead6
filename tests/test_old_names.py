"""What a release offered stays, and an inner name that still exists imports from where it did.

Each line of the files in stored/ has a name, and then its arguments or the names that it held.
"""

import ast
import collections
import copy
import importlib
import pickle
import sys
from pathlib import Path

import pytest

import rhltl_agents
import rhltl_gym
from offered import offered_today
from rhltl_gym import compat

STORED = Path(__file__).parent / "stored"


def lines_of(*files):
    return [line.split() for file in files for line in (STORED / file).read_text().splitlines()]


def test_all_that_was_offered_takes_the_arguments_that_it_did():
    today, broken = offered_today(), []
    for name, *arguments in lines_of("version-3/offered.txt"):
        in_order, now = [each for each in arguments if not each.endswith("=")], today.get(name)
        by_keyword = {each.rstrip("=") for each in arguments}
        if now is None or now[: len(in_order)] != in_order or by_keyword - {each.rstrip("=") for each in now}:
            broken.append(name)
    assert broken == []


def test_every_released_module_imports_and_has_those_of_its_names_that_still_exist():
    defined = collections.Counter(
        node.name
        for package in (rhltl_gym, rhltl_agents)
        for path in Path(package.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    )
    released = lines_of("version-3/modules.txt")
    # A name that several modules had may live on in one and be gone from another.
    before = collections.Counter(name for _, *names in released for name in names)
    missing = []
    for module, *names in [*released, *lines_of("released-names.txt")]:
        if module != "rhltl_gym.logic.spot_worker":  # a program, which runs in Spot's own Python
            found, kept = importlib.import_module(module), (n for n in names if defined[n] >= before[n] > 0)
            missing += [f"{module}.{name}" for name in kept if not hasattr(found, name)]
    assert missing == ["rhltl_gym.system.picture.coordinates"]  # Today's function of that name is another.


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
