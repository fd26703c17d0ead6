import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import make_teaching_table
import rhltl_agents
from rhltl_agents import Results, Run
from rhltl_agents.foreign.model_free import WithModelFreeFeatures
from rhltl_agents.learning import models
from rhltl_agents.sweeps.cells import run_cell
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_gym import InputError, monitor_env, shield_env

FORMULA = "F goal & G !hole"
LAKE = {"task": "FrozenLake-v1", "formula": FORMULA, "env_options": {"is_slippery": False}}
TINY = {"steps": 256, "num_envs": 2, "hidden": [8], "evaluations": 1, "evaluation_episodes": 1}


def tile(lake):
    return {b"G": "goal", b"H": "hole"}.get(lake.desc.flat[lake.s])


def monitored(formula=FORMULA):
    bare = gym.make("FrozenLake-v1", is_slippery=False)
    return monitor_env(bare, formula, labels_of=tile, labels=["goal", "hole"])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, sizes = tmp_path_factory.mktemp("runs"), TINY | {"steps": 3072, "hidden": [32], "batch_size": 32}
    sizes["learning_rate"] = 0.01
    return [rhltl_agents.train(folder / str(teach), **LAKE, **sizes, teach=teach) for teach in (None, 0)]


def test_a_taught_policy_does_without_its_shield_and_the_command_says_so(rhltl, runs):
    taught, untaught = runs
    printed = rhltl("compare", taught.folder, untaught.folder, "--episodes", 30, "--out", "table").out
    assert "Without it there is no guarantee" in printed
    (bare,) = (row for row in Results.open("table").rows if row.trained_under)
    assert (bare.agent, bare.interventions) == (str(taught.folder), 0)
    plain = rhltl_agents.compare([untaught.folder], episodes=30, unshielded=True).rows[-1]
    assert bare.successes.mean >= 0.9 > 0.5 > plain.successes.mean
    assert "no guarantee" not in rhltl("compare", taught.folder, "--episodes", 2, "--no-unshielded").out


def test_the_share_on_masked_actions_is_logged(runs):
    logs = (EventAccumulator(str(run.folder / "tensorboard")).Reload() for run in runs)
    taught, untaught = (log.Scalars("train/masked_probability")[-1].value for log in logs)
    assert taught < 0.05 < untaught


def test_with_no_model_it_plays_the_very_episodes_that_compare_reports(runs):
    env, played = monitored(), []
    agent = rhltl_agents.load(runs[0].folder, env)
    for seed in range(30):
        observation, info = env.reset(seed=seed)
        agent.reset(seed)
        ends = [False]
        while not any(ends):
            observation, _, *ends, info = env.step(agent.act(observation, info | {"action_mask": [0] * 4}))
        played.append((env.episode_steps, tile(env.unwrapped) == "goal"))
    judged = rhltl_agents.compare([runs[0].folder], episodes=30, unshielded=True).evaluations[-1].episodes
    assert played == list(zip(judged["steps"], judged["successes"], strict=True))
    with pytest.raises(InputError, match="the monitor has"):
        rhltl_agents.load(runs[0].folder, monitored("F hole"))
    with pytest.raises(InputError, match="with teach=0"):
        rhltl_agents.load(runs[1].folder, env)


@pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
@pytest.mark.parametrize("slippery", [False, True])
@pytest.mark.parametrize("formula", ["F(left & X F right)", "FG left", "FG left | GF right"])
def test_the_features_follow_from_the_labels_alone(formula, slippery):
    def side(lake):
        return ["left", None, "right"][lake.s % 3]

    def field():
        return gym.make("FrozenLake-v1", desc=["FSF", "FFF"], is_slippery=slippery, max_episode_steps=15)

    shielded = shield_env(field(), formula, state_of=lambda lake: lake.s, labels_of=side)
    shielded.reset(seed=0)
    automaton, generator = shielded.shield.task.given.automaton, np.random.default_rng(0)
    envs = [
        WithModelFreeFeatures(env, automaton)
        for env in (shielded, monitor_env(field(), formula, labels_of=side, labels=["left", "right"]))
    ]
    for seed in range(4):
        seen, states = [env.reset(seed=seed)[0] for env in envs], automaton.initial
        for _ in range(15):
            labels = {side(shielded.unwrapped)} - {None}
            states = {target for state in states for target in automaton.successors(state, labels)}
            assert [set(np.flatnonzero(features[6:])) for features in seen] == [states] * 2
            action = generator.choice(np.flatnonzero(shielded.action_masks()))
            seen = [env.step(action)[0] for env in envs]


@pytest.mark.parametrize("task", [LAKE | {"teach": 0}, {}], ids=["foreign", "own"])
def test_untaught_training_gives_the_weights_of_plain_maskable_ppo(tmp_path, monkeypatch, task):
    ours = rhltl_agents.train(tmp_path / "ours", **task, **TINY).read_checkpoint().learner
    monkeypatch.setitem(
        models._CLASSES, "maskable-ppo", lambda *given, teach, **rest: MaskablePPO(*given, **rest)
    )
    plain = rhltl_agents.train(tmp_path / "plain", **task, **TINY).read_checkpoint().learner
    np.testing.assert_equal(ours, plain)


