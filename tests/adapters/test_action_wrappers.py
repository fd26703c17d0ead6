"""Each test meets a refusal, and does what it says."""

import ast
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import StickyAction, TransformAction

from rhltl_gym import InputError, MaskInObservation, shield_env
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


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_autoreset_mode_is_where_torchrl_reads_it(mode):
    ours = gym.make_vec("RHLTL-Grid-v0", 2, autoreset_mode=mode)
    shielding = [lambda env: shield_env(env, "F goal & G !cliff")]
    others = gym.make_vec("CliffWalking-v1", 2, wrappers=shielding, vector_kwargs={"autoreset_mode": mode})
    assert MaskInObservation(ours).autoreset_mode == MaskInObservation(others).autoreset_mode == mode
