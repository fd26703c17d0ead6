"""Each test meets a refusal, and does what it says."""

import ast
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import DiscretizeAction, RescaleAction, StickyAction, TransformAction

from rhltl_gym import Dynamics, InputError, MaskInObservation, dynamics_of, shield_env
from wrapped_play import READERS, Corridor, episodes

LAKE = "F goal & G !hole"


class Chosen(gym.ActionWrapper):
    def __init__(self, env, actions):
        super().__init__(env)
        self.actions, self.action_space = actions, Discrete(len(actions))

    def action(self, action):
        return self.actions[action]


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def advice(attempt):
    with pytest.raises(InputError) as caught:
        attempt()
    return str(caught.value)


def trust_in(message):
    return ast.literal_eval(re.search(r"trust=(\[.*?\])", message)[1])


def assert_wins(env):
    for steps in episodes(env, 3):
        assert steps[-1][2] and not any(step[4]["intervened"] or step[4]["violated"] for step in steps)
        assert all(len(step[4]["action_mask"]) == env.action_space.n for step in steps)


@pytest.mark.parametrize(
    ("make", "formula", "actions"),
    [
        (lake, LAKE, [1, 2]),
        (lake, LAKE, [3, 2, 1, 0]),
        (lake, LAKE, [0, 1, 2]),
        (lake, LAKE, [2, 2, 1, 1, 0]),
        (lambda: gym.make("CliffWalking-v1", is_slippery=True), "F goal & G !cliff", [3, 1, 0]),
        (lambda: gym.make("minigrid:MiniGrid-LavaGapS5-v0"), "F goal & G !lava", [2, 0]),
    ],
)
def test_a_wrapper_inside_is_trusted_and_the_mask_has_its_actions(make, formula, actions):
    inner = Chosen(make(), actions)
    assert_wins(shield_env(inner, formula, trust=trust_in(advice(lambda: shield_env(inner, formula)))))


def test_a_wrapper_outside_is_moved_inside():
    message = advice(lambda: MaskInObservation(Chosen(shield_env(lake(), LAKE), [1, 2])))
    assert "shield_env(Chosen(env)" in message
    env = MaskInObservation(shield_env(Chosen(lake(), [1, 2]), LAKE, trust=trust_in(message)))
    assert env.reset()[0]["action_mask"].tolist() == [1, 1]
    assert env.step(0)[0]["action_mask"].tolist() == [1, 0]  # a hole lies to the right
    assert_wins(env)


def test_the_advice_for_a_second_wrapper_keeps_the_first():
    inner, trust = Chosen(TransformAction(lake(), lambda action: 3 - action, None), [1, 2]), []
    for _ in range(2):
        trust = trust_in(advice(lambda trust=trust: shield_env(inner, LAKE, trust=trust)))
    assert_wins(shield_env(inner, LAKE, trust=trust))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: StickyAction(env, 0.5),
        lambda env: TransformAction(env, lambda push: int(push[0] * 3.99), Box(0, 1, (1,))),
    ],
)
def test_a_wrapper_that_is_no_table_goes_outside(wrap):
    inner = wrap(lake())
    trust = [type(inner)] if isinstance(inner.action_space, Discrete) else []
    assert f"{type(inner).__name__}(shield_env(...))" in advice(lambda: shield_env(inner, LAKE, trust=trust))
    env = wrap(shield_env(lake(), LAKE))
    env.reset(seed=0)
    while not (step := env.step(env.action_space.sample()))[2]:
        pass
    assert step[1] == 1


def test_continuous_actions_are_made_discrete_in_the_env_itself():
    class Pushed(Corridor):
        action_space = Box(-1, 1, (1,))

        def step(self, action):
            return super().step(action[0] > 0)

    class Numbered(Pushed):
        action_space = Discrete(2)

        def step(self, action):
            return super().step(np.array([2.0 * action - 1]))

    inner = Chosen(Pushed(), [np.array([-1.0]), np.array([1.0])])
    assert "subclass" in advice(lambda: shield_env(inner, "F dock", **READERS))
    assert_wins(shield_env(Numbered(dock_ends=True), "F dock", **READERS))


SLOW = {"formula": "G !fast", "cells": 160, "labels": {"fast": lambda x: abs(x[1]) > 7.9}}


class Torques(gym.Wrapper):
    """It lists its actions in a step of its own, where the shield can't read them."""

    action_space = Discrete(2)

    def step(self, action):
        return self.env.step(np.float32([4 * action - 2]))


def trusting(inner, **keywords):
    """The shielded env, once each refusal's trust= has been passed."""
    trust = []
    while True:
        try:
            return shield_env(inner, trust=trust, **keywords)
        except InputError as error:
            advised = trust_in(str(error))
            assert len(advised) > len(trust)
            trust = advised


