import importlib.util
import sysconfig
import venv
from pathlib import Path

import pytest

from rhltl_gym import Automaton, LimitError, MissingDependencyError

VARIABLE = "RHLTL_SPOT_PYTHON"


def bare_environment(folder):
    venv.create(folder, symlinks=True)
    return Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))


@pytest.mark.parametrize("named", ["~/with spot/bin/python", "with spot"])
def test_another_python_serves_when_this_one_has_no_spot(tmp_path, monkeypatch, named):
    monkeypatch.delenv(VARIABLE, raising=False)
    expected = Automaton.from_formula("GF a & G !b")
    packages = Path(importlib.util.find_spec("spot").origin).parents[1]
    (bare_environment(tmp_path / "with spot") / "spot.pth").write_text(str(packages))
    (tmp_path / "spot.py").write_text("raise ModuleNotFoundError('spot')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(MissingDependencyError, match=VARIABLE):
        Automaton.from_formula("GF a & G !b", timeout=17, translator="spot")

    monkeypatch.setenv(VARIABLE, named)
    assert Automaton.from_formula("GF a & G !b", timeout=17) == expected
    assert Automaton.from_hoa(expected.to_hoa()).accepting == expected.accepting


@pytest.mark.parametrize(
    ("program", "fault"),
    [
        (None, "is not a program"),
        ("plain text", "could not be started"),
        ("#!/bin/sh\necho hello", r"could not run Spot's worker \(no answer\)"),
        ("#!/bin/sh\necho SyntaxError >&2; exit 1", r"could not run Spot's worker \(SyntaxError\)"),
    ],
)
def test_a_setting_that_names_no_fit_python_is_explained(tmp_path, monkeypatch, program, fault):
    if program:
        (tmp_path / "python").write_text(program)
        (tmp_path / "python").chmod(0o755)
    monkeypatch.setenv(VARIABLE, str(tmp_path / "python"))
    with pytest.raises(MissingDependencyError, match=f"{VARIABLE} names .*python, which {fault}"):
        Automaton.from_formula("GF a")


def test_a_python_without_spot_is_told_from_a_spot_that_crashes(tmp_path, monkeypatch):
    packages = bare_environment(tmp_path)
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    with pytest.raises(MissingDependencyError, match="which has no Spot .*No module named 'spot'"):
        Automaton.from_formula("GF a")
    (packages / "spot.py").write_text("import os; os._exit(3)")
    with pytest.raises(LimitError, match="Spot stopped with code 3"):
        Automaton.from_formula("GF a")
