"""What users stored with a released format must keep opening, and keep its meaning."""

import copy
import json
import lzma
import pickle
import shutil
import sys
from pathlib import Path

import cloudpickle
import pytest

import rhltl_agents
import rhltl_gym
from carrying_on import carry_on, carry_on_2
from carrying_on_3 import carry_on_3
from rhltl_agents import Results, Run
from rhltl_agents.experiments.tables import caveats
from rhltl_agents.learning.runs import Progress
from rhltl_gym import Dynamics, Task

STORED = Path(__file__).parent / "stored"
FOLDER, SECOND, THIRD = (STORED / f"version-{number}" for number in (1, 2, 3))
RUNS = ["version-1/run", "version-2/run", "version-2/env-run"]
RUNS += [f"version-3/{name}" for name in ("run", "env-run", "continuous-run", "box-run")]


@pytest.mark.parametrize("folder", [FOLDER, SECOND, THIRD], ids=["1", "2", "3"])
def test_a_task_file_means_what_its_run_recorded(folder):
    task, run = Task.from_file(folder / "task.toml"), Run.open(folder / "run")
    assert task.system.fingerprint == run.task.system.fingerprint
    assert (task.formula, task.settings) == (run.task.formula, run.task.settings)


@pytest.mark.parametrize("run", RUNS)
def test_a_run_still_gets_its_recorded_results(run):
    path = STORED / run.replace("run", "results.json")
    stored = Results.open(path)
    unshielded = True if "env" in run else None  # None is for each run that was taught to do without
    again = rhltl_agents.compare([STORED / run], episodes=len(stored.seeds), unshielded=unshielded)
    assert [one.episodes for one in again.evaluations] == [one.episodes for one in stored.evaluations]
    for row, line in zip(stored.rows, json.loads(path.read_text())["summary"], strict=True):
        assert row.flat() == pytest.approx(line)


@pytest.mark.parametrize("run", RUNS)
def test_a_run_resumes(tmp_path, run):
    folder = shutil.copytree(STORED / run, tmp_path / "run")
    assert rhltl_agents.resume(folder, steps=512).read_checkpoint().progress.steps == 512


def test_a_run_of_version_2_keeps_its_limits_and_its_rounds():
    run = Run.open(SECOND / "run")
    progress = run.read_checkpoint().progress
    assert progress.limits == {"mean_gap": 30, "round_risk": 0.3}
    assert (run.settings.max_visits, run.settings.violation_penalty) == (3, 10)
    assert progress.rounds["steps"] >= progress.steps == 256


@pytest.mark.parametrize(
    ("stored", "version", "agents"),
    [
        (FOLDER, "0.2.0", ["receding-horizon", "greedy"]),
        (SECOND, "0.2.0", ["greedy", "random"]),
        (THIRD, "0.3.0", ["greedy", "random"]),
    ],
)
def test_a_sweep_finds_its_finished_cells(tmp_path, monkeypatch, stored, version, agents):
    monkeypatch.setattr(rhltl_gym, "__version__", version)  # any other runs the cells again
    folder, lines = shutil.copytree(stored / "sweep", tmp_path / "sweep"), []
    results = rhltl_agents.sweep(stored / "sweep.toml", folder, report=lines.append)
    assert lines == ["2 cells: 2 finished already, 0 to run."]
    assert [row.agent for row in results.rows] == agents


def test_pickles_of_the_first_release_load():
    """It had `Conditions` in another module, and fewer fields in that, in `Evaluation` and in `Progress`."""
    conditions = pickle.loads(b"crhltl_agents.conditions\nConditions\n(Venergy\nI3\nI20\ntR.")
    assert str(conditions) == "energy N=3 K=20"
    results, progress = Results.open(FOLDER / "results.json"), Progress()
    for old in (*results.evaluations, progress):
        for name in ("libraries", "waits", "limits", "rounds", "episodes" * (old is progress)):
            vars(old).pop(name, None)
    results, progress = pickle.loads(pickle.dumps((results, progress)))
    assert results.rows[-1].conditions == conditions
    assert results.rows[-1].flat()["longest_gap"] == 19
    assert progress == Progress()


def test_work_of_the_first_release_is_never_credited_to_a_later_one(tmp_path, monkeypatch):
    monkeypatch.setattr(rhltl_gym, "__version__", "7.0")
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    rhltl_agents.sweep(FOLDER / "sweep.toml", folder)
    for results in (Results.open(folder), Results.open(FOLDER / "results.json")):
        assert {results.libraries["rhltl-gym"], *(one.made_by for one in results.evaluations)} == {"0.1.0"}
        assert " ".join(caveats(results)).count("made by rhltl-gym 0.1.0") == 2
    judged = rhltl_agents.compare([FOLDER / "run"], episodes=2).evaluations
    assert [one.made_by for one in judged] == ["7.0", "0.1.0, 7.0"]
    folder = shutil.copytree(FOLDER / "run", tmp_path / "run")
    rhltl_agents.resume(folder, steps=512)
    assert Run.open(folder).libraries["rhltl-gym"] == "0.1.0, 7.0"


PICKLES = {
    f"{folder.name}, {name}": (go_on, *sample)
    for folder, go_on in ((FOLDER, carry_on), (SECOND, carry_on_2), (THIRD, carry_on_3))
    for name, sample in pickle.loads(lzma.decompress((folder / "objects.pickle.xz").read_bytes())).items()
}


def test_stored_dynamics_mean_what_they_did():
    stored = json.loads((THIRD / "dynamics.json").read_text())
    assert carry_on_3(Dynamics.from_dict(stored)) == PICKLES["version-3, dynamics"][2]


@pytest.mark.filterwarnings("ignore:unchecked-labels")
@pytest.mark.parametrize("name", PICKLES)
def test_an_object_that_a_release_pickled_goes_on_as_it_would_have(name):
    go_on, data, expected = PICKLES[name]
    for thing in (pickle.loads(data), copy.deepcopy(pickle.loads(data))):
        seen = go_on(thing)
        if name.endswith("door and key"):  # episodes now share a model, which numbers the states its own way
            for *_, info in (*seen, *expected):
                info.pop("state", None)
        assert seen == expected


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="cloudpickle stored the bytecode of Python 3.11")
@pytest.mark.filterwarnings("ignore:unchecked-labels")
def test_dynamics_that_cloudpickle_stored_with_their_old_code_open():
    ring = pickle.loads((Path(__file__).parent / "stored/version-3/dynamics.cloudpickle").read_bytes())
    assert ring.holds("dock", [[9.0], [7.0]]).tolist() == [True, False] and len(ring.grid) == 1
    assert rhltl_gym.ContinuousShield(ring.replace(cells=80), "GF dock").begins([2.0])
    assert b"from_dict" not in cloudpickle.dumps(ring)
