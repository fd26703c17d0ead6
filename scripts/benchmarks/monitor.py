"""What `monitor_env` adds to the time of a fast env."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from benchmarks.rows import Row, seconds_each
from benchmarks.stepping import LAKE, random_steps, rates
from rhltl_gym import monitor_env


def monitored_lake() -> gym.Env:
    lake: Any = gym.make(LAKE)
    labels = [{b"G": "goal", b"H": "hole"}.get(tile) for tile in lake.unwrapped.desc.flat]
    return monitor_env(lake, "F goal & G !hole", labels_of=lambda env: labels[env.s])


def monitored_speed() -> Iterator[Row]:
    envs = monitored_lake(), gym.make(LAKE)
    ours, bare = seconds_each(*(random_steps(env, 10_000) for env in envs), rounds=21)
    yield rates(f"`monitor_env` on `{LAKE}`, with labels from a list, against the bare env", ours, bare, 0.85)
