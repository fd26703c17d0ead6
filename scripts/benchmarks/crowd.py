"""What movers and closed states cost."""

import statistics
import time
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np

from benchmarks.rows import Row, seconds_each
from benchmarks.stepping import random_batches, random_steps, rates
from rhltl_gym import Shield, Task, random_task
from rhltl_gym.envs.crowd.sight import in_sight

_CROWD, _GRID = "RHLTL-Crowd-v0", "RHLTL-Grid-v0"
_LARGE, _SMALL = 316, 100


def stepping() -> Iterator[Row]:
    ours, alone = seconds_each(*(random_steps(gym.make(name), 30_000) for name in (_CROWD, _GRID)))
    yield rates(f"one `{_CROWD}`, against `{_GRID}`", ours, alone, 0.5)
    pair = (
        random_batches(gym.make_vec(name, 1024), 1024, actions, 505)
        for name, actions in ((_CROWD, 9), (_GRID, 8))
    )
    ours, alone = seconds_each(*pair)
    yield rates(f"1,024 of `{_CROWD}` on one thread, against `{_GRID}`", ours, alone, 0.2)


def _blockable(side: int) -> Task:
    task = random_task(side)
    return Task(
        task.system.with_stay(), task.automaton, task.settings.updated(horizon=3, blockable=True), warn=False
    )


def _replay(side: int, count: int, steps: int = 5000) -> Callable[[], int]:
    """A random run among walkers, made again with those in sight picked out beforehand."""
    task = _blockable(side)
    shield, system, generator = Shield(task), task.system, np.random.default_rng(0)
    everywhere = np.arange(system.num_states)
    movers = generator.choice(
        np.setdiff1d(everywhere, in_sight(shield.tables, shield.state, everywhere)), count
    )
    record = []
    for _ in range(steps):
        action = shield.step(generator.choice(np.flatnonzero(shield.action_masks())))
        aims = system.successors[movers, generator.integers(system.num_actions, size=len(movers))]
        movers = np.where((aims < 0) | (aims == shield.state), movers, aims)
        record.append(
            (action, [system.states[each] for each in in_sight(shield.tables, shield.state, movers)])
        )
        shield.observe(record[-1][1])

    def run() -> int:
        shield.reset()
        for action, near in record:
            shield.step(action)
            shield.observe(near)
        return steps

    return run


def growth() -> Iterator[Row]:
    large, small = seconds_each(_replay(_LARGE, 1000), _replay(_SMALL, 100))
    what = f"`step` and `observe` on {_LARGE}x{_LARGE} with 1,000 movers, against {_SMALL}x{_SMALL} with 100"
    yield Row(what, f"{large * 1e6:.1f} against {small * 1e6:.1f} µs", large / small, "x", at_most=2)


def closing() -> Iterator[Row]:
    builds, closings = [], []
    for _ in range(4):  # the first may compile
        task = _blockable(_LARGE)
        began = time.perf_counter()
        shield = Shield(task)
        builds.append(time.perf_counter() - began)
    names = task.system.states
    safe = np.flatnonzero(~task.system.labelling.states_with("unsafe"))
    for cell in np.random.default_rng(0).choice(safe, 101):
        shield.observe()
        began = time.perf_counter()
        shield.observe(blocked=[names[cell]])
        closings.append(time.perf_counter() - began)
    closed, built = statistics.median(closings), statistics.median(builds[1:])
    what = f"closing one cell of {_LARGE}x{_LARGE}, the median, against building the shield"
    yield Row(what, f"{closed * 1e3:.2f} against {built * 1e3:,.0f} ms", closed / built, "x", at_most=0.1)
