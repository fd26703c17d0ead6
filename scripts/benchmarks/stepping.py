"""How fast the envs step: shielded, with random actions, the full observation, and resets included."""

import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

import rhltl_agents
from benchmarks.rows import Row, seconds_each
from rhltl_gym import RHLTLVectorEnv

LAKE, _MINIGRID = "FrozenLake8x8-v1", "MiniGrid-Empty-8x8-v0"


def random_steps(env: Any, steps: int) -> Callable[[], int]:
    space, generator = env.action_space, np.random.default_rng(0)
    if isinstance(space, gym.spaces.Box):
        actions = list(generator.uniform(space.low, space.high, (steps, *space.shape)).astype(space.dtype))
    else:
        actions = generator.integers(space.n, size=steps).tolist()
    env.reset(seed=0)

    def run() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def random_batches(envs: Any, count: int, num_actions: int, steps: int) -> Callable[[], int]:
    envs.reset()
    batches = np.random.default_rng(0).integers(num_actions, size=(steps, count), dtype=np.int32)

    def run() -> int:
        for actions in batches:
            envs.step(actions)
        return batches.size

    return run


def rates(what: str, ours: float, peer: float, at_least: float) -> Row:
    return Row(what, f"{1e-3 / ours:,.0f}k against {1e-3 / peer:,.1f}k steps/s", peer / ours, "x", at_least)


def single_env() -> Iterator[Row]:
    sizes = {"RHLTL-Grid-v0": 50_000, LAKE: 30_000, f"minigrid:{_MINIGRID}": 2000}
    ours, lake, minigrid = seconds_each(
        *(random_steps(gym.make(name), steps) for name, steps in sizes.items())
    )
    yield rates(f"one env, against Gymnasium's `{LAKE}`", ours, lake, 1)
    yield rates(f"one env, against `{_MINIGRID}`", ours, minigrid, 15)


def batch() -> Iterator[Row]:
    import envpool

    pools = [envpool.make_gymnasium(name, num_envs=1024, num_threads=1) for name in (LAKE, _MINIGRID)]
    ours, lake, minigrid = seconds_each(
        random_batches(gym.make_vec("RHLTL-Grid-v0", 1024), 1024, 8, 1010),
        random_batches(pools[0], 1024, pools[0].action_space.n, 300),
        random_batches(pools[1], 1024, pools[1].action_space.n, 50),
    )
    yield rates(f"1,024 envs on one thread, against EnvPool's `{LAKE}`", ours, lake, 3)
    yield rates(f"1,024 envs on one thread, against EnvPool's `{_MINIGRID}`", ours, minigrid, 20)


def threads() -> Iterator[Row]:
    for count in (1024, 16_384):
        pair = [gym.make_vec("RHLTL-Grid-v0", count, num_threads=number) for number in (2, 1)]
        two, one = seconds_each(*(random_batches(envs, count, 8, 303) for envs in pair), rounds=5)
        yield rates(f"{count:,} envs on two threads, against one", two, one, 0)


def map_size() -> Iterator[Row]:
    for limit, target in ((100, 3), (500, math.inf), (20_000, math.inf)):
        pair = [
            gym.make_vec("RHLTL-Random-v0", 256, size=size, max_episode_steps=limit) for size in (300, 10)
        ]
        large, small = seconds_each(
            *(random_batches(envs, 256, 8, max(limit, 5000)) for envs in pair), rounds=3
        )
        yield Row(
            f"a step of 256 envs on 300x300, against 10x10, in episodes of {limit:,}",
            f"{large * 1e9:.0f} against {small * 1e9:.0f} ns for each env",
            large / small,
            "x",
            at_most=target,
        )


class _Stopwatch:
    """Adds up the time inside some functions, which may call each other."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    def timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            began, self._depth = time.perf_counter(), self._depth + 1
            try:
                return function(*arguments, **keywords)
            finally:
                self._depth -= 1
                self.seconds += 0 if self._depth else time.perf_counter() - began

        return call


def share_of_training() -> Iterator[Row]:
    from rhltl_agents.learning.vec_env import ShieldedVecEnv

    watch = _Stopwatch()
    methods = {ShieldedVecEnv: ("reset", "step_wait", "env_method"), RHLTLVectorEnv: ("reset", "step")}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as patches:
        rhltl_agents.train(folder, steps=1, evaluations=1)  # compiles and imports, which would flatter
        for owner, names in methods.items():
            for name in names:
                patches.enter_context(mock.patch.object(owner, name, watch.timed(getattr(owner, name))))
        run = rhltl_agents.train(folder, overwrite=True, steps=1_000_000)
        total = run.read_checkpoint().progress.seconds
    measured = f"{watch.seconds:.1f} of {total:.1f} s, for a million steps"
    yield Row(
        "env, shield and SB3 adapter's share of training",
        measured,
        100 * watch.seconds / total,
        "%",
        at_most=10,
    )
