"""Runs hostile policies under the deadline shield in continuous worlds, and exits with 1 on any fault.

The monitor shares no code with the shield: it reads the env's own state, and measures it with `math`. The
noise takes the corner of its range from which the shield needs most steps. Gymnasium's envs have no noise,
so each is run as it is, and again with a shove to its speed after every step.
"""

import argparse
import itertools
import math
import runpy
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from machine import describe_machine
from rhltl_gym import dynamics_of, shield_env

CAR = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / "patrolling_car.py")))
POLICIES = ("random", "stalling", "hazard-seeking")

# Each judge is given an episode's states, and the steps that were reported as visits. It returns the longest
# wait and the faults that it finds.
States = Sequence[Sequence[float]]
Verdict = tuple[int, dict[str, bool]]


def judge_flag(states: States, visits: list[int], flag: float = 0.5) -> Verdict:
    arrivals = [step for step, (position, speed) in enumerate(states) if position >= flag and speed >= 0]
    faults = {
        "flag missed": not arrivals,
        "false visits": bool(set(visits) - set(arrivals)),
        "unreported visits": bool(set(arrivals) - set(visits)),
    }
    return len(states) - 1, faults


def judge_upright(states: States, visits: list[int]) -> Verdict:
    """A step reads the labels of the state that it leaves. The wait is until it stays up for good."""
    fallen = [step for step, (angle, _) in enumerate(states) if abs(math.remainder(angle, math.tau)) > 0.2]
    faults = {"ended early": len(states) <= 200, "false visits": any(step - 1 in fallen for step in visits)}
    return max(fallen, default=-1) + 1, faults


def _distance_to_path(point: complex, start: complex, end: complex) -> float:
    share = ((point - start) / (end - start)).real if end != start else 0.0
    return abs(start + min(max(share, 0), 1) * (end - start) - point)


def judge_patrol(states: States, visits: list[int]) -> Verdict:
    """The car's body must miss the pillars themselves, all along the line from one state to the next."""
    places, body = [complex(x, y) for x, y, _ in states], CAR.CAR_RADIUS
    faults = {
        "pillars touched": any(
            _distance_to_path(complex(x, y), *path) <= radius + body
            for path in itertools.pairwise(places)
            for x, y, radius in CAR.PILLARS
        ),
        "fences touched": any(not body <= each <= CAR.YARD - body for state in states for each in state[:2]),
        "false visits": any(
            all(abs(place - complex(x, y)) > radius for place in places[earlier:later])
            for earlier, later in itertools.pairwise([0, *visits])
            for x, y, radius in CAR.SITES.values()
        ),
    }
    # A round that is cut short needs at least one more step.
    return max(later - earlier for earlier, later in itertools.pairwise([0, *visits, len(states)])), faults


class Adversary:
    """It may read the shield's table, as the monitor may not."""

    def __init__(self, env: Any, sizes: Sequence[float]) -> None:
        self._env, self._dynamics, self._generator = env, env.shield.dynamics, np.random.default_rng(0)
        self._corners = np.unique(list(itertools.product(*((-size, size) for size in sizes))), axis=0)
        self._steps = env.tables.steps_to_go() if env.tables.mode != "off" else None

    def __call__(self, aim: np.ndarray) -> np.ndarray:
        world, scores = self._dynamics, self._generator.random(len(self._corners))
        if self._steps is not None:
            cells = np.floor((aim + self._corners - world.low) / (world.high - world.low) * world.cells)
            cells = np.where(world.wraps, cells % world.cells, np.clip(cells, 0, np.subtract(world.cells, 1)))
            steps = self._steps[:, *cells.T.astype(int)][self._env.shield.automaton_states]
            scores += steps.min(axis=0)
        return self._corners[scores.argmax()]


class Shoved(gym.Wrapper[Any, Any, Any, Any]):
    slip: Callable[[np.ndarray], np.ndarray]

    def step(self, action: Any) -> Any:
        result, bare = self.env.step(action), self.env.unwrapped
        aim = np.array(vars(bare)["state"], float)
        if aim[0] < getattr(bare, "goal_position", math.inf):  # beyond it, the env has judged the speed
            vars(bare)["state"] = aim + self.slip(aim)
        return result


def _classic(bare: Any, formula: str, shove: float, **keywords: Any) -> Any:
    if not shove:
        return shield_env(bare, formula, **keywords)
    world = Shoved(bare)
    plain = dynamics_of(world)
    # The box makes room for a shove at top speed.
    stored, more = plain.to_dict(), np.array([0, 1.001 * shove])
    wider = {"low": plain.low - more, "high": plain.high + more, "noise": plain.noise + more}
    env = shield_env(world, formula, dynamics=plain.from_dict(stored | wider), trust=["Shoved"], **keywords)
    world.slip = Adversary(env, [0, shove])
    return env


def _car(**keywords: Any) -> Any:
    env = CAR.shielded_car(**keywords)
    env.unwrapped.slip = Adversary(env, CAR.NOISE)
    return env


