import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from scipy import stats
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import rhltl_agents
from rhltl_agents import Results, Run
from rhltl_agents.experiments.statistics import chance, mean_of_sums, rate, share
from rhltl_agents.experiments.summary import RoundRates
from rhltl_agents.experiments.tables import caveats, round_lines
from rhltl_agents.learning.batches import LearnerView, WholeRoundsVecEnv
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_gym import InputError, Task, TransitionSystem
from rollouts import assert_same

TINY = {"hidden": [8], "evaluations": 1, "evaluation_episodes": 2}
# The robot leaves "a" after 5 steps on average. One time in four it falls, and else it visits a step later.
STEPS, VIOLATIONS = 5.75, 0.25


@pytest.fixture(scope="module")
def gamble():
    moves = {"a": [({"a": 0.8, "b": 0.15, "c": 0.05}, 1.0)], "b": [("a", 1.0)], "c": [("c", 1.0)]}
    return Task(TransitionSystem.from_moves(moves, "a", {"b": "dock", "c": "pit"}), "GF dock & G !pit")


def assert_true_rates(rates):
    assert rates.unfinished_rounds == 0
    for found, truth in ((rates.steps_per_round, STEPS), (rates.violations_per_round, VIOLATIONS)):
        assert abs(found.mean - truth) < 1.5 * found.margin < 0.15 * truth


def test_judged_rates_are_true_though_most_episodes_are_cut_in_a_round(gamble):
    row = rhltl_agents.compare(["greedy"], gamble, episodes=2000, episode_steps=3, round_risk=0.3).rows[0]
    assert_true_rates(row.rounds)
    episodes = row.evaluations[0].episodes
    assert max(episodes["steps"]) == 3 < max(episodes["round_steps"])
    assert row.violations < 0.6 * sum(episodes["round_violations"])


def test_training_rates_are_true_across_time_limits_and_short_stretches(gamble, tmp_path):
    sizes = {"num_envs": 1000, "rollout_steps": 2, "episode_steps": 3, "epochs": 1}
    run = rhltl_agents.train(tmp_path, gamble, steps=2000, round_risk=0.3, **sizes, **TINY)
    first = run.read_checkpoint().progress.rounds
    rhltl_agents.resume(tmp_path, steps=12_000)
    rates = RoundRates.in_training([run.read_checkpoint().progress.rounds])
    assert 1000 <= first["rounds"] < rates.rounds
    assert_true_rates(rates)


def test_a_round_that_never_ends_makes_the_rates_lower_bounds():
    moves = {"a": [({"a": 1 - 1e-6, "b": 1e-6}, 1.0)], "b": [("a", 1.0)]}
    task = Task(TransitionSystem.from_moves(moves, "a", {"b": "dock"}), "GF dock")
    results = rhltl_agents.compare(["greedy"], task, episodes=3, episode_steps=10, shield="off")
    (line,) = round_lines(results.rows)
    assert (line["unfinished"], line["steps per round / mean_gap"]) == ("3", "≥20.0 ±0.0 / -")
    assert "lower bound" in " ".join(caveats(results))


def test_the_intervals_agree_with_scipy_and_cover_a_rate():
    for events in (0, 3, 40):
        low, high = stats.binomtest(events, 40).proportion_ci()
        assert share(events, 40).margin == pytest.approx(max(events / 40 - low, high - events / 40))
    generator = np.random.default_rng(0)
    values = generator.exponential(size=30)
    mean, margin = mean_of_sums(30, values.sum(), (values**2).sum())
    assert (mean - margin, mean + margin) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    covered = []
    for _ in range(400):
        rounds = generator.integers(1, 6, (1, 100))
        found = rate(generator.poisson(7 * rounds), rounds), chance(generator.binomial(rounds, 0.004), rounds)
        covered.append(
            [abs(one.mean - true) <= one.margin for one, true in zip(found, (7, 0.004), strict=True)]
        )
    assert np.all(np.mean(covered, axis=0) > 0.92)


