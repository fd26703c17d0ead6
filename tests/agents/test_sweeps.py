import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import pytest

import rhltl_agents
import rhltl_gym
from rhltl_agents import Results
from rhltl_agents.sweeps import local
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_gym import InputError

TASK = 'version = 1\nformula = "GF a & G !b"\nmap = "@...A\\n..B.."\nlegend = { A = "a", B = "b" }\n'
SWEEP = """version = 1
tasks = ["corridor.toml"]
agents = ["random", "maskable-ppo"]
max_gaps = [9]
episodes = 3

[train]
steps = 256
num_envs = 4
hidden = [8]
evaluations = 1
evaluation_episodes = 2
"""
LOOPBACK = {"0100007F", "00000000000000000000000001000000", "0000000000000000FFFF00000100007F"}


def write(folder, text=SWEEP):
    (folder / "corridor.toml").write_text(TASK)
    (folder / "sweep.toml").write_text(text)
    return folder / "sweep.toml"


def numbers(results):
    return [(one.agent, one.episodes, one.training and one.training["curve"]) for one in results.evaluations]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    rhltl_agents.sweep(write(folder), folder / "out", workers=2)
    return folder / "out"


def test_a_sweep_gives_what_compare_does_and_keeps_its_runs(finished):
    results, (run,) = Results.open(finished), finished.glob("cells/*maskable-ppo*")
    direct = rhltl_agents.compare(["random", run], episodes=3, max_gap=9)
    assert [one.episodes for one in results.evaluations] == [one.episodes for one in direct.evaluations]
    env = gym.make("RHLTL-Grid-v0", task=finished.parent / "corridor.toml", max_gap=9)
    assert env.action_space.contains(rhltl_agents.load(run, env).act(*env.reset(seed=0)))


def test_a_rerun_skips_what_is_finished_and_a_failed_cell_loses_no_other(finished, tmp_path, rhltl):
    shutil.copytree(finished, tmp_path / "out")
    file = write(tmp_path, SWEEP.replace("[9]", "[9, 2]"))
    printed = rhltl("sweep", file, "--out", "out")
    assert printed.code == 1
    assert "5 cells: 3 finished already, 2 to run" in printed.out
    assert printed.err.count("least feasible max_gap") == 2
    assert numbers(Results.open("out")) == numbers(Results.open(finished))


def test_a_cell_of_another_version_is_run_again_and_kept(finished, tmp_path):
    folder, lines = shutil.copytree(finished, tmp_path / "out"), []
    (path,) = folder.glob("cells/*random*/evaluation.json")
    document = json.loads(path.read_text())
    document["evaluation"]["libraries"]["rhltl-gym"] = "9.9"
    document["evaluation"]["episodes"]["reward"] = [-1, -2, -3]
    path.write_text(json.dumps(document))
    results = rhltl_agents.sweep(write(tmp_path), folder, report=lines.append)
    assert lines[0] == "3 cells: 2 finished already, 1 to run."
    assert "9.9" in lines[1]
    assert numbers(results) == numbers(Results.open(finished))
    assert results.libraries["rhltl-gym"] == rhltl_gym.__version__
    (kept,) = folder.glob("superseded/*random*9.9/evaluation.json")
    assert json.loads(kept.read_text()) == document


def test_an_edited_task_or_setting_is_never_taken_for_finished(tmp_path):
    names = {cell.name for cell in read_sweep_file(write(tmp_path))}
    other = {cell.name for cell in read_sweep_file(write(tmp_path, SWEEP.replace("256", "512")))}
    assert ["ppo" in name for name in other - names] == [True]
    (tmp_path / "corridor.toml").write_text(TASK.replace("..B..", ".B..."))
    assert not other & {cell.name for cell in read_sweep_file(tmp_path / "sweep.toml")}


@pytest.mark.parametrize(("kills", "failures"), [(1, 0), (3, 1)])
def test_a_cell_whose_process_is_killed_is_tried_again_twice(tmp_path, monkeypatch, kills, failures):
    started = []

    class Doomed(local._Worker):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            started.append(self)
            if len(started) <= kills:
                self.process.kill()

    monkeypatch.setattr(local, "_Worker", Doomed)
    file = write(tmp_path, 'version = 1\nagents = "receding-horizon"\nepisodes = 2\n')
    results = rhltl_agents.sweep(file, tmp_path / "out")
    assert (len(results.failures), len(results.evaluations)) == (failures, 1 - failures)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("random", "randm", "line 3.*random"),
        ("max_gaps", "max_gap", "line 4.*max_gaps"),
        ("[9]", "[-1]", "line 4"),
        ("corridor", "nowhere", "line 2.*nowhere"),
        ("steps = 256", "step = 256", "line 8.*steps"),
        ("version = 1", "version = 4", "version"),
    ],
)
def test_a_fault_in_the_file_is_placed_before_any_cell_runs(tmp_path, old, new, said):
    with pytest.raises(InputError, match=f"sweep.toml.*{said}"):
        rhltl_agents.sweep(write(tmp_path, SWEEP.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.release
@pytest.mark.parametrize("kind", ["cluster", "local"])
def test_ray_gives_the_same_numbers_though_a_worker_is_killed(finished, tmp_path, kind):
    isolated = ["unshare", *["--map-root-user"] * (os.geteuid() != 0)]
    isolated += ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("Ray is only started in a network namespace, and this machine allows none")
    script = Path(__file__).parents[1] / "support" / "ray_cluster.py"
    with tempfile.TemporaryDirectory() as scratch:  # short, since Ray puts sockets in it
        done = subprocess.run(
            [*isolated, sys.executable, script, write(tmp_path), tmp_path / "out", kind],
            env=os.environ | {"RAY_TMPDIR": scratch, "HOME": scratch},
            stdout=subprocess.PIPE,
            timeout=400,
            check=True,
        )
    report = json.loads(done.stdout)
    assert (report["code"], report["killed"]) == (0, 1)
    assert set(report["addresses"]) <= LOOPBACK
    assert numbers(Results.open(tmp_path / "out")) == numbers(Results.open(finished))
    assert len(list(tmp_path.glob("out/cells/*/checkpoint.npz"))) == 1
