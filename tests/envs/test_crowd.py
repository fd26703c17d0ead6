"""The envs among movers."""

import io
import json
import runpy
from pathlib import Path

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import soak_crowd
from rhltl_gym import InputError, Shield, Task, TransitionSystem, load_task
from rhltl_gym.envs.crowd.sight import in_sight
from rhltl_gym.planning import Situation
from rhltl_gym.shield.movers import memo
from rollouts import CROWD, assert_native_equals_sync, rollout


def on_map(text, formula="GF a", **options):
    return Task(TransitionSystem.from_ascii(text, {"A": "a"}, **options), formula)


def ring():
    """One way round, with a move that may overshoot."""
    moves = {
        n: [({(n + 1) % 12, (n + 2) % 12} if n == 3 else (n + 1) % 12, 1.0), (n, 1.0)] for n in range(12)
    }
    return Task(TransitionSystem.from_moves(moves, 0, {8: "a"}), "GF a")


def places(env, steps, action):
    states = env.unwrapped.task.system.states
    infos = [env.reset(seed=0)[1], *(env.step(action)[4] for _ in range(steps))]
    return [states[info["movers"][0]] for info in infos]


def test_the_monitor_finds_no_fault_in_any_world_of_the_soak():
    for number, task in enumerate(soak_crowd.cases().values()):
        assert not soak_crowd.soak(task, soak_crowd.POLICIES[number % 3], 2000).faults
    monitor = soak_crowd.soak(load_task("crowd"), "random", 1000, closings=True)
    assert not monitor.faults and monitor.visits > 5 and monitor.longest_gap > monitor.longest_net_gap == 42


@pytest.mark.parametrize(
    ("fault", "before", "after"),
    [
        ("collisions", {"movers": 80}, {"movers": 80}),
        ("steps that a mover could have contested", {"movers": 70}, {"movers": 70}),
        ("blocked states entered", {"blocked": np.arange(100) == 80}, {}),
        ("empty masks", {}, {"action_mask": np.zeros(9)}),
        ("masked moves made", {"action_mask": np.arange(9) == 8}, {}),
        ("setbacks with no cause", {}, {"setback": 1}),
        ("wrong infos", {}, {"state": 81}),
        ("wrong infos", {}, {"accepting": True}),
        ("movers who jumped", {}, {"movers": 7}),
        ("movers who stepped onto the agent", {"movers": 70}, {"movers": 80}),
        (None, {}, {}),
    ],
)
def test_the_monitor_catches_each_fault_in_a_step(fault, before, after):
    def infos(changes):
        usual = {
            "movers": 9,
            "action_mask": np.ones(9),
            "setback": 0,
            "accepting": False,
            "executed_action": 0,
        }
        return {
            key: np.array([[each] if key == "movers" else each]) for key, each in (usual | changes).items()
        }

    monitor = soak_crowd.Monitor(load_task("crowd"), 3, 42)
    monitor.restart(infos({"state": 90} | before))
    monitor.step(infos({"state": 80} | after))
    assert fault in monitor.faults if fault else not monitor.faults


def test_the_monitor_catches_the_weaker_shields():
    task = load_task("crowd")
    assert set(soak_crowd.soak(task, "stalling", 1000, shield="safety").faults) == {"late visits"}
    assert "violations" in soak_crowd.soak(task, "random", 5000, shield="off").faults


def test_a_random_policys_mean_gap_is_at_most_60():
    monitor = soak_crowd.soak(load_task("crowd"), "random", 30_000)
    assert 42 < 30_000 / monitor.visits <= 60


@pytest.mark.parametrize(
    "keywords",
    [
        {"movers": ["chase", "walk", [(0, 0), (4, 4)]], "patience": 1},
        {"task": ring(), "movers": "chase,walk"},
        {"movers": 0},
        {"movers": 40, "max_visits": 1, "reward_function": lambda cell, time: time},
    ],
)
def test_the_native_batch_equals_sync_with_any_movers(keywords):
    assert_native_equals_sync(CROWD, AutoresetMode.SAME_STEP, 2, **keywords)


@pytest.mark.parametrize("entries", [1, 64])
@pytest.mark.parametrize("keywords", [{"movers": 5}, {"task": ring(), "movers": 2}])
def test_remembered_ranks_are_the_ranks_that_a_repair_gives(monkeypatch, entries, keywords):
    def batch(most_entries):
        monkeypatch.setattr(memo, "_MOST_ENTRIES", most_entries)
        envs = gym.make_vec(CROWD, 32, patience=1, **keywords)
        envs.reset(seed=0)
        return envs

    with_memo, without, repaired = batch(entries), batch(0), 0
    ours, plain = with_memo._simulator.trackers, without._simulator.trackers
    for actions in np.random.default_rng(0).integers(with_memo.single_action_space.n, size=(300, 32)):
        assert np.array_equal(with_memo.step(actions)[0], without.step(actions)[0])
        assert np.array_equal(ours.ranks, plain.ranks)
        repaired += plain.standing["has_own_ranks"].sum()
    assert repaired > 100 and with_memo._simulator._shares[0][0].is_open.any()


