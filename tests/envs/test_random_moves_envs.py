import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from scipy.stats import binomtest

from rhltl_gym import InputError, ResetNeededError, Shield
from rollouts import SLIPPERY, assert_native_equals_sync, assert_same, rollout


def test_the_slippery_env_is_the_case_study_with_three_keywords():
    envs = gym.make(SLIPPERY), gym.make("RHLTL-Grid-v0", slip=0.02, round_risk=0.1, mean_gap=50)
    assert_same(*((env.reset(seed=3), rollout(env, 300)) for env in envs))
    inner = envs[0].unwrapped
    assert (inner.shield_mode, inner.round_risk, inner.mean_gap, inner.gap_bound) == ("budget", 0.1, 50, None)


def test_with_no_slip_it_is_deterministic():
    envs = gym.make(SLIPPERY, slip=0, shield="energy"), gym.make("RHLTL-Grid-v0")
    assert_same(*((env.reset(seed=3), rollout(env, 150)) for env in envs))


@pytest.mark.parametrize("mode", [None, "safety", "off"])
def test_the_env_agrees_with_a_shield_on_its_own_and_shows_its_allowances(mode):
    env = gym.make(SLIPPERY, shield=mode)
    inner = env.unwrapped
    shield, parts, violations = Shield(inner.task, mode=mode), inner.layout.parts, 0
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(8, size=3000):
        observation, _, terminated, truncated, info = env.step(action)
        assert shield.resolve(action) == info["executed_action"]
        shield.step(info["executed_action"], arrived=inner.task.system.states[info["state"]])
        assert shield.info().items() <= info.items()
        assert shield.action_masks().tolist() == observation[parts["mask"]].tolist()
        assert terminated or not inner.task.system.labelling.states_with("unsafe")[info["state"]]
        assert terminated == info["violated"]
        assert observation in env.observation_space
        shown = observation[parts["risk_left"]][0], observation[parts["steps_left"]][0]
        assert shown == pytest.approx((min(info["risk_left"] / 0.2, 1), min(info["steps_left"] / 100, 1)))
        violations += terminated
        if terminated or truncated:
            env.reset(), shield.reset()
    assert violations


def test_moves_veer_as_often_as_the_slip_says():
    envs = gym.make_vec("RHLTL-Grid-v0", 20_000, slip=0.3, shield="off")
    envs.reset(seed=0)
    states = envs.task.system.states
    expected = {(8, 1): 0.7, (8, 0): 0.15, (9, 1): 0.15}
    ends = [states[state] for state in envs.step(np.ones(20_000, int))[4]["state"]]
    assert set(ends) == set(expected)
    assert all(
        binomtest(ends.count(end), len(ends), chance).pvalue > 1e-3 for end, chance in expected.items()
    )


def test_the_slips_depend_on_the_seed_and_not_on_the_rewards():
    def path(seed, **keywords):
        env = gym.make("RHLTL-Grid-v0", slip=0.3, shield="off", **keywords)
        env.reset(seed=seed)
        return [record[4]["state"] for record in rollout(env, 60)]

    assert path(0) == path(0, reward_function=lambda cell, time: 1.0) != path(1)


@pytest.mark.parametrize("env_id", ["RHLTL-Grid-v0", SLIPPERY])
def test_max_visits_terminates_at_that_visit(env_id):
    env = gym.make(env_id, max_visits=2, max_episode_steps=-1)
    for seed in range(5):
        env.reset(seed=seed)
        visits, terminated = 0, False
        while not terminated:
            _, _, terminated, _, info = env.step(0)
            visits += info["accepting"]
            assert terminated == (visits == 2 or info["violated"])
        with pytest.raises(ResetNeededError):
            env.step(0)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.gymnasium
def test_the_batch_counts_visits_as_single_envs_do(mode):
    assert_native_equals_sync("RHLTL-Grid-v0", mode, max_gap=18, max_visits=1, max_episode_steps=40)
    assert_native_equals_sync(SLIPPERY, mode, mean_gap=22, max_visits=2, max_episode_steps=40)


@pytest.mark.parametrize(
    ("keyword", "value"), [("slip", 1.5), ("slip", "a"), ("max_visits", 0), ("risk", -1)]
)
def test_a_bad_keyword_is_named(keyword, value):
    with pytest.raises(InputError, match=keyword):
        gym.make("RHLTL-Grid-v0", **{keyword: value})