@pytest.mark.parametrize("algorithm", ["ppo", "a2c", "dqn"])
def test_the_cost_of_interventions_reaches_the_learner_and_no_report(tmp_path, runs, algorithm):
    weak, strong = (
        rhltl_agents.train(tmp_path / str(teach), runs[0].task, algorithm=algorithm, teach=teach, **TINY)
        for teach in (1, 5)
    )
    progress = strong.read_checkpoint().progress
    assert progress.episodes["reward"] == progress.episodes["episodes"] > 0 < progress.interventions
    assert progress.curve[-1]["reward"] == 1
    assert not np.array_equal(*(run.read_checkpoint().policy.layers[-1][1] for run in (weak, strong)))


def test_only_a_taught_run_needs_the_new_format_and_each_resumes_as_it_began(tmp_path, runs):
    stored = Path(__file__).parents[1] / "stored" / "version-2" / "env-run"
    for source, teach, version in ((runs[0].folder, 1, 3), (runs[1].folder, 0, 2), (stored, 0, 2)):
        folder = shutil.copytree(source, tmp_path / source.name)
        with pytest.raises(InputError, match=f"teach is {teach}"):
            rhltl_agents.resume(folder, teach=0.5)
        rhltl_agents.resume(folder, steps=Run.open(folder).settings.steps + 1, teach=teach)
        description = json.loads((folder / "run.json").read_text())
        assert (description["version"], description["settings"].get("teach")) == (version, teach or None)


def test_the_command_takes_teach_and_export_is_plain_maskable_ppo(rhltl):
    sizes = ["--steps", 64, "--set", "num_envs=2", "--set", "evaluation_episodes=1"]
    assert "teach" in rhltl("train", "--teach", -1).err
    assert rhltl("train", "--teach", 0.5, *sizes).code == rhltl("export", "runs/ppo", "ppo.zip").code == 0
    run = Run.open("runs/ppo")
    assert run.settings.teach == 0.5
    biases = torch.tensor(run.read_checkpoint().policy.layers[-1][1])
    assert torch.equal(MaskablePPO.load("ppo.zip").policy.action_net.bias, biases)


@pytest.mark.parametrize(
    ("version", "setting", "teach"),
    [("", "", 0), ("version = 2", "", 0), ("version = 3", "", 1), ("version = 3", "teach = 0", 0)],
)
def test_a_sweep_teaches_by_default_from_version_3(tmp_path, version, setting, teach):
    (tmp_path / "sweep.toml").write_text(
        f'{version}\ntasks = "CliffWalking-v1"\nformula = "F goal & G !cliff"\nagents = "maskable-ppo"\n'
        f'shields = ["energy", "off"]\nepisodes = 2\n[train]\nsteps = 2\nnum_envs = 1\n{setting}\n'
    )
    shielded, bare = (cell for cell in read_sweep_file(tmp_path / "sweep.toml") if cell.settings)
    assert "teach" not in bare.settings
    assert run_cell(*shielded.arguments())["evaluation"]["settings"].get("teach", 0) == teach
    assert shielded.name.endswith("2c2479e2cafd") == (not teach)  # as version 0.2.0 named it


def test_the_table_is_made_from_kept_trainings_and_replaces_the_last(tmp_path):
    script, page = make_teaching_table, shutil.copy(make_teaching_table.PAGE, tmp_path / "page.md")
    sizes = script.Sizes(steps=64, seeds=1, episodes=4)
    for env in script.ENVS:
        for method in script.METHODS:
            record = {"episodes": 9, "failures": 2, "reached": 20_480, "machine": "a toaster"}
            record |= {"with": [1] * 4, "without": [1, 0, 0, 0]}
            (tmp_path / f"{script.Job(env, method, 0, sizes).name}.json").write_text(json.dumps(record))
    for _ in range(2):
        script.remake(sizes, tmp_path, page)
    rows = [line for line in page.read_text().splitlines() if "| 2 of 9 | 20 | 1.000 ±" in line]
    assert len(rows) == 16
    assert all("| 0.250 ±" in row for row in rows)


@pytest.mark.parametrize(("method", "worst"), [("bare", 0), ("rewarded", -1)])
def test_only_the_tables_rewarded_method_trains_on_task_reward(tmp_path, method, worst):
    job = make_teaching_table.Job("FrozenLake", method, 0, make_teaching_table.Sizes(64, 1, 2, 1, 2))
    make_teaching_table.measure(job, tmp_path)
    record = json.loads((tmp_path / f"{job.name}.json").read_text())
    violations = Run.open(tmp_path / job.name).read_checkpoint().progress.violations
    assert violations > 0
    assert record["reward"] == record["episodes"] - record["failures"] + worst * violations
    assert (record["reached"], record["without"], len(record["with"])) == (None, [0, 0], 2)