@pytest.mark.parametrize("keywords", [{}, {"shield": "off"}, {"max_visits": 1}])
def test_the_native_vec_env_ends_episodes_as_a_dummy_one_does(keywords):
    keywords = keywords | {"max_episode_steps": 45}
    native = rhltl_agents.make_sb3_env("RHLTL-Slippery-v0", 8, seed=1, **keywords)
    dummy = DummyVecEnv([lambda: Monitor(gym.make("RHLTL-Slippery-v0", **keywords))] * 8)
    dummy.seed(1)
    assert_same(native.reset(), dummy.reset())
    endings = set()
    for actions in np.random.default_rng(0).integers(8, size=(250, 8)):
        for ours, theirs in zip(native.step(actions)[3], dummy.step(actions)[3], strict=True):
            if ours.pop("episode", None) and theirs.pop("episode"):
                endings.add((ours["violated"], ours["TimeLimit.truncated"]))
            assert_same(ours, theirs)
    assert (True, False) in endings  # a violation is never bootstrapped from
    assert (True, True) not in endings


def test_training_bootstraps_at_the_first_visit_past_the_limit_and_pays_the_penalty_at_a_violation(gamble):
    keywords = Conditions.on(gamble, round_risk=0.3).env_keywords(gamble, 10**6)
    envs = WholeRoundsVecEnv(gym.make_vec("RHLTL-Grid-v0", 50, autoreset_mode="disabled", **keywords), 8)
    view, lengths = LearnerView(envs, 10, violation_penalty=1000), []
    view.seed(0), view.reset()
    for _ in range(60):
        _, rewards, dones, infos = view.step(np.zeros(50, int))
        for reward, done, info in zip(rewards, dones, infos, strict=True):
            assert (reward < -90) == info["violated"]
            assert not done or info["TimeLimit.truncated"] == info["accepting"] != info["violated"]
            assert not done or info["episode"]["r"] >= 0
            lengths += [info["episode"]["l"]] if info["TimeLimit.truncated"] else []
    assert min(lengths) == 8 < max(lengths)


@pytest.mark.parametrize("algorithm", ["maskable-ppo", "ppo", "a2c", "dqn"])
def test_each_learner_trains_with_random_moves_and_keeps_the_limits(tmp_path, algorithm):
    run = rhltl_agents.train(tmp_path, "slippery", algorithm=algorithm, steps=8000, **TINY)
    progress = run.read_checkpoint().progress
    rates = RoundRates.in_training([progress.rounds])
    assert progress.limits == {"mean_gap": 50, "round_risk": 0.1}
    assert progress.violations > 0
    assert rates.steps_per_round.mean - rates.steps_per_round.margin < 50
    assert rates.violations_per_round.mean - rates.violations_per_round.margin < 0.1


def test_the_commands_take_slip_and_the_limits_and_a_run_hands_them_down(rhltl):
    limits = ["--slip", 0.02, "--round-risk", 0.12, "--mean-gap", 40, "--max-visits", 2]
    small = ["--steps", 1, "--set", "num_envs=8", "--set", "hidden=[8]", "--set", "evaluation_episodes=2"]
    assert "(round_risk 0.12)" in rhltl("train", "--out", "ppo", *limits, *small).out
    printed = rhltl("compare", "ppo", "random", "--episodes", 30, "--out", "table")
    assert "from greedy under the same shield" in printed.out
    assert "/ 0.12" in printed.out
    rows = Results.open("table").rows
    assert [row.agent for row in rows] == ["greedy", "ppo", "random"]
    assert {row.conditions for row in rows} == {("budget", 4, None, 40, None, 0.12, 2)}
    assert rows[1].difference.mean == pytest.approx(rows[1].reward.mean - rows[0].reward.mean)
    assert [row.flat() for row in rows] == json.loads(Path("table/results.json").read_text())["summary"]
    for line in csv.DictReader(Path("table/episodes.csv").read_text().splitlines()):
        assert (line["accepting_visits"] == "2") == (line["successes"] == "1")

    assert "another task" in rhltl("compare", "ppo", "--slip", 0.03).err
    assert "the task is another" in rhltl("train", "--resume", "--out", "ppo", "--slip", 0.03).err
    assert "runs with round_risk 0.12" in rhltl("run", "ppo", "--round-risk", 0.2, "--show", "none").err
    with pytest.raises(InputError, match="mean_gap is 40.0 in the run and 50.0 in the env"):
        rhltl_agents.load("ppo", gym.make("RHLTL-Slippery-v0"))
    assert Run.open("ppo").make_env().reset(seed=0)[1]["steps_left"] == 40


