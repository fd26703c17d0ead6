import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from rhltl_agents import make_sb3_env
from rollouts import CROWD, ENV_IDS, SLIPPERY, assert_same


class Witness(gym.Wrapper):
    """Counts from the map's labels and the masks, and never from the infos' own verdicts."""

    def __init__(self, env):
        super().__init__(env)
        self.steps = self.masked = self.reported = self.unsafe = self.longest_gap = self._gap = 0

    def reset(self, **keywords):
        self._gap = 0
        return super().reset(**keywords)

    def step(self, action):
        system = self.unwrapped.task.system
        self.masked += not self.unwrapped.action_masks()[action]
        *result, info = super().step(action)
        self.steps += 1
        self.reported += info["intervened"]
        self.unsafe += "unsafe" in system.labels_of(system.states[info["state"]])
        self.longest_gap = max(self.longest_gap, self._gap + 1)
        self._gap = 0 if info["energy"] == 0 else self._gap + 1
        return *result, info

    def assert_guarantee_held(self):
        assert self.steps > 0
        assert (self.unsafe, self.reported) == (0, self.masked)
        assert self.longest_gap <= self.unwrapped.gap_bound


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_sb3s_checker_has_no_complaint(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id))


def test_maskable_ppo_learns_with_no_further_wrapper():
    options = {"n_steps": 512, "batch_size": 128, "gamma": 0.7, "learning_rate": 3e-3, "seed": 0}
    model = MaskablePPO("MlpPolicy", gym.make("RHLTL-Grid-v0"), **options)

    def score():
        return evaluate_policy(model, make_sb3_env(num_envs=50, seed=1000), 50, deterministic=False)[0]

    before = score()
    model.learn(5000)
    assert score() > 1.15 * before


@pytest.mark.parametrize(("learner", "options"), [(PPO, {"n_steps": 256, "n_epochs": 1}), (DQN, {})])
def test_a_learner_that_ignores_the_mask_is_confined(learner, options):
    env = Witness(gym.make("RHLTL-Grid-v0"))
    learner("MlpPolicy", env, seed=0, **options).learn(1000)
    env.assert_guarantee_held()
    assert env.masked > 100


def test_the_budget_shield_replaces_just_the_actions_that_it_masks():
    env = Witness(gym.make("RHLTL-Slippery-v0"))
    PPO("MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), n_steps=512, n_epochs=1, seed=0).learn(512)
    assert env.reported == env.masked > 50


def assert_same_steps(native, other, steps):
    native.seed(5), other.seed(5)
    assert_same(native.reset(), other.reset())
    for actions in np.random.default_rng(0).integers(4, size=(steps, native.num_envs)):
        (*ours, our_infos), (*theirs, their_infos) = native.step(actions), other.step(actions)
        assert_same(ours, [theirs[0], theirs[1].astype(np.float32), theirs[2]])
        assert_same(get_action_masks(native), get_action_masks(other))
        for own, their in zip(our_infos, their_infos, strict=True):
            if "episode" in their:
                episode, expected = own.pop("episode"), their.pop("episode")
                assert (episode["r"], episode["l"]) == pytest.approx((expected["r"], expected["l"]))
            assert_same(own, their)


def monitored(env_id, **keywords):
    return Monitor(gym.make(f"rhltl_gym:{env_id}", **keywords))


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("shield", [None, "off"])
def test_the_native_vec_env_equals_a_dummy_one_of_monitors(env_id, shield):
    keywords = {"shield": shield, "max_episode_steps": 13}
    dummy = DummyVecEnv([functools.partial(monitored, env_id, **keywords)] * 3)
    assert_same_steps(make_sb3_env(env_id, 3, **keywords), dummy, 60)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
@pytest.mark.release
def test_subproc_vec_env_gives_the_same_under_each_start_method(method):
    class EveryEnv(gym.Wrapper):
        """Starting a process takes seconds, so one serves each env id in turn."""

        def switch(self, env_id):
            self.env = Monitor(gym.make(f"rhltl_gym:{env_id}", max_episode_steps=9))

    remote = SubprocVecEnv([lambda: EveryEnv(gym.make("rhltl_gym:RHLTL-Grid-v0"))] * 2, method)
    try:
        for env_id in ENV_IDS:
            remote.env_method("switch", env_id)
            assert_same_steps(make_sb3_env(env_id, 2, max_episode_steps=9), remote, 25)
    finally:
        remote.close()


@pytest.mark.filterwarnings("ignore:Training and eval env are not of the same type")
@pytest.mark.parametrize("env_id", [env_id for env_id in ENV_IDS if env_id not in (SLIPPERY, CROWD)])
@pytest.mark.parametrize(("learner", "callback"), [(MaskablePPO, MaskableEvalCallback), (PPO, EvalCallback)])
def test_the_guarantee_holds_under_sb3s_wrappers_and_callbacks(env_id, learner, callback):
    def wrapped(envs):
        return VecFrameStack(VecNormalize(envs), 2)

    training, judging = (Witness(gym.make(env_id, max_episode_steps=100)) for _ in range(2))
    native = make_sb3_env(env_id, 2, max_episode_steps=100)
    for envs in (DummyVecEnv([lambda: Monitor(training)]), native):
        evaluation = callback(wrapped(DummyVecEnv([lambda: Monitor(judging)])), None, None, 1, 100, verbose=0)
        learner("MlpPolicy", wrapped(envs), n_steps=128, n_epochs=1, seed=0).learn(128, evaluation)
    training.assert_guarantee_held()
    judging.assert_guarantee_held()
    assert native.totals["violations"] == 0
    assert 0 < native.totals["longest_gap"] <= native.envs.gap_bound
    # After an autoreset, a stale mask would make MaskablePPO pick a masked action.
    for replaced in (training.masked, native.totals["interventions"]):
        assert (replaced == 0) == (learner is MaskablePPO)
