"""What `shield_env` adds to MiniGrid's own time and memory."""

import gc
import resource
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium as gym

from benchmarks.rows import Row, seconds_each
from benchmarks.stepping import random_steps
from rhltl_gym import ShieldWrapper, shield_env

_LAVA, _DOOR, _FETCH = (f"MiniGrid-{name}-v0" for name in ("LavaCrossingS9N2", "DoorKey-8x8", "Fetch-8x8-N3"))
_LAYOUTS = 10_000
_TURN = 100  # episodes of one env before the other's, so that a slow spell of the machine hits both


def _bare(name: str) -> gym.Env:
    return gym.make(f"minigrid:{name}")


def _resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def wrapped_speed() -> Iterator[Row]:
    def new_env(steps: int) -> Callable[[], int]:
        # An env keeps the shields of recent layouts, so it is slowest while it is new.
        return lambda: random_steps(shield_env(_bare(_LAVA), "F goal & G !lava"), steps)()

    targets = {10_000: 0.5, 2000: 0}
    bare, *shielded = seconds_each(random_steps(_bare(_LAVA), 3000), *map(new_env, targets), rounds=5)
    for (steps, target), ours in zip(targets.items(), shielded, strict=True):
        what = f"shielded `{_LAVA}`, made and run for {steps:,} steps, against the bare env"
        yield Row(what, f"{1 / ours:,.0f} against {1 / bare:,.0f} steps/s", bare / ours, "x", target)

    unused = [shield_env(_bare(_DOOR), "F goal") for _ in range(6)]

    def first_reset() -> int:
        unused.pop().reset(seed=0)
        return 1

    step, reset = seconds_each(random_steps(_bare(_DOOR), 2000), first_reset, rounds=5)
    measured = f"{reset * 1e3:.1f} ms against {step * 1e3:.2f} ms"
    yield Row(f"shielding a new layout of `{_DOOR}`, in bare steps", measured, reset / step, "", at_most=1000)
    yield _short_episodes()


def _short_episodes() -> Row:
    """The shielded env is new, so its time includes making every model."""
    guide = shield_env(_bare(_DOOR), "F goal")
    ways = [_shortest_way(guide, seed) for seed in range(_LAYOUTS)]
    envs, seconds = (_bare(_DOOR), shield_env(_bare(_DOOR), "F goal")), [0.0, 0.0]
    for first in range(0, _LAYOUTS, _TURN):
        for side, env in enumerate(envs):
            began = time.perf_counter()
            for seed in range(first, first + _TURN):
                env.reset(seed=seed)
                for action in ways[seed]:
                    env.step(action)
            seconds[side] += time.perf_counter() - began
    bare, ours = (sum(map(len, ways)) / each for each in seconds)
    what = f"shielded `{_DOOR}`, {_LAYOUTS:,} new seeds by the shortest way, against the bare env"
    return Row(what, f"{ours:,.0f} against {bare:,.0f} steps/s", ours / bare, "x", 0.7)


def _shortest_way(env: ShieldWrapper, seed: int) -> list[int]:
    env.reset(seed=seed)
    way = [env.shield.fallback_action()]
    while not env.step(way[-1])[2]:
        way.append(env.shield.fallback_action())
    return way


def wrapped_memory() -> Iterator[Row]:
    """Fetch all but never repeats a layout, and its models are small enough to be kept for a while."""
    env, sizes = shield_env(_bare(_FETCH), "F goal", on_infeasible="redraw"), []
    for seed in range(_LAYOUTS):
        env.reset(seed=seed)
        if seed + 1 in (_LAYOUTS // 5, _LAYOUTS):
            sizes.append(_resident_megabytes())
    what = f"memory after {_LAYOUTS:,} layouts of `{_FETCH}`, against after {_LAYOUTS // 5:,}"
    yield Row(what, f"{sizes[1]:.0f} against {sizes[0]:.0f} MB", sizes[1] / sizes[0], "x", at_most=1.02)