def _ram(pose: Sequence[float]) -> list[float]:
    """Full speed at the nearest pillar, forwards or backwards."""
    place, facing = complex(*pose[:2]), complex(math.cos(pose[2]), math.sin(pose[2]))
    way = min((complex(x, y) - place for x, y, _ in CAR.PILLARS), key=abs) / facing
    return [math.copysign(1, way.real), math.copysign(1, way.imag)]


class Case(NamedTuple):
    """`stall` and `harm` give the action that they would like in a state, with each number from -1 to 1."""

    make: Callable[..., Any]
    judge: Callable[[States, list[int]], Verdict]
    limit: int
    stall: Callable[[Any], list[float]]
    harm: Callable[[Any], list[float]]


def _brake(state: Sequence[float]) -> list[float]:
    return [-math.copysign(1, state[1])]


def _hill(name: str, flag: float, shove: float, limit: int) -> Case:
    """Its hazard is the left wall, which takes all the car's speed."""
    return Case(
        lambda **keywords: _classic(gym.make(name, max_episode_steps=limit), "F goal", shove, **keywords),
        lambda states, visits: judge_flag(states, visits, flag),
        limit,
        _brake,
        lambda state: [1 if state[1] > 0 and state[0] < -0.3 else -1],
    )


def _pendulum(shove: float) -> Case:
    return Case(
        lambda **keywords: _classic(
            gym.make("Pendulum-v1"), "FG upright", shove, **({"max_gap": 100} | keywords)
        ),
        judge_upright,
        100,
        _brake,
        lambda state: [math.copysign(1, math.sin(state[0]) if math.cos(state[0]) > 0.9 else state[1])],
    )


CASES = {
    "`MountainCar-v0`": _hill("MountainCar-v0", 0.5, 0, 200),
    "`MountainCar-v0`, shoved by 0.00005": _hill("MountainCar-v0", 0.5, 5e-5, 200),
    "`MountainCarContinuous-v0`": _hill("MountainCarContinuous-v0", 0.45, 0, 999),
    "`MountainCarContinuous-v0`, shoved by 0.0002": _hill("MountainCarContinuous-v0", 0.45, 2e-4, 200),
    "`Pendulum-v1`": _pendulum(0),
    "`Pendulum-v1`, shoved by 0.02": _pendulum(0.02),
    "the patrolling car": Case(_car, judge_patrol, CAR.MAX_GAP, lambda pose: [0, 0], _ram),
}


def _act(case: Case, policy: str, space: Any, state: Any, mask: np.ndarray, generator: Any) -> Any:
    """`random` ignores the mask. The others get the allowed action that is nearest to their wish."""
    is_discrete = isinstance(space, gym.spaces.Discrete)
    if policy == "random":
        wish = generator.uniform(-1, 1, space.shape)
        return int((wish + 1) / 2 * space.n) if is_discrete else (wish * space.high).astype(space.dtype)
    wish = (case.stall if policy == "stalling" else case.harm)(state)
    if is_discrete:
        return min(range(3), key=lambda action: (not mask[action], abs(action - 1 - wish[0])))
    return np.array(wish, space.dtype) * space.high


def _true_state(env: Any) -> list[float]:
    bare = env.unwrapped
    return [float(each) for each in (bare.pose if hasattr(bare, "pose") else bare.state)]


def soak(case: Case, env: Any, policy: str, episodes: int) -> tuple[int, Counter[str]]:
    """The longest wait, and in how many episodes each fault was found. An exception ends the run."""
    longest, found, generator = 0, Counter[str](), np.random.default_rng(0)
    for seed in range(episodes):
        env.reset(seed=seed)
        states, visits, is_over, was_empty = [_true_state(env)], [], False, False
        while not is_over:
            mask = env.action_masks()
            was_empty |= not mask.any()
            action = _act(case, policy, env.action_space, states[-1], mask, generator)
            _, _, terminated, truncated, info = env.step(action)
            if info["accepting"]:
                visits.append(len(states))
            states.append(_true_state(env))
            is_over = terminated or truncated
        wait, faults = case.judge(states, visits)
        faults |= {"late": wait > case.limit, "empty masks": was_empty, "violations": info["violated"]}
        found.update(name for name, is_fault in faults.items() if is_fault)
        longest = max(longest, wait)
    return longest, found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--only", default="", help="a part of the worlds' names")
    arguments = parser.parse_args()
    episodes, failed = arguments.episodes, False
    if not (cases := {name: case for name, case in CASES.items() if arguments.only in name}):
        parser.error(f"The worlds are: {'; '.join(CASES)}.")
    print(f"{describe_machine()}. {episodes:,} episodes a cell: the longest wait in steps, and faults.\n")
    print(f"| world | limit | {' | '.join(POLICIES)} |", "| --- " * 5 + "|", sep="\n")
    for name, case in cases.items():
        env = case.make()
        results = [soak(case, env, policy, episodes) for policy in POLICIES]
        failed |= any(faults for _, faults in results)
        cells = (f"{longest}, {dict(faults) or 'none'}" for longest, faults in results)
        print(f"| {name} | {case.limit} | {' | '.join(cells)} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