def assert_stays_slow(env):
    """A policy that pushes along the swing whenever the mask lets it."""
    observation, info = env.reset(seed=0)
    for _ in range(150):
        assert len(info["action_mask"]) == env.action_space.n
        allowed = np.flatnonzero(info["action_mask"])
        observation, *_, info = env.step(allowed[-1 if observation[2] > 0 else 0])
        assert abs(observation[2]) <= 7.9 and not info["intervened"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: DiscretizeAction(env, 7),
        lambda env: DiscretizeAction(env, 5),
        lambda env: DiscretizeAction(RescaleAction(env, np.float32(0), np.float32(1)), 4),
        lambda env: Chosen(env, [[-2.0], [0.5], [2.0]]),
    ],
)
def test_a_list_of_box_actions_is_trusted_and_the_mask_has_those(wrap):
    assert_stays_slow(trusting(wrap(gym.make("Pendulum-v1")), **SLOW))


@pytest.mark.parametrize("torques", [[-2, 0, 2], [-2, -1, 0, 1, 2], [-4 / 3, 0, 4 / 3]])
def test_dynamics_of_ones_own_get_the_wrappers_actions(torques):
    inner = DiscretizeAction(gym.make("Pendulum-v1"), 3)
    env = trusting(inner, dynamics=dynamics_of(inner).replace(actions=torques), **SLOW)
    assert np.allclose(env.shield.dynamics.actions.ravel(), [-4 / 3, 0, 4 / 3], atol=1e-6)
    assert_stays_slow(env)


def test_dynamics_that_number_the_wrappers_actions_are_kept():
    class Puck(gym.Env):
        action_space, observation_space = Box(-3, 3, (1,)), Box(0, 20, (1,), float)

        def reset(self, *, seed=None, options=None):
            self.state = np.array([10.0])
            return self.state, {}

        def step(self, action):
            self.state = self.state + action
            return self.state, 0.0, False, False, {}

    labels = {"edge": lambda x: x[0] < 3}
    numbered = Dynamics(lambda x, u: x + 2 * (u - 1), [0], [20], 40, [0, 1, 2], labels=labels)
    env = trusting(DiscretizeAction(Puck(), 3), formula="G !edge", dynamics=numbered)
    env.reset()
    assert min(env.step(0)[0][0] for _ in range(20)) == 4


def test_a_known_world_with_discrete_actions_may_have_them_renumbered():
    inner = Chosen(gym.make("MountainCar-v0"), [2, 0])
    env = trusting(inner, formula="G !wall", cells=200, labels={"wall": lambda x: x[0] < -1.1})
    observation, _ = env.reset(seed=0)
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, info = env.step(int(observation[1] < 0))
        assert observation[0] >= -1.1 and len(info["action_mask"]) == 2 and not info["violated"]


def test_a_step_that_lists_box_actions_needs_dynamics_that_list_them():
    inner = Torques(gym.make("Pendulum-v1"))
    message = advice(lambda: shield_env(inner, **SLOW))
    assert "dynamics=" in message and "ActionWrapper" in message and "(shield_env(" not in message
    listed = dynamics_of(inner).replace(actions=[-2, 2])
    assert_stays_slow(shield_env(inner, dynamics=listed, trust=trust_in(message), **SLOW))


def test_a_step_that_renumbers_is_rewritten_as_an_action_wrapper():
    class DownOrRight(gym.Wrapper):
        action_space = Discrete(2)

        def step(self, action):
            return self.env.step(action + 1)

    message = advice(lambda: shield_env(DownOrRight(lake()), LAKE))
    assert "ActionWrapper with no step" in message and "(shield_env(" not in message
    assert_wins(shield_env(Chosen(lake(), [1, 2]), LAKE, trust=[Chosen]))


def test_a_wrapper_that_lists_and_draws_is_split():
    class Shaky(Chosen):
        def action(self, action):
            return self.actions[action if self.np_random.random() < 0.5 else 0]

    assert "Split it" in advice(lambda: shield_env(Shaky(lake(), [1, 2]), LAKE, trust=[Shaky]))
    env = StickyAction(shield_env(Chosen(lake(), [1, 2]), LAKE, trust=[Chosen]), 0.5)
    assert all(steps[-1][1] == 1 for steps in episodes(env, 3))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_autoreset_mode_is_where_torchrl_reads_it(mode):
    ours = gym.make_vec("RHLTL-Grid-v0", 2, autoreset_mode=mode)
    shielding = [lambda env: shield_env(env, "F goal & G !cliff")]
    others = gym.make_vec("CliffWalking-v1", 2, wrappers=shielding, vector_kwargs={"autoreset_mode": mode})
    assert MaskInObservation(ours).autoreset_mode == MaskInObservation(others).autoreset_mode == mode
