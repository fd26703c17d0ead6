"""What the tests of the envs share."""

import hashlib
import pickle

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from rhltl_gym import RHLTLVectorEnv

ENV_IDS = sorted(env_id for env_id in gym.registry if env_id.startswith("RHLTL-"))
SLIPPERY, CROWD = "RHLTL-Slippery-v0", "RHLTL-Crowd-v0"

# What summary_of_trajectory gives. A change needs a new env id.
RECORDED = {
    "RHLTL-Crowd-v0": ("1326b492ceaa9e9d", 4463.745146, 10765095.7393),
    "RHLTL-Delivery-v0": ("1c4d2c82a9c53ffe", 5013.268619, 459275.6095),
    "RHLTL-Grid-v0": ("b16127b846f75e94", 5196.483191, 847504.5627),
    "RHLTL-Patrol-v0": ("2141012991f139ed", 4816.438023, 1502480.5831),
    "RHLTL-Random-v0": ("e121581dcefaf026", 4947.742673, 1093142.0897),
    "RHLTL-Slippery-v0": ("02713a8c40a91920", 5502.500778, 3744483.4063),
}


def summary_of_trajectory(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    digest, total, observed = hashlib.sha256(), 0.0, 0.0
    for action in np.random.PCG64(0).random_raw(1200) % np.uint64(env.action_space.n):
        observation, reward, terminated, truncated, info = env.step(action)
        exact = [info[key] for key in ("state", "accepting", "executed_action", "intervened", "violated")]
        digest.update(repr([exact, info["action_mask"].tolist(), terminated, truncated]).encode())
        total += reward
        observed += observation.astype(float) @ np.arange(1, len(observation) + 1) + min(info["energy"], 1e6)
        if terminated or truncated:
            env.reset()
    return digest.hexdigest()[:16], total, observed


def make(env_id, kind, **keywords):
    return gym.make_vec(env_id, 3, **keywords) if kind == "vector" else gym.make(env_id, **keywords)


def rollout(env, steps, seed=0):
    """All that each of some random steps returns, with the mask after it."""
    generator, inner, records = np.random.default_rng(seed), env.unwrapped, []
    batch = getattr(inner, "num_envs", None)
    for _ in range(steps):
        result = env.step(generator.integers(inner.task.system.num_actions, size=batch))
        if batch is None and (result[2] or result[3]):
            result += env.reset()
        records.append((*result, inner.action_masks()))
    return records


def assert_same(first, second):
    """Equal in values, and in the types of arrays."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, tuple | list) or getattr(first, "dtype", None) == np.dtype(object):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif not _have_the_same_bytes(np.asarray(first), np.asarray(second)):
        np.testing.assert_array_equal(first, second, strict=True)


def _have_the_same_bytes(first, second):
    """This settles nearly every comparison, in a small part of the time that numpy's assertion takes."""
    return (first.dtype, first.shape, first.tobytes()) == (second.dtype, second.shape, second.tobytes()) and (
        not first.dtype.hasobject
    )


def assert_native_equals_sync(env_id, mode, threads=1, **keywords):
    count, keywords = 5, {"max_episode_steps": 17} | keywords
    native = gym.make_vec(env_id, count, autoreset_mode=mode, num_threads=threads, **keywords)
    sync = gym.vector.SyncVectorEnv([lambda: gym.make(env_id, **keywords)] * count, autoreset_mode=mode)
    assert isinstance(native, RHLTLVectorEnv)
    assert native.observation_space == sync.observation_space
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    for actions in np.random.default_rng(0).integers(native.single_action_space.n, size=(60, count)):
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        assert result[0] in native.observation_space
        if mode == AutoresetMode.DISABLED and (over := result[2] | result[3]).any():
            assert_same(native.reset(options={"reset_mask": over}), sync.reset(options={"reset_mask": over}))
        assert_same(native.action_masks(), np.array(sync.call("action_masks")))
    assert_same(native.reset(), sync.reset())


def through_read_only_memory(value):
    """As `ray.get` returns it."""
    buffers = []
    data = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer.raw()) for buffer in buffers])
