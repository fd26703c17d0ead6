"""Agents and commands among movers, and under the deadline shield."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rhltl_agents
from rhltl_agents.experiments.episodes import play
from rhltl_agents.play import view
from rhltl_agents.play.controls import Controls
from rhltl_agents.play.game import new_game
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_gym import InputError, Shield, Task, TransitionSystem
from rollouts import CROWD


def test_an_episodes_setbacks_are_those_of_its_infos():
    env, infos = gym.make(CROWD, movers=6, max_episode_steps=400), []
    measures = play(rhltl_agents.make("random", env), env, 0, lambda _, info: infos.append(info)).measures
    ends = sorted({0, 400, *(step for step, info in enumerate(infos) if info["accepting"])})
    setbacks = [infos[end]["setback"] for end in ends[1:]]
    assert measures["setback"] == sum(setbacks) > 0 and measures["collisions"] == 0
    assert measures["longest_gap"] > 42 == measures["longest_net_gap"] == max(np.diff(ends) - setbacks)


def test_a_comparison_has_the_baselines_that_can_act_and_shows_setbacks(rhltl):
    printed = rhltl("compare", "--task", "crowd", "--movers", 4, "--episodes", 2, "--out", "results")
    assert printed.code == 0 and "crowd movers=4" in printed.out and "A net gap is" in printed.out
    lines = list(csv.DictReader(Path("results/summary.csv").read_text().splitlines()))
    assert [line["agent"] for line in lines] == ["greedy", "lookahead", "shortest-route", "random"]
    for line in lines:
        assert float(line["longest_net_gap"]) <= int(line["gap_bound"]) == 42
        assert float(line["collisions"]) == int(line["interventions"]) == 0
    assert "movers        chase,walk" in rhltl("check", "delivery", "--movers", "chase,walk").out


def test_training_counts_collisions_and_goes_on_counting_when_it_is_resumed(tmp_path):
    settings = {"num_envs": 16, "batch_size": 512, "evaluations": 1, "evaluation_episodes": 2}
    run = rhltl_agents.train(tmp_path, "crowd", movers=30, shield="off", steps=1024, **settings)
    first = run.read_checkpoint().progress
    later = rhltl_agents.resume(tmp_path, steps=1536).read_checkpoint().progress
    assert 0 < first.collisions < later.collisions < later.violations
    with pytest.raises(InputError, match="another task: see its movers"):
        rhltl_agents.compare([tmp_path], "crowd")


def test_movers_are_an_axis_of_a_sweep(tmp_path):
    (path := tmp_path / "sweep.toml").write_text(
        'tasks = "crowd"\nagents = "random"\nmovers = [0, 3, "chase"]'
    )
    cells = read_sweep_file(path)
    assert [cell.task_name for cell in cells[::2]] == ["crowd movers=0", "crowd", "crowd movers=chase"]
    assert {cell.agent for cell in cells} == {"greedy", "random"}
    path.write_text('tasks = "crowd"\nagents = "open-loop"')
    with pytest.raises(InputError, match="can't keep clear of movers"):
        read_sweep_file(path)


def screen_of(game):
    return " ".join(piece.text for piece in view.pieces(Controls(game), "title", 100, 30))


def test_play_draws_a_mover_and_says_why_and_for_what_it_waits():
    task = Task(TransitionSystem.from_ascii("@.A", {"A": "a"}), "GF a").with_movers([[(0, 2)]])
    game = new_game(Shield(task))
    game.move(2)
    assert "the mover at (0, 2) could get in the way" in game.news and " & " in screen_of(game)
    for _ in range(15):
        game.fall_back()
    assert game.news == "Waiting for (0, 2) to clear." and "setback this round" in screen_of(game)
    game = new_game(Shield(task, mode="off"))
    game.move(2), game.move(2)
    assert "Collision" in game.news and "violations 1" in game.summary() and not any(game.moves.values())


def test_play_takes_a_move_that_leads_to_a_set():
    system = TransitionSystem.from_moves({0: [({1, 2}, 1.0)], 1: [(0, 1.0)], 2: [(0, 1.0)]}, 0, {0: "a"})
    game, met = new_game(Shield(Task(system, "GF a")), seed=0), set()
    assert "1 or 2" in screen_of(game)
    for _ in range(20):
        game.fall_back()
        met.add(game.shield.state)
        assert "slipped" not in game.news
    assert met == {0, 1, 2} and game.visits == 10
