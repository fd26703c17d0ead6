"""`shield_env` on envs with real states, judged by the envs' own states and endings."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import MountainCarEnv
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from check_worlds import count_misses
from rhltl_gym import (
    AutomatonInObservation,
    CoarseCellsError,
    Dynamics,
    GapTooSmallError,
    InputError,
    MaskInObservation,
    ModelMismatchError,
    TaskReward,
    dynamics_of,
    shield_env,
)

pytestmark = pytest.mark.gymnasium


class Cart(gym.Env):
    """On a rail from 0 to 10, with noise at its extremes. With `stops`, it terminates past 8."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, is_box=False, stops=False, starts=(3, 5)):
        self.action_space = gym.spaces.Box(-1, 1, (1,)) if is_box else gym.spaces.Discrete(3)
        self.is_box, self.stops, self.starts = is_box, stops, starts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(*self.starts)
        return np.array([self.place]), {}

    def step(self, action):
        self.given = action
        self.place += float(action[0] if self.is_box else action - 1) + self.np_random.choice([-0.1, 0.1])
        return np.array([self.place]), 0.0, bool(self.stops and self.place > 8), False, {}


def place_of(env):
    return [env.place]


def rail(**changes):
    labels = {"dock": lambda x: x[0] > 8, "pit": lambda x: x[0] < 1, "ramp": lambda x: abs(x[0] - 7) < 1}
    return Dynamics(lambda x, u: x + u, [0], [10], 50, [-1, 0, 1], noise=0.1, labels=labels, **changes)


def cart(formula="GF dock & G !pit", env=None, **keywords):
    return shield_env(env or Cart(), formula, **{"dynamics": rail(), "state_of": place_of} | keywords)


def episode(env, seed, policy=None, most=1000):
    """The observations and the last step."""
    env.action_space.seed(seed)
    seen = [env.reset(seed=seed)[0]]
    for _ in range(most):
        observation, _, terminated, truncated, info = env.step(
            policy() if policy else env.action_space.sample()
        )
        seen.append(observation)
        if terminated or truncated:
            break
    return np.array(seen), terminated, info


@pytest.mark.parametrize(
    ("name", "keywords", "changes"),
    [
        ("MountainCar-v0", {"goal_velocity": 0.01}, {"force": 0.002, "gravity": 0.003}),
        ("MountainCarContinuous-v0", {}, {}),
        ("MountainCarContinuous-v0", {"goal_velocity": 0.02}, {"min_position": -1.1, "power": 0.002}),
        ("Pendulum-v1", {"g": 3.7}, {"max_torque": 1.3, "m": 0.8, "l": 1.1, "dt": 0.1}),
    ],
)
def test_real_steps_land_inside_the_models_box(name, keywords, changes):
    env = gym.make(name, **keywords)
    vars(env.unwrapped).update(changes)
    assert count_misses(env, 3000) == (0, 0, 0)


@pytest.mark.parametrize(
    ("name", "limit", "idle"), [("MountainCar-v0", 200, 1), ("MountainCarContinuous-v0", 999, [0.0])]
)
def test_any_policy_reaches_the_flag_within_the_time_limit(name, limit, idle):
    env = shield_env(gym.make(name), "F goal")
    assert env.gap_bound == limit + 1
    for seed, policy in enumerate([None, None, lambda: idle]):
        seen, terminated, info = episode(env, seed, policy)
        assert terminated and info["accepting"] and seen[-1, 0] >= np.float32(env.unwrapped.goal_position)
    env.reset(seed=0, options={"low": 0.55, "high": 0.56})  # at the flag, but it has not terminated
    assert not env.step(idle)[4]["violated"]


def test_the_pendulum_is_upright_in_time_and_stays_so():
    env = shield_env(gym.make("Pendulum-v1"), "FG upright", max_gap=100)
    for seed, policy in enumerate([None, None, lambda: [0.0], lambda: np.float32([2])]):
        seen, terminated, _ = episode(env, seed, policy)
        assert (
            len(seen) == 201 and not terminated and abs(np.arctan2(seen[100:, 1], seen[100:, 0])).max() <= 0.2
        )


