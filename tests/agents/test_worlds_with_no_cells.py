"""Learners, verdicts and commands under the shield with no cells."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import make_continuous_table
import rhltl_agents
from rhltl_agents import Results, Run
from rhltl_agents.experiments.episodes import play
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.sweeps.cells import run_cell
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_agents.tasks import choose_task
from rhltl_gym import Dynamics, InputError, monitor_env, register_adapter, shield_env
from rhltl_gym.adapters import registry

BRIEF = {"num_envs": 2, "rollout_steps": 8, "hidden": [8], "evaluations": 1, "evaluation_episodes": 1}
PUSHES = gym.spaces.Box(-1, 1, (1,))
LABELS = {"dock": lambda x: x[0] > 8, "pit": lambda x: x[0] < 1}
RAIL = Dynamics(lambda x, u: x + u, [0], [12], actions=PUSHES, noise=0.01, labels=LABELS)
PATROL = "GF dock & G !pit"


class Sled(gym.Env):
    """It starts at 2.5 if the seed is even, and at 6.5 if it is odd. Each step pays -1."""

    observation_space, action_space = gym.spaces.Box(-50, 50, (1,), np.float64), PUSHES

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([2.5 + 4 * ((seed or 0) % 2)])
        return self.state, {}

    def step(self, action):
        self.state = self.state + action
        return self.state, -1.0, False, False, {}


@pytest.fixture(scope="module", autouse=True)
def sled():
    gym.register("Sled-v0", Sled, max_episode_steps=60, disable_env_checker=True)
    register_adapter(Sled, dynamics=RAIL)
    yield
    del gym.registry["Sled-v0"], registry._worlds[Sled]


class Rule:
    """An agent whose action is a function of the observation and the number of the step."""

    def __init__(self, rule):
        self.rule = rule

    def reset(self, seed):
        self.steps = 0

    def act(self, observation, info):
        self.steps += 1
        return self.rule(observation, self.steps)


def env_of(env_id, formula, steps, **conditions):
    task, _ = choose_task(env_id, None, formula)
    return Conditions.on(task, **conditions).make_env(task, steps)


def docking_at(arrival):
    """Return an agent that waits at 7.5, and is in the dock from step `arrival` on."""
    return Rule(lambda x, step: np.float32(np.clip((8.4 if step >= arrival else 7.5) - x, -1, 1)))


@pytest.mark.parametrize("shield", ["deadline", "safety", "off"])
@pytest.mark.parametrize("balances", [True, False])
def test_cartpole_succeeds_just_if_it_never_falls(shield, balances):
    env = env_of("CartPole-v1", "G !fallen", 40, shield=shield)
    episode = play(Rule(lambda x, step: int(not balances or x[2] + 0.3 * x[3] > 0)), env, 0)
    has_fallen = abs(env.unwrapped.state[2]) > env.unwrapped.theta_threshold_radians
    assert has_fallen == (shield == "off" and not balances)
    assert (episode.succeeded, episode.measures["violations"]) == (not has_fallen, has_fallen)
    assert (episode.measures["steps"] < 40) == has_fallen


@pytest.mark.parametrize(("shield", "pumps"), [("deadline", False), ("off", False), ("off", True)])
def test_acrobot_succeeds_just_if_its_tip_gets_over_the_line(shield, pumps):
    env = env_of("Acrobot-v1", "F goal", 150, shield=shield)
    episode = play(Rule(lambda x, step: 2 * int(x[5] > 0) if pumps else 1), env, 0)
    assert episode.succeeded == env.unwrapped._terminal() == (shield == "deadline" or pumps)


def test_with_no_shield_an_episode_is_held_to_the_deadline_that_the_shield_has_from_its_start():
    shielded, bare, bounds = env_of("Sled-v0", PATROL, 60), env_of("Sled-v0", PATROL, 60, shield="off"), []
    for seed in (0, 1):
        shielded.reset(seed=seed)
        bounds.append(due := shielded.gap_bound)
        # The visit is the step after the arrival.
        assert play(docking_at(due - 1), bare, seed).succeeded
        assert not play(docking_at(due), bare, seed).succeeded
    assert 60 > bounds[0] > bounds[1]


def test_an_episode_for_which_the_shield_has_no_deadline_is_judged_only_by_a_given_one():
    formula = "X dock & GF dock"  # The dock is too far for the shield, whose pushes stay in the Box.
    leap = Rule(lambda x, step: np.float32([8.5 - x[0]]))
    with pytest.raises(InputError, match="can't be judged.* Pass max_gap"):
        play(leap, env_of("Sled-v0", formula, 9, shield="off"), 0)
    assert play(leap, env_of("Sled-v0", formula, 9, shield="off", max_gap=5), 0).succeeded


def test_with_no_max_gap_a_hold_must_begin_well_before_the_time_limit():
    shielded, bare = env_of("Sled-v0", "FG dock", 60), env_of("Sled-v0", "FG dock", 60, shield="off")
    due = shielded.gap_bound
    assert 7 <= due < 60
    assert play(docking_at(due - 1), bare, 0).succeeded and not play(docking_at(due), bare, 0).succeeded
    late = play(docking_at(59), shielded, 0)
    assert late.succeeded and late.measures["longest_gap"] <= due


@pytest.mark.parametrize("algorithm", ["sac", "ppo"])
def test_a_run_with_a_box_is_trained_loaded_and_compared_with_and_without_its_shield(algorithm, rhltl):
    settings = {"formula": PATROL, "episode_steps": 24, "max_gap": 20, "steps": 48, "batch_size": 8}
    run = rhltl_agents.train("run", "Sled-v0", algorithm=algorithm, **settings, **BRIEF)
    progress = run.read_checkpoint().progress
    assert progress.episodes == {"episodes": 2, "failures": 0, "reward": -48} and progress.interventions
    assert pickle.loads(pickle.dumps(run.task)) == Run.open("run").task

    printed = rhltl("compare", "run", "--episodes", 2, "--episode-steps", 24, "--out", "table")
    assert printed.code == 0
    *shielded, bare = Results.open("table").rows
    assert [(row.successes.mean, row.violations, row.gap_bound) for row in shielded] == [(1, 0, 20)] * 2
    assert (bare.shield, bare.interventions) == ("off K=20, trained under deadline", 0)


def test_the_table_counts_cartpoles_falls_and_a_taught_run_acts_on_a_monitor(tmp_path, monkeypatch):
    script, page = make_continuous_table, tmp_path / "page.md"
    page.write_text("<!-- table -->\n<!-- end of table -->\n")
    settings = script.WORLDS_WITH_NO_CELLS["CartPole-v1"] | BRIEF | {"episode_steps": 60}
    monkeypatch.setattr(script, "WORLDS_WITH_NO_CELLS", {"CartPole-v1": settings})
    script.remake(script.Sizes(1, 2, 128), tmp_path, page, no_cells=True)
    shielded, plain = (line.split(" | ") for line in page.read_text("utf-8").splitlines()[4:6])
    assert shielded[1:4] == ["`deadline`", "0 of 2", "60.0 ±0.0 (60)"]
    assert plain[1] == "`off`" and not plain[2].startswith("0 of")

    (folder,) = (path for path in tmp_path.glob("*deadline*") if path.is_dir())
    paths = []
    for env in (
        monitor_env(gym.make("CartPole-v1"), "G !fallen", labels_of=lambda env: [], labels=["fallen"]),
        shield_env(gym.make("CartPole-v1"), "G !fallen", shield="off"),
    ):
        agent, (observation, info), path = rhltl_agents.load(folder, env), env.reset(seed=0), []
        for push in (0, 1, 1, 0, 0, 1, 1, 0):
            observation, *_, info = env.step(push)
            path.append(agent.act(observation, info))
        paths.append(path)
    assert paths[0] == paths[1]


def test_a_cell_of_a_sweep_runs_from_plain_data(tmp_path):
    training = "\n".join(f"{name} = {value}" for name, value in (BRIEF | {"steps": 16}).items())
    path = tmp_path / "sweep.toml"
    path.write_text(
        'version = 3\ntasks = "CartPole-v1"\nformula = "G !fallen"\nagents = ["ppo"]\n'
        f'shields = ["deadline", "off"]\nepisodes = 2\nepisode_steps = 100\n[train]\n{training}'
    )
    outcomes = [run_cell(*json.loads(json.dumps(cell.arguments()))) for cell in read_sweep_file(path)]
    assert [outcome["evaluation"]["episodes"]["successes"] for outcome in outcomes] == [
        [1, 1],
        [1, 1],
        [0, 0],
    ]


def test_check_describes_the_first_plan_and_draws_it(rhltl, tmp_path):
    printed = rhltl("check", "--env", "Sled-v0", "--formula", PATROL, "--draw", "tube.png")
    lines = {line[:14].strip(): line[14:] for line in printed.out.splitlines()}
    assert lines["actions"] == f"any of {PUSHES}" and "ends in the loop" in lines["plan"]
    assert lines["start"] == "[2.5]"
    assert int(lines["gap_bound"].split()[0]) == 2 * int(lines["least gap"].split()[0])
    assert Image.open(tmp_path / "tube.png").format == "PNG"


def test_cartpole_is_recorded(rhltl, tmp_path, monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy"), monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    task = ("--env", "CartPole-v1", "--formula", "G !fallen")
    assert rhltl("run", "random", *task, "--episode-steps", 3, "--record", "pole.gif").code == 0
    with Image.open(tmp_path / "pole.gif") as recording:
        assert recording.n_frames == 4
