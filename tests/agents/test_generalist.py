import itertools
import re

import gymnasium as gym
import numpy as np
import pytest
import spot

import rhltl_agents
from rhltl_agents import Run, TaskFamily
from rhltl_agents.experiments.episodes import play
from rhltl_agents.generalist import weights
from rhltl_agents.generalist.batch import STEPS_PER_TASK, FamilyBatch
from rhltl_agents.generalist.formulas import SPLITS
from rhltl_agents.learning.policy import Policy
from rhltl_gym import InputError, Task, TransitionSystem, shield_env
from rhltl_gym.views.portable.layout import PARTS, SLOTS

ROWS = ["A....#.", ".#.....", "...@.X.", "......B"]
LEGEND = {"A": "a", "B": "b", "X": "x"}
TASK_FILE = 'version = 1\nneighbours = 4\nformula = "GF a"\nmap = "@...A\\n..#.."\nlegend = { A = "a" }\n'
BRIEFLY = {"steps": 512, "num_envs": 32, "rollout_steps": 8, "evaluations": 1, "evaluation_episodes": 2}


def small_task(rows=ROWS, **options):
    return Task(TransitionSystem.from_ascii(rows, LEGEND, **options), "GF(a & F b) & G !x", warn=False)


def graph_task():
    graph = TransitionSystem.from_moves({"a": [("b", 1.0)], "b": [("a", 1.0)]}, "a", {"b": ["base"]})
    return Task(graph, "GF base")


@pytest.mark.parametrize(
    ("moves", "keywords"),
    [
        ({}, {}),
        ({"neighbours": 4}, {"max_gap": 24, "move_cost": 0.2}),
        ({"stay": True}, {"shield": "budget"}),
        ({"neighbours": 4, "stay": True, "slip": 0.1}, {"round_risk": 0.3}),
    ],
)
def test_it_acts_as_its_network_does_in_numpy_on_either_observation(moves, keywords):
    keywords = keywords | {"task": small_task(**moves), "on_masked": "raise", "max_episode_steps": 25}
    envs = [gym.make("RHLTL-Grid-v0", observation=kind, **keywords) for kind in ("default", "portable")]
    agents = [rhltl_agents.make("generalist", env) for env in envs]
    slots = [SLOTS.index(name) for name in keywords["task"].system.grid.moves]
    for seed in range(2):
        points, is_over = [env.reset(seed=seed) for env in envs], False
        while not is_over:
            (action,) = {agent.act(*point) for agent, point in zip(agents, points, strict=True)}
            observation, info = points[1]
            scores = Policy(weights.shipped().policy, True).scores(observation)[slots]
            assert scores[action] == pytest.approx(scores[info["action_mask"] > 0].max(), abs=1e-4)
            steps = [env.step(action) for env in envs]
            points, is_over = [(step[0], step[4]) for step in steps], steps[0][2] or steps[0][3]


@pytest.mark.parametrize("keywords", [{"max_gap": 20}, {"shield": "budget", "mean_gap": 20}])
def test_the_shipped_weights_collect_nearly_what_a_search_does(keywords):
    """It fails if the observation changes its meaning and the weights aren't retrained."""
    env = gym.make("RHLTL-Grid-v0", task=small_task(neighbours=4), **keywords)
    agents = [rhltl_agents.make("generalist", env), rhltl_agents.make("lookahead", env, width=16)]
    own, searched = (sum(play(one, env, seed).measures["reward"] for seed in range(10)) for one in agents)
    assert own > 0.93 * searched
    assert weights.PATH.stat().st_size <= 1e6


@pytest.mark.parametrize("neighbours", [4, 8])
def test_on_a_transposed_map_it_scores_the_transposed_moves_the_same(neighbours):
    def first_scores(rows, rewards):
        task = small_task(rows, neighbours=neighbours)
        env = gym.make("RHLTL-Grid-v0", task=task, observation="portable", reward_function=rewards)
        return Policy(weights.shipped().policy, True).scores(env.reset(seed=0)[0])

    plain = first_scores(ROWS, lambda cell, time: (3 * cell[0] + 7 * cell[1]) % 23)
    columns = ["".join(column) for column in zip(*ROWS, strict=True)]
    turned = first_scores(columns, lambda cell, time: (3 * cell[1] + 7 * cell[0]) % 23)
    images = [SLOTS.index(name) for name in ("W", "SW", "S", "SE", "E", "NE", "N", "NW", "stay")]
    assert np.ptp(plain) > 1 and turned[images] == pytest.approx(plain, abs=1e-3)


def test_envs_that_it_cannot_serve_are_refused_with_the_reason(tmp_path):
    envs = {
        "needs a map": gym.make("RHLTL-Grid-v0", task=graph_task()),
        "visible_radius=25 on this map, not 40": gym.make("RHLTL-Grid-v0", visible_radius=40),
        "shows none": shield_env(gym.make("CliffWalking-v1"), "F goal & G !cliff"),
    }
    for reason, env in envs.items():
        with pytest.raises(InputError, match=reason):
            rhltl_agents.make("generalist", env)
    with pytest.raises(InputError, match="needs a map.*Leave init out"):
        rhltl_agents.train(tmp_path, graph_task(), init="generalist")


