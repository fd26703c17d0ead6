import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import InputError, Shield, Task, TransitionSystem, load_task
from rhltl_gym.views.portable.layout import PARTS, SLOTS, VIEW

CASES = [
    {"task": "case-study"},
    {"task": "delivery", "max_gap": 30, "horizon": 2, "move_cost": 0.3},
    {"task": "delivery", "shield": "budget"},
    {"task": "slippery"},
    {"task": "slippery", "shield": "off"},
    {"task": "case-study", "shield": "off"},
    {"task": "case-study", "reward_function": lambda cell, time: 40.0 * ((cell[0] + time) % 3 - 1)},
]


def make(**keywords):
    return gym.make("RHLTL-Grid-v0", **{"observation": "portable"} | keywords)


def play(env, steps=60):
    generator = np.random.default_rng(0)
    observation, info = env.reset(seed=3)
    for _ in range(steps):
        yield observation, info
        observation, _, over, _, info = env.step(generator.choice(np.flatnonzero(info["action_mask"])))
        if over:
            yield observation, info
            return


@pytest.mark.parametrize("keywords", CASES)
def test_only_the_observation_differs_from_the_default_env(keywords):
    env, default = make(**keywords), make(**keywords, observation="default")
    layout = env.unwrapped.layout
    assert env.observation_space == make().observation_space
    for (observation, info), (plain, plain_info) in zip(play(env), play(default), strict=True):
        np.testing.assert_equal(info, plain_info)
        assert observation in env.observation_space
        mask = observation[PARTS["mask"]]
        assert mask[layout.slots].tolist() == info["action_mask"].tolist()
        assert mask.sum() == info["action_mask"].sum()
        seen = default.unwrapped.layout.visible_rewards(plain, info["state"])[1]
        assert layout.visible_rewards(observation, info["state"])[1] == pytest.approx(seen.clip(-25, 25))


@pytest.mark.parametrize("keywords", [CASES[1], CASES[3]])
def test_the_batch_gives_what_single_envs_do(keywords):
    keywords = keywords | {"observation": "portable", "max_episode_steps": 12}
    native = gym.make_vec("RHLTL-Grid-v0", 3, num_threads=2, **keywords)
    plain = gym.make_vec("RHLTL-Grid-v0", 3, vectorization_mode="sync", **keywords)
    np.testing.assert_array_equal(native.reset(seed=1)[0], plain.reset(seed=1)[0])
    native = pickle.loads(pickle.dumps(native))
    for actions in np.random.default_rng(0).integers(4, size=(30, 3)):
        np.testing.assert_array_equal(native.step(actions)[0], plain.step(actions)[0])


@pytest.mark.parametrize("shield", ["energy", "budget"])
def test_it_is_the_same_on_a_larger_map_with_another_automaton_and_other_units(shield):
    rows = ["A....#.", ".#.....", "...@.X.", "......B"]
    padded = (
        ["#" * 30] * 11
        + [("#" * 20 + row).ljust(30, "#") for row in rows]
        + ["#" * 30] * 2
        + ["C" + "." * 29]
    )
    legend = {"A": "a", "B": "b", "X": "x", "C": "c"}
    small = Task(TransitionSystem.from_ascii(rows, legend), "GF(a & F b) & G !x", warn=False)
    system = TransitionSystem.from_ascii(padded, legend, cell_size=0.25)
    large = Task(system, "GF(a & F b) & G !x & G(c -> X X !c)", warn=False)
    assert large.automaton.num_states > small.automaton.num_states

    def rewards(top, left):
        return lambda cell, time: (3 * (cell[0] - top) + 7 * (cell[1] - left) + time) % 11

    first = make(task=small, shield=shield, reward_function=rewards(0, 0))
    second = make(task=large, shield=shield, reward_function=rewards(11, 20))
    for (one, _), (other, _) in zip(play(first), play(second), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)


@pytest.mark.parametrize(("neighbours", "stay"), [(4, False), (4, True), (8, False), (8, True)])
def test_gains_are_those_of_the_best_three_safe_moves(neighbours, stay):
    """Nothing grows back here, and every cell starts with 25 and loses 1 a step, seen or not."""
    rows = ["A....#.", ".#..X..", "...@.X.", ".X....."]
    system = TransitionSystem.from_ascii(rows, {"A": "a", "X": "x"}, neighbours=neighbours, stay=stay)
    task, moves = Task(system, "GF a & G !x"), system.grid.moves
    env = make(task=task, shield="safety", reward_range=(25, 25), spawn_probability=0)
    safe, seen, emptied = {cell for cell in system.states if rows[cell[0]][cell[1]] != "X"}, set(), set()
    for time, (observation, info) in enumerate(play(env, 12)):
        here = system.states[info["state"]]
        seen |= {(here[0] + down, here[1] + right) for down, right in VIEW}
        emptied.add(here)
        best = {}
        for names in itertools.product(moves, repeat=3):
            path = list(map(tuple, (here + np.cumsum([moves[name] for name in names], axis=0)).tolist()))
            if safe.issuperset(path):
                gain = sum(
                    0.9**depth * (1 - (time + depth) / 25) * (1 if cell in seen else 1.3)
                    for depth, cell in enumerate(path)
                    if cell not in emptied.union(path[:depth])
                )
                best[names[0]] = max(best.get(names[0], 0), gain)
        shortfalls = {name: max(best.values()) - gain for name, gain in best.items()}
        expected = [
            max(1.1 - (shortfalls[name] / 2 + 0.01) ** 0.5, 0) if name in best else 0 for name in SLOTS
        ]
        assert observation[PARTS["gain_free"]] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("neighbours", [4, 8])
def test_at_horizon_1_the_cells_in_reach_are_those_that_the_shield_lets_three_moves_enter(neighbours):
    rows = ["A....#..", ".#......", "...@.#..", "........", ".......B"]
    system = TransitionSystem.from_ascii(rows, {"A": "a", "B": "b"}, neighbours=neighbours)
    task = Task(system, "GF a & GF b")
    env, shield = make(task=task, horizon=1), Shield(task, horizon=1)

    def entered(shield, moves):
        for action in np.flatnonzero(shield.action_masks()) if moves else ():
            after = copy.copy(shield)
            after.step(action)
            yield system.states[after.state]
            yield from entered(after, moves - 1)

    shield.reset()
    for observation, info in play(env, 30):
        if info["executed_action"] >= 0:
            shield.step(info["executed_action"])
        row, column = system.states[info["state"]]
        cells = set(entered(shield, 3))
        expected = [(row + down, column + right) in cells for down, right in VIEW]
        assert (observation[PARTS["reach"]] > 0).tolist() == expected


def test_a_graph_and_another_view_are_refused():
    graph = TransitionSystem.from_moves({"a": [("b", 1.0)], "b": [("a", 1.0)]}, "a", {"b": ["base"]})
    with pytest.raises(InputError, match="needs a map"):
        make(task=Task(graph, "GF base"))
    for radius in (20, 30):
        with pytest.raises(InputError, match=f"visible_radius=25 on this map, not {radius}"):
            make(task=load_task("case-study"), visible_radius=radius)
    with pytest.raises(InputError, match="portable"):
        make(observation="portible")
