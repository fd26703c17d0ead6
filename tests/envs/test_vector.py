import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from rhltl_gym import MaskedActionError, ResetNeededError, RHLTLVectorEnv, Shield, load_task
from rollouts import ENV_IDS, assert_native_equals_sync, assert_same, rollout
from small_tasks import feasible_cases


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(("shield", "threads"), [(None, 1), (None, 3), ("safety", 2), ("off", 8)])
def test_the_native_batch_equals_sync_vector_env(env_id, mode, shield, threads):
    assert_native_equals_sync(env_id, mode, threads, shield=shield)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.gymnasium
def test_it_does_so_with_max_gap_a_users_rewards_and_graphs(mode):
    assert_native_equals_sync("RHLTL-Grid-v0", mode, 2, max_gap=20, move_cost=0.3)
    assert_native_equals_sync("RHLTL-Grid-v0", mode, reward_function=lambda cell, time: cell[1] - time)
    for case in feasible_cases(16):
        assert_native_equals_sync("RHLTL-Grid-v0", mode, 2, task=case.task(), max_gap=30)


def test_it_does_so_with_the_authors_automaton(twelve_state_task):
    assert_native_equals_sync("RHLTL-Grid-v0", AutoresetMode.NEXT_STEP, 2, task=twelve_state_task)


def test_one_masked_action_moves_no_env():
    envs, twin = (gym.make_vec("RHLTL-Grid-v0", 2, on_masked="raise") for _ in range(2))
    envs.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(MaskedActionError, match="in env 1"):
        envs.step([0, 4])
    assert_same(envs.step([1, 0]), twin.step([1, 0]))


@pytest.mark.gymnasium
def test_with_autoreset_disabled_a_finished_env_is_not_stepped():
    envs = gym.make_vec("RHLTL-Grid-v0", 2, autoreset_mode="disabled", max_episode_steps=3)
    envs.reset(seed=0)
    with pytest.raises(ResetNeededError, match="reset_mask"):
        rollout(envs, 4)


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("method", ["fork", "spawn", pytest.param("forkserver", marks=pytest.mark.gymnasium)])
@pytest.mark.release
def test_async_vector_env_gives_the_same_under_each_start_method(env_id, method):
    # Each worker still imports our package for itself.
    multiprocessing.set_forkserver_preload(["gymnasium", "numba", "scipy.sparse.csgraph"])
    native = gym.make_vec(env_id, 2, max_episode_steps=9)
    makers = [lambda: gym.make(f"rhltl_gym:{env_id}", max_episode_steps=9)] * 2
    remote = gym.vector.AsyncVectorEnv(makers, context=method)
    try:
        assert_same(remote.reset(seed=1), native.reset(seed=1))
        for actions in np.random.default_rng(0).integers(4, size=(25, 2)):
            assert_same(remote.step(actions), native.step(actions))
    finally:
        remote.close()


@pytest.mark.parametrize("keywords", [{}, {"max_gap": 24}, {"shield": "safety"}])
def test_remembered_shield_states_give_the_masks_of_a_shield_that_remembers_nothing(keywords):
    for task in [load_task("case-study"), *(case.task() for case in feasible_cases(30))]:
        envs = gym.make_vec("RHLTL-Grid-v0", 4, task=task, max_episode_steps=-1, **keywords)
        shields = [Shield(task, max_gap=envs.max_gap, mode=envs.shield_mode) for _ in range(4)]
        envs.reset(seed=0)
        for actions in np.random.default_rng(0).integers(task.system.num_actions, size=(150, 4)):
            infos = envs.step(actions)[4]
            assert infos["executed_action"].tolist() == list(map(Shield.step, shields, actions))
            assert infos["energy"].tolist() == [shield.energy for shield in shields]
            assert_same(envs.action_masks(), np.array([shield.action_masks() for shield in shields]))


@pytest.mark.parametrize("keywords", [{}, *({"max_episode_steps": steps} for steps in (None, -1, 7))])
@pytest.mark.parametrize("limit_of_spec", [None, -1, 30])
@pytest.mark.gymnasium
def test_make_vec_has_the_time_limit_of_sync_vector_env(limit_of_spec, keywords):
    def first_truncation(envs):
        envs.reset(seed=0)
        return next((step for step in range(1, 210) if envs.step([0, 0])[3].any()), None)

    spec = gym.make("RHLTL-Delivery-v0", max_episode_steps=limit_of_spec).spec
    native, sync = (gym.make_vec(spec, 2, vectorization_mode=mode, **keywords) for mode in (None, "sync"))
    assert first_truncation(native) == first_truncation(sync) == first_truncation(gym.make_vec(native.spec))
    assert first_truncation(RHLTLVectorEnv(2, max_episode_steps=None)) is None