@pytest.mark.parametrize("name", [name for name in rhltl_agents.BASELINES if name != "generalist"])
def test_the_other_baselines_say_that_they_need_the_default_observation(name):
    with pytest.raises(InputError, match='Leave observation="portable" out'):
        rhltl_agents.make(name, gym.make("RHLTL-Grid-v0", observation="portable"))


def test_no_two_splits_share_a_formula_and_the_built_in_ones_are_held_out():
    """Not even with its labels renamed, or written in another way."""
    splits = {split: TaskFamily("mixed", split).formulas for split in SPLITS}
    splits["held-out"] += [
        "GF a & G(a -> X(!a U b)) & G(b -> X(!b U c))",
        "GF a & G(a -> X(!a U b)) & G(b -> X(!b U a)) & (!b U a)",
        "GF a & GF b & GF c & GF d",
    ]

    def same(one, other):
        labels, others = ("".join(sorted(set(re.findall("[a-e]", text)))) for text in (one, other))
        return len(labels) == len(others) and any(
            spot.are_equivalent(one, other.translate(str.maketrans(others, "".join(order))))
            for order in itertools.permutations(labels)
        )

    assert same("GF a & G(a -> F b) & G !c", "G(F c & F a & !b)")
    for first, second in itertools.combinations(splits.values(), 2):
        assert [pair for pair in itertools.product(first, second) if same(*pair)] == []


def test_a_family_is_seeded_and_varied():
    def summary(problem):
        return problem.task.to_dict(), problem.keywords

    problems = [TaskFamily().problem(number) for number in range(16)]
    assert summary(TaskFamily().problem(5)) == summary(problems[5])
    for other in (TaskFamily(seed=1), TaskFamily(split="tuning")):
        assert other.problem(5).task.system.states != problems[5].task.system.states
    assert {problem.task.system.num_actions for problem in problems} == {4, 5, 8, 9}
    assert {"energy", "budget"} <= {problem.make_env().unwrapped.shield_mode for problem in problems}
    with pytest.raises(InputError, match="patrols"):
        TaskFamily("patrol")


def test_a_family_batch_plays_each_task_as_its_own_env_does_and_then_moves_on():
    first, second = (TaskFamily("patrols").problem(0)._replace(task=small_task(neighbours=n)) for n in (4, 8))
    first, second = (one._replace(keywords={"max_episode_steps": 10**6}) for one in (first, second))
    batch, env = FamilyBatch(iter([first, second]), 2), first.make_env(observation="portable")
    observations, infos = batch.reset(seed=7)
    env.reset(seed=8)
    layout, generator = env.unwrapped.layout, np.random.default_rng(0)
    for step in range(STEPS_PER_TASK):
        slots = (generator.random((2, len(SLOTS))) * infos["action_mask"]).argmax(axis=1)
        observations, rewards, _, truncated, infos = batch.step(slots)
        observation, reward, *_ = env.step(list(first.task.system.grid.moves).index(SLOTS[slots[1]]))
        assert (observations[1] == observation).all() and rewards[1] == reward / layout.reward_unit
        assert truncated.all() == (step == STEPS_PER_TASK - 1)
    assert not observations[:, PARTS["diagonals"]].any()
    assert batch.reset(options={"reset_mask": truncated})[0][:, PARTS["diagonals"]].all()


def test_a_run_on_a_family_resumes_and_acts_on_any_map(rhltl):
    settings = [f"--set={name}={value}" for name, value in BRIEFLY.items()]
    assert rhltl("train", "--family", "patrols", "--out", "many", *settings).code == 0
    assert rhltl("train", "--out", "many", "--resume", "--steps", 768).code == 0
    assert Run.open("many").read_checkpoint().progress.steps == 768
    results = rhltl_agents.compare(["many"], "delivery", episodes=2, max_gap=40)
    (row,) = (row for row in results.rows if row.agent == "many")
    assert row.longest_gap <= 40 and row.violations == row.interventions == 0
    for flags in (["--task", "delivery"], ["--max-gap", 30], ["--algorithm", "dqn"]):
        printed = rhltl("train", "--family", "mixed", *flags)
        assert printed.code != 0 and "Leave" in printed.err


def test_fine_tuning_starts_from_the_generalist(rhltl, tmp_path):
    (tmp_path / "own.toml").write_text(TASK_FILE)
    settings = [f"--set={name}={value}" for name, value in (BRIEFLY | {"learning_rate": 1e-5}).items()]
    assert rhltl("train", "--init", "generalist", "--task", "own.toml", "--out", "own", *settings).code == 0
    run, shipped = Run.open("own"), weights.shipped()
    checkpoint = run.read_checkpoint()
    tuned = checkpoint.policy.layers + checkpoint.critic
    for after, before in zip(
        tuned, weights.for_moves(shipped.policy, [0, 2, 4, 6]) + shipped.critic, strict=True
    ):
        assert 0 < np.abs(after[0] - before[0]).max() < 1e-3
    env = run.make_env()
    assert play(rhltl_agents.load("own", env), env, 0).measures["interventions"] == 0
    with pytest.raises(InputError, match="number of actions"):
        rhltl_agents.load("own", gym.make("RHLTL-Grid-v0"), strict=False)
    assert "leave hidden out" in rhltl("train", "--init", "generalist", "--set", "hidden=[8]").err
