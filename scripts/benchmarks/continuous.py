"""The deadline shield in continuous worlds. Nothing comes from the cache on disk, and times are CPU time.

The peer is the example `vehicle` of SCOTS v0.2, as of its commit e3f1089, built with g++ -O3. We take its
grid, inputs, obstacles and target, and time both the abstraction and the solving. It bounds where a cell goes
by RK4 from the centre and a growth bound. We evaluate the step on intervals, which is tighter and so wins
more cells. Its game stops at the target, and so does ours, by `ends=`.
"""

import contextlib
import itertools
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

from benchmarks.rows import Row, seconds_each
from benchmarks.scaling import in_new_process
from benchmarks.stepping import random_steps, rates
from machine import forget_peak_memory, megabytes
from rhltl_gym import ContinuousShield, Dynamics, dynamics_of, shield_env

_STEPS = 20_000
_CELLS, _TENFOLD = (51, 51, 35), (110, 110, 75)
_PERIOD, _SUBSTEPS, _HAIR = 0.3, 10, 1e-10
_WALLS = [  # from and to along x, then along y
    *((x, x + 0.2, 0, top) for x, top in ((1, 9), (2.2, 5), (3.4, 9), (5.8, 6), (8.2, 8.5))),
    *((x, x + 0.2, foot, 10) for x, foot in ((2.2, 6), (4.6, 1), (5.8, 7), (7, 1))),
    *((8.4, 9.3, y, y + 0.2) for y in (3.5, 5.9, 8.3)),
    *((9.3, 10, y, y + 0.2) for y in (2.3, 4.7, 7.1)),
]


def _within(x: Any, left: float, right: float, foot: float, top: float) -> Any:
    """With a hair more, so that a cell whose edge is the rectangle's counts as it does for SCOTS."""
    return (x[0] >= left - _HAIR) & (x[0] <= right + _HAIR) & (x[1] >= foot - _HAIR) & (x[1] <= top + _HAIR)


def exact_step(x: Any, u: Any) -> list[Any]:
    """A bicycle drives along an arc, so it ends at the far end of that arc's chord."""
    slip, half_turn = np.arctan(np.tan(u[1]) / 2), u[0] * np.tan(u[1]) * _PERIOD / 2
    shortening = np.where(np.abs(half_turn) > 1e-9, np.sin(half_turn) / half_turn, 1.0)
    chord, bearing = _PERIOD * u[0] / np.cos(slip) * shortening, x[2] + (slip + half_turn)
    return [x[0] + chord * np.cos(bearing), x[1] + chord * np.sin(bearing), x[2] + 2 * half_turn]


def integrated_step(x: Any, u: Any) -> Any:
    slip, dt = np.arctan(np.tan(u[1]) / 2), _PERIOD / _SUBSTEPS

    def rate(at: Any) -> np.ndarray:
        speed = u[0] / np.cos(slip)
        return np.array([speed * np.cos(slip + at[2]), speed * np.sin(slip + at[2]), u[0] * np.tan(u[1])])

    for _ in range(_SUBSTEPS):
        first = rate(x)
        second = rate(x + dt / 2 * first)
        third = rate(x + dt / 2 * second)
        x = x + dt / 6 * (first + 2 * second + 2 * third + rate(x + dt * third))
    return x


def _vehicle(step: Callable[[Any, Any], Any], cells: tuple[int, ...]) -> ContinuousShield:
    labels = {
        "wall": lambda x: sum(_within(x, *wall) for wall in _WALLS) > 0,
        "target": lambda x: _within(x, 9, 9.5, 0, 0.5),
    }
    inputs = list(itertools.product(0.3 * np.arange(-3, 4), repeat=2))
    box = [-0.1, -0.1, -3.5], [10.1, 10.1, 3.5]
    return ContinuousShield(
        Dynamics(step, *box, cells, inputs, labels=labels, ends="target"), "!wall U target"
    )


def _solve(step: Callable[[Any, Any], Any], cells: tuple[int, ...]) -> tuple[float, float, int]:
    """Seconds, added megabytes, and the cells won outside the target, which are those that SCOTS counts."""
    _vehicle(step, (5, 5, 5))  # loads the kernels
    forget_peak_memory()
    before, began = megabytes(), time.process_time()
    tables = _vehicle(step, cells).tables
    seconds, added = time.process_time() - began, megabytes("VmHWM") - before
    steps = tables.steps_to_go()[tables.automaton.initial[0]]
    return seconds, added, int((np.isfinite(steps) & (steps > 1)).sum())


