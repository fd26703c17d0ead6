import io
import json
import pickle
import shutil
import signal
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rhltl_agents
from rhltl_agents import Run
from rhltl_gym import InputError

SMALL = {"steps": 2048, "num_envs": 8, "hidden": [16], "evaluations": 2, "evaluation_episodes": 4}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return rhltl_agents.train(tmp_path_factory.mktemp("runs") / "ppo", **SMALL).folder


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "copy")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_default_learner_soon_beats_the_controller(tmp_path):
    run = rhltl_agents.train(tmp_path, steps=160_000, evaluations=1)
    _, learner = rhltl_agents.compare([run.folder], episodes=50).rows
    assert learner.difference.mean > learner.difference.margin
    assert learner.violations == learner.interventions == 0


@pytest.mark.parametrize("algorithm", ["maskable-ppo", "ppo", "a2c", "dqn"])
@pytest.mark.parametrize(("shield", "max_gap"), [("energy", 25), ("safety", None), ("off", None)])
def test_each_learner_trains_resumes_and_counts_under_each_shield(tmp_path, algorithm, shield, max_gap):
    run = rhltl_agents.train(tmp_path, algorithm=algorithm, shield=shield, max_gap=max_gap, **SMALL)
    before = run.read_checkpoint()
    after = rhltl_agents.resume(tmp_path, steps=4608).read_checkpoint()
    progress = after.progress
    assert (before.progress.steps, progress.steps) == (2048, 4608)
    assert progress.curve[: len(before.progress.curve)] == before.progress.curve
    assert not np.array_equal(before.policy.layers[0][0], after.policy.layers[0][0])
    assert (progress.violations > before.progress.violations) == (shield == "off")
    assert (progress.interventions == 0) == (algorithm == "maskable-ppo")
    assert progress.longest_gap == 25 if max_gap else progress.longest_gap > 0


def test_a_seed_repeats_a_run_and_another_does_not(trained, tmp_path):
    weights = Run.open(trained).read_checkpoint().policy.layers[0][0]
    for seed in (0, 1):
        again = rhltl_agents.train(tmp_path / str(seed), seed=seed, **SMALL).read_checkpoint()
        assert np.array_equal(again.policy.layers[0][0], weights) == (seed == 0)


def test_tensorboard_has_the_evaluations_and_the_shields_counts(trained):
    logs = EventAccumulator(str(trained / "tensorboard")).Reload()
    curve = Run.open(trained).read_checkpoint().progress.curve
    logged = [event.value for event in logs.Scalars("evaluation/reward")]
    assert logged == pytest.approx([point["reward"] for point in curve])
    assert {"shield/violations", "shield/longest_gap", "rollout/ep_rew_mean"} <= set(logs.Tags()["scalars"])


def test_the_loaded_policy_acts_as_sb3_does_on_the_export(trained, tmp_path):
    rhltl_agents.export(trained, tmp_path / "model.zip")
    model, env = MaskablePPO.load(tmp_path / "model.zip"), gym.make("RHLTL-Grid-v0")
    agent = rhltl_agents.load(trained, env)
    observation, info = env.reset(seed=0)
    for _ in range(100):
        action = agent.act(observation, info)
        assert action == model.predict(observation, action_masks=info["action_mask"], deterministic=True)[0]
        observation, _, _, _, info = env.step(action)
    with pytest.raises(InputError, match="exists already"):
        rhltl_agents.export(trained, tmp_path / "model.zip")


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"horizon": 5}, "horizon is 4 in the run and 5 in the env"),
        ({"max_gap": 30}, "max_gap is None in the run and 30"),
        ({"shield": "safety"}, "shield is 'energy'"),
        ({"visible_radius": 10}, "observation size is 85 in the run and 69"),
        ({"task": "RHLTL-Random-v0"}, "the map or graph differs"),
        ({"task": "delivery"}, "the automaton differs"),
    ],
)
def test_an_env_that_does_not_fit_is_named(trained, keywords, said):
    with pytest.raises(InputError, match=said):
        rhltl_agents.load(trained, gym.make("RHLTL-Grid-v0", **keywords))


def test_nothing_is_overwritten_unasked_or_for_a_run_that_cannot_start(folder, tmp_path):
    before = contents(folder)
    with pytest.raises(InputError, match="--resume.*--overwrite"):
        rhltl_agents.train(folder, **SMALL)
    with pytest.raises(InputError, match="least feasible max_gap is 18"):
        rhltl_agents.train(folder, overwrite=True, max_gap=3, **SMALL)
    with pytest.raises(InputError, match="gamma is 0.95, not 0.5"):
        rhltl_agents.resume(folder, gamma=0.5)
    with pytest.raises(InputError, match="is not a run"):
        rhltl_agents.train(tmp_path, overwrite=True, **SMALL)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["run.json", "checkpoint.npz"])
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_named(folder, rhltl, name, share):
    data = (folder / name).read_bytes()
    (folder / name).write_bytes(data[: int(share * len(data))])
    for command in (["compare", folder], ["train", "--resume", "--out", folder]):
        printed = rhltl(*command)
        assert printed.code == 1
        assert f"{name} is damaged or incomplete" in printed.err


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"format": "other"}, "not an rhltl-run file"),
        ({"version": 99}, "Upgrade"),
        ({"identity": "other"}, "belongs to another run"),
        ({"settings": {}}, "damaged"),
    ],
)
def test_a_foreign_run_is_refused(folder, changes, said):
    path = folder / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(InputError, match=said):
        rhltl_agents.load(folder, gym.make("RHLTL-Grid-v0"))


def test_loading_runs_no_code_from_the_folder(folder, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    archive = io.BytesIO()
    np.savez(archive, header=np.array([Trap()], object))
    for content in (archive.getvalue(), pickle.dumps(Trap())):
        (folder / "checkpoint.npz").write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            rhltl_agents.load(folder, gym.make("RHLTL-Grid-v0"))
    assert not (tmp_path / "sprung").exists()


# The first file that is synced is run.json, and each later one is a checkpoint.
KILLED = """
import os, signal, sys, json, rhltl_agents
moment, count, syncs = sys.argv[2], int(sys.argv[3]), []

def sync(descriptor):
    syncs.append(descriptor)
    if moment == "writing" and len(syncs) == count:
        os.ftruncate(descriptor, 1000)
        os.kill(os.getpid(), signal.SIGKILL)

def report(progress, total):
    if moment == "training" and progress.steps == count:
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = sync
rhltl_agents.train(sys.argv[1], report=report, checkpoint_seconds=0, **json.loads(sys.argv[4]))
"""


@pytest.mark.parametrize(
    ("moment", "count", "kept"), [("writing", 2, None), ("writing", 5, 512), ("training", 1024, 1024)]
)
@pytest.mark.release
def test_a_killed_run_resumes_from_its_last_whole_checkpoint(tmp_path, rhltl, moment, count, kept):
    command = [sys.executable, "-c", KILLED, tmp_path / "run", moment, str(count), json.dumps(SMALL)]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    run = Run.open(tmp_path / "run")
    assert (run.read_checkpoint().progress.steps if run.has_checkpoint else None) == kept
    assert bool(list(run.folder.glob("*.partial"))) == (moment == "writing")
    assert rhltl("train", "--resume", "--out", run.folder).code == 0
    assert run.read_checkpoint().progress.steps == 2048
    assert not list(run.folder.glob("*.partial"))