@pytest.mark.parametrize("keywords", [{"movers": 8}, {"task": "delivery"}, {"task": ring(), "movers": 2}])
def test_those_in_sight_are_shown_and_are_enough_to_work_out_the_mask(keywords):
    env = gym.make(CROWD, patience=2, max_episode_steps=-1, **keywords)
    inner, (observation, info) = env.unwrapped, env.reset(seed=1)
    system, here, unseen = inner.task.system, Situation(env), 0
    for _ in range(200):
        here = here.following(info)
        assert here.actions == np.flatnonzero(info["action_mask"]).tolist()
        slots = observation[inner.layout.parts["movers"]].reshape(-1, 3)
        assert slots[:, 0].tolist() == sorted(slots[:, 0], reverse=True)
        seen = in_sight(inner.tables, info["state"], info["movers"])
        if system.grid:
            cells = np.rint(slots[slots[:, 0] > 0, 1:] * 2 * inner.horizon) + system.states[info["state"]]
            assert sorted(map(tuple, cells)) == sorted(system.states[mover] for mover in seen)
        else:
            steps = [nx.shortest_path_length(system.to_networkx(), mover, info["state"]) for mover in seen]
            assert (1 / slots[:, 0]).tolist() == pytest.approx(sorted(min(each, 9) for each in steps))
        unseen += len(info["movers"]) - len(seen)
        observation, _, _, _, info = env.step(here.actions[-1 - info["state"] % len(here.actions)])
    assert (unseen > 0) == bool(system.grid)


def test_movers_begin_by_the_seed_and_where_they_hinder_no_first_move():
    envs, alone = gym.make_vec(CROWD, 50, movers=6), gym.make(CROWD, movers=0).reset(seed=0)[1]
    infos = envs.reset(seed=0)[1]
    assert (infos["action_mask"] == alone["action_mask"]).all()
    assert len(np.unique(infos["movers"], axis=0)) == 50
    assert (gym.make(CROWD, movers=6, shield="off").reset(seed=7)[1]["movers"] == infos["movers"][7]).all()


def test_a_chaser_comes_round_a_wall_and_a_route_turns_back_at_the_agent():
    task = on_map("@....\n####.\nA....", neighbours=4)
    chased = places(gym.make(CROWD, task=task, movers="chase", shield="safety"), 10, 4)
    way = [(2, 0), (2, 1), (2, 2), (2, 3), (2, 4), (1, 4), (0, 4), (0, 3), (0, 2), (0, 1)]
    assert chased == (way[way.index(chased[0]) :] + [(0, 1)] * 11)[:11]
    env = gym.make(CROWD, task=on_map("@...A"), movers=[[(0, 3), (0, 0)]], shield="safety")
    assert [column for _, column in places(env, 8, 8)] == [3, 2, 1, 1, 2, 3, 2, 1, 1]


def test_with_the_shield_off_a_collision_is_a_violation_and_with_it_on_the_agent_waits():
    keywords = {"task": on_map("@.A"), "movers": [[(0, 2)]], "render_mode": "ansi"}
    bare, shielded = gym.make(CROWD, shield="off", **keywords), gym.make(CROWD, **keywords)
    assert bare.observation_space == shielded.observation_space
    bare.reset(seed=0), shielded.reset(seed=0)
    assert not bare.step(2)[4]["collision"]
    _, _, terminated, _, info = bare.step(2)
    assert terminated and info["collision"] and info["violated"] and not info["accepting"]
    assert "collision" in bare.render() and not bare.reset()[1]["collision"]
    info = rollout(shielded, 20)[-1][4]
    assert (info["state"], info["waiting"], info["obstacle"], info["collision"]) == (0, True, 2, False)
    assert "waiting" in shielded.render() and "&A" in shielded.render()


def test_a_mover_is_in_the_picture_only_while_it_is_in_sight():
    for cell, is_drawn in (((0, 8), True), ((0, 9), False)):
        env = gym.make(CROWD, task=on_map("@A........"), movers=[[cell]], render_mode="rgb_array")
        env.reset(seed=0)
        frame = env.render()
        above_legend = frame[: len(frame) * 4 // 5]
        assert (above_legend == (148, 0, 211)).all(axis=2).any() == is_drawn


def test_text_in_place_of_a_window_fits_an_ascii_console(monkeypatch):
    task = Task(TransitionSystem.from_ascii("@.é", {"é": "a"}), "GF a")
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with gym.make("RHLTL-Grid-v0", task=task, render_mode="human") as env:
        env.reset(seed=0)
    console.seek(0)
    assert "\\xe9" in console.read()


def test_movers_travel_with_a_task_file_and_a_stored_task(tmp_path):
    (path := tmp_path / "task.toml").write_text(
        'formula = "GF a"\nmap = "@....A"\nmovers = ["chase", [[0, 2], [0, 4]]]\n[legend]\nA = "a"\n'
    )
    task = load_task(path)
    stored = json.loads(json.dumps(task.to_dict()))
    assert stored["version"] == 3 and Task.from_dict(stored).settings == task.settings
    assert task.system.grid.stay and Shield(task).tables.options.blockable
    assert len(gym.make(CROWD, task=path).reset()[1]["movers"]) == 2
    assert len(gym.make(CROWD, task="delivery").reset()[1]["movers"]) == 3
    path.write_text("stay = false\n" + path.read_text())
    with pytest.raises(InputError, match="needs a way to wait"):
        gym.make(CROWD, task=path)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"shield": "energy"}, "can't keep clear of them"),
        ({"shield": "budget"}, "can't keep clear of them"),
        ({"mean_gap": 50, "shield": "budget"}, "can't keep clear of them"),
        ({"observation": "portable"}, "Use the default observation"),
        *(({"movers": bad}, "movers must be") for bad in (-1, 2.5, True, "run", [[]], [{}], 10**9)),
        ({"movers": [(2, 3)]}, "2, which is not a state. A route is a list"),
        ({"task": on_map("@A#.."), "movers": [[(0, 1), (0, 3)]]}, r"no way from \(0, 1\) to \(0, 3\)"),
        ({"task": on_map("@A"), "movers": [[(0, 0)]]}, "nowhere to begin"),
    ],
)
def test_what_cant_work_among_movers_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        gym.make(CROWD, **keywords)


def test_the_example_on_a_ros_map_does_its_rounds(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "among_people.py"))
    assert capsys.readouterr().out.count("a round took") > 4
