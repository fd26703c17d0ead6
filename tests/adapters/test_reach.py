"""How much of an env is tried on copies depends on what its code can reach."""

import socket

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

STEPS = []


class Counted(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([1.0])
        return 1, {}

    def step(self, action):
        STEPS.append(action)
        self.state = np.clip(self.state + 2 * action - 1, 0, 3)
        return int(self.state[0]), 0.0, False, False, {}


class Importing(Counted):
    def step(self, action):
        import os  # noqa: F401

        return super().step(action)


class Connected(Counted):
    def step(self, action):
        assert socket.AF_UNIX  # A robot's env would send its command here.
        return super().step(action)


def steps_to_shield(env, **keywords):
    STEPS.clear()
    shield_env(env, "G !top", **keywords)
    return len(STEPS)


def test_an_env_that_could_hide_a_generator_gets_many_more_real_steps():
    readers = {
        "state_of": lambda env: env.state,
        "labels_of": lambda env: "top" if env.state[0] > 2 else None,
    }
    assert steps_to_shield(Counted(), **readers) < 200 and steps_to_shield(Importing(), **readers) > 1000


def test_a_continuous_env_that_may_drive_a_machine_is_never_stepped_without_its_shield():
    line = Dynamics(
        lambda x, u: np.clip(x + u, 0, 3), [0], [3], 9, [-1, 1], labels={"top": lambda x: x[0] > 2}
    )
    assert steps_to_shield(Connected(), dynamics=line) == 0 < steps_to_shield(Counted(), dynamics=line)