def test_the_default_agents_are_those_that_can_act(rhltl):
    agents = [row.agent for row in rhltl_agents.compare(task="slippery", episodes=2, episode_steps=2).rows]
    assert sorted(agents) == ["generalist", "greedy", "lookahead", "random", "shortest-route"]
    assert rhltl("run", "--task", "slippery", "--round-risk", 0.2, "--show", "none").code == 0
    assert rhltl("compare", "receding-horizon", "--task", "slippery").code == 1


def test_check_gives_the_least_risk_and_draws_the_trade_even_if_the_limits_fail(rhltl):
    printed = rhltl("check", "slippery", "--draw", "kept.png")
    lines = {line[:14].strip(): line[14:] for line in printed.out.splitlines()}
    whole, per_round = (float(part.split()[0]) for part in lines["least risk"].split(","))
    assert (whole, per_round) == pytest.approx((1, 0.039404), abs=1e-6)
    assert (lines["mean_gap"].split()[0], lines["round_risk"].split()[0]) == ("50", "0.1")
    assert "no hard bound" in lines["longest wait"]
    assert "gap_bound" not in lines
    refused = rhltl("check", "slippery", "--round-risk", 0.01, "--draw", "refused.png")
    assert (refused.code, "0.0394" in refused.err) == (1, True)
    assert all(np.asarray(Image.open(name)).std() > 0 for name in ("kept.png", "refused.png"))


def test_max_visits_makes_a_task_end_without_random_moves():
    reference, row = rhltl_agents.compare(["random"], episodes=4, max_visits=1).rows
    assert reference.accepting_visits.mean == row.accepting_visits.mean == row.successes.mean == 1
    assert row.ratio is not None


SWEEP = """version = 2
tasks = ["case-study"]
slips = [0.02]
agents = ["random"]
shields = ["budget", "safety", "off"]
mean_gaps = [40, 60]
round_risks = [0.1]
"""


def test_each_limit_of_a_sweep_goes_with_the_shields_that_keep_it(tmp_path):
    (path := tmp_path / "sweep.toml").write_text(SWEEP)
    expected = [("budget", 40, 0.1), ("budget", 60, 0.1), ("safety", None, 0.1), ("off", None, None)]
    cells = read_sweep_file(path)
    assert [(cell.shield, cell.mean_gap, cell.round_risk) for cell in cells] == expected * 2
    assert [cell.agent for cell in cells] == ["greedy"] * 4 + ["random"] * 4
    changed = read_sweep_file(path, shield="budget", mean_gap=45, risk="least", slip=0.01, max_visits=3)
    assert {(cell.task_name, *cell.conditions) for cell in changed} == {
        ("case-study slip=0.01", "budget", 4, None, 45, "least", None, 3)
    }


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"budget", ', "", "line 6.*mean_gaps needs"),
        ("mean_gaps", "max_gaps", 'line 6.*max_gaps needs "deadline"'),
        ("[0.1]", "[1.5]", "line 7.*probability"),
        ("[0.02]", '["a lot"]', "line 3.*slip"),
        ('"random"', '"open-loop"', "line 4.*moves are random"),
        ('"budget", ', '"budget", "energy", ', "line 5.*deterministic"),
    ],
)
def test_a_sweep_that_would_lose_a_limit_is_refused(tmp_path, old, new, said):
    (path := tmp_path / "sweep.toml").write_text(SWEEP.replace(old, new))
    with pytest.raises(InputError, match=said):
        read_sweep_file(path)
