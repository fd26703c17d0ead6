"""The time limits of continuous envs, judged by counting the env's own steps."""

import random
import socket
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import MaxAndSkipObservation, TimeLimit

from rhltl_gym import Dynamics, GapTooSmallError, InputError, TaskWarning, shield_env

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")


class Barge(gym.Env):
    """It moves by a quarter from 2, and sinks below 1. With `moors`, it terminates at the quay."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, limit=np.inf, terminates=False, moors=False):
        self.limit, self.terminates, self.moors = limit, terminates, moors

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.array([2.0]), 0
        return self.state, {}

    def is_up(self):
        self.time += 1
        return self.time == self.limit

    def step(self, action):
        self.state = self.state + 0.25 * (action - 1)
        is_up, is_over = self.is_up(), self.state[0] < 1 or (self.moors and self.state[0] > 6.1)
        return (
            self.state,
            0.0,
            bool(is_over or (is_up and self.terminates)),
            is_up and not self.terminates,
            {},
        )


class WithFuse(Barge):
    def reset(self, **keywords):
        self.fuse = types.SimpleNamespace(seconds=np.array([0.1 * self.limit - 0.05]))
        return super().reset(**keywords)

    def is_up(self):
        self.fuse.seconds -= 0.1
        return bool(self.fuse.seconds[0] < 0)


class WithLog(Barge):
    def reset(self, **keywords):
        self.log = []
        return super().reset(**keywords)

    def is_up(self):
        self.log.append(self.state)
        return len(self.log) >= self.limit


class Hold(gym.Wrapper):
    def __init__(self, env, count):
        super().__init__(env)
        self.count = count

    def step(self, action):
        for _ in range(self.count):
            result = self.env.step(action)
            if result[2] or result[3]:
                break
        return result


def shielded(env, formula="F quay & G !sunk", repeats=1, ends=(), **keywords):
    labels = {"quay": lambda x: x[0] > 6.1, "sunk": lambda x: x[0] < 1, "buoy": lambda x: x[0] < 3.1}
    canal = Dynamics(
        lambda x, u: x + 0.25 * repeats * u, [0], [10], 400, [-1, 0, 1], labels=labels, ends=ends
    )
    return shield_env(env, formula, dynamics=canal, trust=[Hold, MaxAndSkipObservation], **keywords)


def drift(env, action=1):
    """The farthest place, the number of steps and the last step, for a policy with one action."""
    env.reset(seed=0)
    places = []
    while True:
        step = env.step(action)
        places.append(env.unwrapped.state[0])
        if step[2] or step[3]:
            return max(places), len(places), step


@pytest.mark.parametrize("kind", [Barge, WithFuse, WithLog])
@pytest.mark.parametrize("terminates", [False, True])
@pytest.mark.parametrize("moors", [False, True])
def test_a_counter_gives_the_deadline_of_a_time_limit(kind, terminates, moors):
    ends = ["quay", "sunk"] if moors else ()
    env = shielded(kind(45, terminates, moors), ends=ends)
    assert env.max_gap == shielded(TimeLimit(Barge(moors=moors), 45), ends=ends).max_gap
    farthest, _, last = drift(env)
    assert farthest > 6.1 and not last[4]["violated"]


def test_only_the_limit_that_comes_first_counts():
    assert shielded(TimeLimit(Barge(45), 30)).max_gap == shielded(TimeLimit(Barge(30), 45)).max_gap == 30


def test_the_env_and_the_global_generators_are_left_alone():
    class Gusty(Barge):
        def is_up(self):
            return super().is_up() or random.random() + self.np_random.random() < 0

    bare = Gusty(45)
    bare.reset(seed=0)
    before = random.getstate(), bare.np_random.bit_generator.state
    assert shielded(bare).max_gap == 45 and bare.time == 0
    assert before == (random.getstate(), bare.np_random.bit_generator.state)


def test_an_ending_by_chance_is_no_limit():
    class Leaky(Barge):
        def is_up(self):
            return super().is_up() or random.random() < 0.02

    assert shielded(Leaky(terminates=True), "GF quay").max_gap == shielded(Barge(), "GF quay").max_gap


def test_a_limit_that_varies_or_cant_be_found_is_warned_of():
    class Drawn(Barge):
        def reset(self, **keywords):
            result = super().reset(**keywords)
            self.limit = self.np_random.integers(40, 400)
            return result

    with pytest.warns(TaskWarning, match="not always at the same step"):
        shielded(Drawn())
    with socket.socket() as link:  # It is never connected, and only stops the env from being copied.
        bare = Barge(20)
        bare.link = link
        for env in (shielded(bare), shielded(Hold(TimeLimit(bare, 16), 2), repeats=2)):
            with pytest.warns(TaskWarning, match="unseen-limit.*Put a TimeLimit"):
                drift(env)
        assert drift(shielded(TimeLimit(bare, 20)))[0] > 6.1


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("GF quay & GF buoy", {}), ("F quay", {"shield": "safety"}), ("F quay", {"max_gap": 99})],
)
def test_a_termination_that_may_break_the_formula_is_refused(formula, keywords):
    with pytest.raises(InputError, match="put a TimeLimit inside.*max_visits=1 and max_gap=59"):
        shielded(Barge(60, terminates=True), formula, **keywords)
    assert not drift(shielded(TimeLimit(Barge(), 60), formula, **keywords))[2][4]["violated"]
    for gap in (None, 59):
        assert drift(shielded(Barge(60, True), formula, max_visits=1, max_gap=gap))[2][4]["accepting"]


@pytest.mark.parametrize("ends", [(), "sunk"])
def test_a_safety_task_holds_when_the_counter_terminates(ends):
    _, steps, last = drift(shielded(Barge(25, terminates=True), "G !sunk", ends=ends), action=0)
    assert steps == 25 and last[2] and last[4]["accepting"]


@pytest.mark.parametrize(
    ("make", "repeats", "whole_steps"),
    [
        (lambda: Hold(TimeLimit(Barge(), 48), 4), 4, 12),
        (lambda: Hold(TimeLimit(Barge(), 51), 4), 4, 12),
        (lambda: Hold(Barge(50), 4), 4, 12),
        (lambda: Hold(Barge(50, terminates=True), 4), 4, 12),
        (lambda: Hold(Barge(48, terminates=True), 4), 4, 12),
        (lambda: MaxAndSkipObservation(TimeLimit(Barge(), 40), 3), 3, 13),
        (lambda: Hold(TimeLimit(Hold(TimeLimit(Barge(), 99), 2), 21), 2), 4, 10),
        (lambda: TimeLimit(Hold(TimeLimit(Barge(), 99), 4), 11), 4, 11),
    ],
)
def test_a_limit_beneath_repeats_is_counted_in_whole_steps(make, repeats, whole_steps):
    env = shielded(make(), repeats=repeats)
    farthest, steps, last = drift(env)
    assert env.max_gap == steps == whole_steps and env.unwrapped.time == repeats * steps
    assert farthest > 6.1 and not last[4]["violated"]


def test_too_few_whole_steps_are_refused():
    with pytest.raises(GapTooSmallError, match="cut short after 4"):
        shielded(Hold(TimeLimit(Barge(), 19), 4), repeats=4).reset(seed=0)


def test_a_known_worlds_dynamics_are_of_single_steps():
    keywords = {"cells": 200, "labels": {"wall": lambda x: x[0] < -1.1}}
    with pytest.raises(InputError, match=r"Hold\(shield_env"):
        shield_env(Hold(gym.make("MountainCar-v0"), 3), "G !wall", trust=[Hold], **keywords)
    env = Hold(shield_env(gym.make("MountainCar-v0"), "G !wall", **keywords), 3)
    assert not drift(env, action=0)[2][4]["violated"]