def _watched(command: list[Any]) -> tuple[str, float, float]:
    """What it printed, its CPU seconds and its peak megabytes. Linux would count ours in `ru_maxrss`."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "printed"), "w+") as printed:
        before, peak = os.times(), 0.0
        with subprocess.Popen(command, cwd=folder, stdout=printed) as process:
            while process.poll() is None:
                with contextlib.suppress(ValueError):  # it has just ended
                    peak = megabytes("VmHWM", process.pid)
                time.sleep(0.005)
        after = os.times()
        printed.seek(0)
        return printed.read(), sum(after[2:4]) - sum(before[2:4]), peak


def _solve_by_scots(program: Path) -> tuple[float, float, int]:
    """Its own clock leaves out writing files, but runs on while it waits. The lesser time counts."""
    printed, seconds, peak = _watched([program.resolve()])
    clocked = [float(each) for each in re.findall(r"Elapsed time is (\S+) seconds", printed)]
    won = re.search(r"Winning domain size: (\d+)", printed)
    if not won or len(clocked) != 2 or re.findall(r"grid points: (\d+)", printed) != ["91035", "49"]:
        raise SystemExit(f"{program} is not SCOTS's vehicle with 51x51x35 cells and 49 inputs.")
    return min(seconds, sum(clocked)), peak - _watched(["sleep", "0.1"])[2], int(won[1])


def _medians(*contenders: Callable[[], tuple[float, float, int]]) -> np.ndarray:
    with _uncached():
        return np.median([[contender() for contender in contenders] for _ in range(3)], axis=0)


def _ours(step: Callable[[Any, Any], Any], cells: tuple[int, ...]) -> Callable[[], tuple[float, float, int]]:
    return lambda: in_new_process(_solve, step, cells)


def _uncached() -> Any:
    return mock.patch.dict(os.environ, RHLTL_CACHE_DIR="off")


def against_scots(program: Path) -> Iterator[Row]:
    steps = {"RK4 in 10 substeps, as SCOTS has": integrated_step, "the exact solution": exact_step}
    peer, *ours = _medians(
        lambda: _solve_by_scots(program), *(_ours(step, _CELLS) for step in steps.values())
    )
    for name, (seconds, added, won) in zip(steps, ours, strict=True):
        what = f"SCOTS's vehicle, by {name}, against SCOTS"
        yield Row(f"{what}: speed", f"{seconds:.2f} against {peer[0]:.2f} s", peer[0] / seconds, "x", 5)
        measured = f"{added:.0f} against {peer[1]:.0f} MB"
        yield Row(f"{what}: added memory", measured, added / peer[1], "x", at_most=0.5)
        yield Row(f"{what}: cells won", f"{won:,.0f} against {peer[2]:,.0f}", won / peer[2], "x", 1)


def growth() -> Iterator[Row]:
    large, small = _medians(_ours(exact_step, _TENFOLD), _ours(exact_step, _CELLS))
    for place, (name, unit, target) in enumerate([("time", "s", 15), ("added memory", "MB", 12)]):
        what = f"the vehicle on 110x110x75 cells, against 51x51x35: {name}"
        measured = f"{large[place]:.3g} against {small[place]:.3g} {unit}"
        yield Row(what, measured, large[place] / small[place], "x", at_most=target)


def stepping() -> Iterator[Row]:
    tasks = [("MountainCar-v0", "F goal", None), ("Pendulum-v1", "FG upright", 100)]
    for name, formula, max_gap in tasks:
        with _uncached():
            envs = shield_env(gym.make(name), formula, max_gap=max_gap), gym.make(name)
        ours, bare = seconds_each(*(random_steps(env, _STEPS) for env in envs), clock=time.process_time)
        yield rates(f"shielded `{name}`, against the bare env", ours, bare, 0.5)


def _first_shield() -> tuple[float, float]:
    """Another formula on a small grid loads the kernels, and leaves nothing else that the next could use."""
    small = dynamics_of(gym.make("Pendulum-v1")).replace(cells=8)
    ContinuousShield(small, "F upright").begins([0, 0])
    began = time.process_time()
    shield_env(gym.make("MountainCar-v0"), "F goal").reset(seed=0)
    seconds = time.process_time() - began
    bare = random_steps(gym.make("MountainCar-v0"), _STEPS)
    return seconds, seconds_each(bare, clock=time.process_time)[0]


def building() -> Iterator[Row]:
    with _uncached():
        seconds, step = np.median([in_new_process(_first_shield) for _ in range(3)], axis=0)
    what = "shielding `MountainCar-v0` and the first reset, with no cached model, in bare steps"
    yield Row(what, f"{seconds:.2f} s against {step * 1e6:.1f} µs", seconds / step / 1e3, "k", at_most=100)
