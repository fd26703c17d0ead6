"""A shield that the package doesn't know, with an option of its own, in every part of the agents."""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import rhltl_agents
import rhltl_gym
from rhltl_agents import Results, Run, TrainSettings, formats
from rhltl_agents.cli import main
from rhltl_gym import InputError, Task
from rhltl_gym.base.options import OPTIONS

TASK = 'formula = "GF a & GF b"\nmap = """\nA.@.\n...B\n"""\n[legend]\nA = "a"\nB = "b"\n'
SHORT = {"steps": 128, "num_envs": 4, "hidden": [4], "evaluations": 1, "evaluation_episodes": 2}


def unregistered():
    return mock.patch.multiple(formats, MODES=["energy"], OPTIONS={})


@pytest.fixture
def task(tmp_path):
    (tmp_path / "task.toml").write_text(TASK)
    return tmp_path / "task.toml"


def test_it_runs_through_compare_with_the_default_agents(toy_shield, task, tmp_path):
    results = rhltl_agents.compare(task=task, leash=1, episodes=2, episode_steps=40)
    reference, *rows = results.rows
    assert str(reference.conditions) == "energy N=4"
    assert [row.agent for row in rows] == [name for name in rhltl_agents.BASELINES if name != "generalist"]
    for row in rows:
        assert str(row.conditions) == "leash N=4 leash=1"
        assert row.violations == 0 and row.accepting_visits.mean >= 1 and row.difference

    results.save(tmp_path / "table")
    assert Results.open(tmp_path / "table").evaluations == results.evaluations
    assert pickle.loads(pickle.dumps(rows[0].conditions)).leash == 1
    assert "leash" in (tmp_path / "table" / "summary.csv").read_text().splitlines()[0].split(",")
    with (
        unregistered(),
        pytest.raises(InputError, match="needs the option leash and the shield leash.*--import"),
    ):
        Results.open(tmp_path / "table")


def test_help_shows_its_keyword_and_a_misspelt_one_is_refused(toy_shield):
    for name in ("compare", "train", "resume", "sweep", "make_sb3_env"):
        assert {"leash", "round_risk"} <= inspect.signature(getattr(rhltl_agents, name)).parameters.keys()
    with pytest.raises(TypeError, match="'leash'"):
        rhltl_agents.compare(leesh=1)
    with pytest.raises(InputError, match="leash must be"):
        TrainSettings(leash=-1)


@pytest.mark.parametrize("command", ["check", "compare", "train", "run", "play", "sweep"])
def test_its_option_is_a_flag(toy_shield, command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"--leash INTEGER {OPTIONS['leash'].help}".lower() in " ".join(
        capsys.readouterr().out.replace("<int>", "integer").lower().split()
    )


def test_a_module_named_by_import_brings_the_flag(task, tmp_path):
    source = "import rhltl_gym, toy_shield\nrhltl_gym.register_shield(toy_shield.LeashTables)\n"
    (tmp_path / "mine.py").write_text(source)
    paths = [str(tmp_path), str(Path(__file__).parents[1] / "support")]
    program = f"import sys; sys.path += {paths}; from rhltl_agents.cli import main; main()"
    command = [sys.executable, "-c", program, "check", str(task), "--leash", "2", "--import=mine"]
    assert "shield        leash" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_its_option_is_an_axis_of_a_sweep_in_other_processes(toy_shield, task, tmp_path):
    path = tmp_path / "sweep.toml"
    path.write_text('tasks = "task.toml"\nagents = "random"\nleash = [0, 9]\nepisodes = 5\n')
    results = rhltl_agents.sweep(path, tmp_path / "out", workers=2)
    _, tight, loose = results.rows
    assert not results.failures and (tight.conditions.leash, loose.conditions.leash) == (0, 9)
    assert tight.accepting_visits.mean > loose.accepting_visits.mean

    lines = []
    again = rhltl_agents.sweep(path, tmp_path / "out", report=lines.append, leash=9)
    assert lines == ["2 cells: 2 finished already, 0 to run."]
    assert again.evaluations[-1] == loose.evaluations[0]
    with pytest.raises(InputError, match='leash needs "leash" among the shields'):
        rhltl_agents.sweep(path, tmp_path / "out", shield="energy")


def test_a_run_keeps_its_option(toy_shield, task, tmp_path):
    folder = tmp_path / "run"
    with pytest.raises(SystemExit, match="0"):
        settings = (f"--set={name}={value}" for name, value in SHORT.items())
        main(["train", "--out", str(folder), "--task", str(task), "--leash", "2", *settings])
    assert json.loads((folder / "run.json").read_text())["version"] == 3
    with pytest.raises(InputError, match="leash is 2, not 1"):
        rhltl_agents.resume(folder, steps=256, leash=1)
    assert rhltl_agents.resume(folder, steps=256).read_checkpoint().progress.steps == 256

    run = Run.open(folder)
    assert (run.settings.shield, run.settings.leash) == ("leash", 2)
    assert run.make_env().reset(seed=0)[1]["leash_left"] == 2
    assert rhltl_agents.compare([folder], episodes=2).rows[-1].conditions == run.conditions
    with pytest.raises(InputError, match="leash is 2 in the run and 5 in the env"):
        run.agent(run.conditions._replace(leash=5).make_env(run.task, 10))
    with unregistered(), pytest.raises(InputError, match="nothing has registered"):
        Run.open(folder)


def test_the_reference_takes_no_max_gap_from_a_task_file(task):
    free = Task.from_file(task)
    least = rhltl_gym.Shield(free).least_gap
    task.write_text(f"max_gap = {least}\n{TASK}")
    reference, greedy = rhltl_agents.compare(["greedy"], task, episodes=2).evaluations
    assert (greedy.max_gap, greedy.gap_bound) == (least, least)
    assert (reference.max_gap, reference.gap_bound) == (None, rhltl_gym.Shield(free).gap_bound)
    assert reference.gap_bound > least


def test_an_option_may_not_take_the_name_of_a_setting(monkeypatch, capsys):
    monkeypatch.setitem(OPTIONS, "seed", OPTIONS["horizon"]._replace(name="seed"))
    with pytest.raises(InputError, match="TrainSettings has its own seed"):
        TrainSettings(seed=1)
    with pytest.raises(SystemExit, match="1"):
        main(["train", "--help"])
    assert "has its own seed" in capsys.readouterr().err