def test_a_known_world_takes_other_cells_and_more_labels():
    labels = {"wall": lambda x: x[0] < -1.1}
    env = shield_env(
        gym.make("MountainCarContinuous-v0"), "F goal & G !wall", cells=[300, 200], labels=labels
    )
    seen, terminated, _ = episode(env, 0, lambda: [-1.0])
    assert terminated and seen[:, 0].min() >= -1.1 and env.shield.dynamics.cells == (300, 200)


def test_the_errors_of_a_known_world(monkeypatch):
    monkeypatch.setattr("rhltl_gym.shield.cells.real_runs._WIDEST", 900)
    with pytest.raises(CoarseCellsError, match=r"Use cells=\[\d+, \d+\], which was tried"):
        shield_env(gym.make("MountainCar-v0"), "F goal", cells=32).reset(seed=0)
    with pytest.raises(InputError, match="Did you mean 'upright'"):
        shield_env(gym.make("Pendulum-v1"), "FG uprite")
    env = shield_env(gym.make("Pendulum-v1", disable_env_checker=True), "true", cells=16)
    with pytest.raises(InputError, match="outside the box: speed is"):
        env.reset(seed=0, options={"y_init": 99})
    env.reset(seed=0)
    env.unwrapped.g = 9.81
    with pytest.raises(ModelMismatchError, match="the env has angle"):
        env.step([0.0])
    with pytest.raises(InputError, match="a step of its own"):
        dynamics_of(type("Windy", (MountainCarEnv,), {"step": lambda self, action: None})())
    rescaled = gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    with pytest.raises(InputError, match=r"RescaleAction\(shield_env"):
        shield_env(rescaled, "FG upright", trust=["RescaleAction"])


def test_an_allowed_box_action_passes_unchanged_and_the_info_has_what_was_done():
    env, rng, replaced = cart(env=Cart(is_box=True)), np.random.default_rng(0), 0
    env.reset(seed=0)
    for _ in range(300):
        action = rng.uniform(-1.2, 0.8, 1)
        is_allowed = env.why(action) is None
        (place,), *_, info = env.step(action)
        assert info["executed_action"] is env.unwrapped.given and 1 <= place <= 10
        assert (env.unwrapped.given is action) == is_allowed != info["intervened"]
        replaced += not is_allowed and env.unwrapped.given in env.action_space
    assert 30 < replaced < 270


@pytest.mark.parametrize(("stops", "ends", "gap"), [(True, "dock", 13), (True, (), 12), (False, (), 12)])
def test_a_task_that_ends_is_done_within_the_time_limit(stops, ends, gap):
    env = cart(
        "F dock & G !pit",
        gym.wrappers.TimeLimit(Cart(stops=stops), 12),
        dynamics=rail(ends=ends),
        max_visits=1,
    )
    assert env.gap_bound == gap
    for seed in range(10):
        seen, terminated, info = episode(env, seed, lambda: 0)
        assert terminated and info["accepting"] and seen.max() > 8 and seen.min() >= 1
    with pytest.raises(GapTooSmallError, match="cut short after 2"):
        cart("F dock", gym.wrappers.TimeLimit(Cart(), 2)).reset(seed=0)


def test_a_task_that_repeats_keeps_its_own_deadline():
    env = cart(env=gym.wrappers.TimeLimit(Cart(), 500))
    assert env.gap_bound == 2 * env.tables.least_gap < 30 and env.longest_wait("dock") is None


def test_no_episode_is_a_success_while_something_is_owed():
    env = cart("F ramp & G(ramp -> F[0:4] dock)", max_visits=1)
    for seed in range(30):
        seen, terminated, info = episode(env, seed)
        on_ramp, docked = np.flatnonzero(abs(seen - 7) < 1), np.flatnonzero(seen > 8)
        assert terminated and info["accepting"] and on_ramp.max() < docked.max()


def test_an_env_that_ends_unannounced_is_judged_by_where_it_stays():
    _, terminated, info = episode(cart("GF dock & GF !dock", Cart(stops=True)), 0)
    assert terminated and info["violated"] and not info["accepting"]
    with pytest.raises(ModelMismatchError, match="goes on .* but the model ends there, at dock"):
        episode(cart("F dock", dynamics=rail(ends="dock")), 0)


def test_a_start_that_is_lost_may_be_drawn_again_and_a_push_recovered_from():
    env = cart(env=Cart(starts=(0, 2)), on_infeasible="redraw", on_mismatch="recover")
    assert min(env.reset(seed=seed)[0][0] for seed in range(10)) >= 1 and env.redraws > 0
    env.unwrapped.place += 3
    assert [env.step(2)[4]["mismatch"] for _ in range(2)] == [True, False]


@pytest.mark.parametrize("mode", ["deadline", "off"])
def test_the_other_wrappers_go_around_it(mode):
    env = MaskInObservation(AutomatonInObservation(TaskReward(cart("GF dock", shield=mode), shaping=0.1)))
    observation, _ = env.reset(seed=0)
    rewards = []
    for _ in range(12):
        observation, reward, *_, info = env.step(2 if env.unwrapped.place < 8.5 else 0)
        assert observation in env.observation_space and (reward > 0.5) == info["accepting"]
        rewards.append(reward)
    assert max(rewards) > 0.5
    with pytest.raises(InputError, match="Discrete"):
        MaskInObservation(cart(env=Cart(is_box=True)))


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("narrow", [np.float16([-0.921]), [np.float16(0.337)], np.int8([1])])
def test_an_action_of_a_narrow_type_reaches_the_env_with_its_value_and_the_spaces_type(narrow):
    env, bare = shield_env(gym.make("Pendulum-v1"), "G true", cells=8), gym.make("Pendulum-v1")
    env.reset(seed=0), bare.reset(seed=0)
    for _ in range(20):
        observation, *_, info = env.step(narrow)
        assert not info["intervened"] and (observation == bare.step(np.float32(narrow))[0]).all()


@pytest.mark.filterwarnings("ignore:unchecked-labels")
def test_it_copies_pickles_batches_and_is_made_again_from_its_spec():
    env = cart(env=Cart(is_box=True))
    episode(env, 0, most=3)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len({str([each.step(np.float32([-1])) for _ in range(30)]) for each in twins}) == 1

    def slow(env):
        return shield_env(env, "G !fast", cells=128, labels={"fast": lambda x: abs(x[1]) > 7.9})

    env = slow(gym.make("Pendulum-v1"))
    check_env(env, skip_render_check=True)
    again = gym.make(EnvSpec.from_json(json.dumps(json.loads(env.spec.to_json()))))
    assert (episode(again, 0)[0] == episode(env, 0)[0]).all()
    batch = gym.make_vec("Pendulum-v1", 2, vectorization_mode="sync", wrappers=[slow])
    batch.reset(seed=0)
    assert batch.step(np.zeros((2, 1), np.float32))[4]["executed_action"].shape == (2, 1)
    assert batch.envs[0].tables.rules.clock.ranks is batch.envs[1].tables.rules.clock.ranks


@pytest.mark.parametrize(
    ("keywords", "problem"),
    [
        ({"dynamics": "rail"}, "must be a Dynamics"),
        ({"state_of": None}, "no `state`"),
        ({"state_of": lambda env: [1, 2]}, "a number for each of"),
        ({"labels_of": place_of}, "Drop labels_of"),
        ({"labels": ["wall"]}, "needs its function"),
        ({"dynamics": None, "cells": 9}, "cells= is for"),
        ({"env": gym.wrappers.ClipAction(Cart(is_box=True))}, "the wrapper ClipAction"),
    ],
)
def test_bad_keywords_are_refused(keywords, problem):
    with pytest.raises(InputError, match=problem):
        cart(**keywords).reset(seed=0)
