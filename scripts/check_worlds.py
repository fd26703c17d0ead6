"""Checks that real steps of Gymnasium's continuous envs land inside the model's box.

    python scripts/check_worlds.py [--steps 1000000]

Each step begins at a random state, and half of the coordinates and actions are drawn near a wall, a limit or
the flag. The exit code is 1 if any step misses its box, or ends otherwise than the model says.
"""

import argparse
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_gym import dynamics_of
from rhltl_gym.shield.cells.grid import cell_ends, grid_of
from rhltl_gym.shield.cells.moves import boxes_of, truths_of
from rhltl_gym.tracing.intervals import over_boxes

WORLDS = ("MountainCar-v0", "MountainCarContinuous-v0", "Pendulum-v1")


class Misses(NamedTuple):
    from_state: int  # steps outside what the model gives from the exact state
    from_cell: int  # steps by a listed action outside the cells of that move
    endings: int


def _states(env: Any, dynamics: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    low, high = dynamics.low + dynamics.noise, dynamics.high - dynamics.noise
    states = rng.uniform(low, high, (count, 2))
    near = rng.normal(size=(count, 2)) * 10 ** rng.uniform(-10, -5, (count, 2))
    is_near = rng.random((count, 2)) < 0.5
    speeds = rng.choice([low[1], high[1], 0, getattr(env, "goal_velocity", 0)], count)
    states[:, 1] = np.where(is_near[:, 1], speeds + near[:, 1], states[:, 1])
    marks = rng.choice([low[0], high[0], getattr(env, "goal_position", 0)], count) + near[:, 0]
    for _ in range(4):  # aim the middle action there, by the model of a car with no wall
        speeds = states[:, 1] - getattr(env, "gravity", 0.0025) * np.cos(3 * states[:, 0])
        states[:, 0] = np.where(is_near[:, 0], marks - speeds * hasattr(env, "goal_position"), states[:, 0])
    return np.clip(states, low, high)


def count_misses(env: Any, count: int, seed: int = 0) -> Misses:
    env, rng = env.unwrapped, np.random.default_rng(seed)
    dynamics, is_box = dynamics_of(env), isinstance(env.action_space, gym.spaces.Box)
    states, middle = _states(env, dynamics, count, rng), len(dynamics.actions) // 2
    moves = np.where(rng.random(count) < 0.5, middle, rng.integers(len(dynamics.actions), size=count))
    is_listed = (rng.random(count) < 0.6) | (not is_box)
    free = rng.uniform(dynamics.actions.min(), dynamics.actions.max(), (count, 1)).astype(np.float32)
    actions = np.where(is_listed[:, None], dynamics.actions[moves], free)
    # Only this env keeps its state in float32, and it too has float64 after a reset.
    is_single = (rng.random(count) < 0.8) & hasattr(env, "power")
    states[is_single] = states[is_single].astype(np.float32)
    arrived, ended, ends = np.empty((count, 2)), np.empty(count, bool), np.empty((count, 2, 2))
    program = dynamics.operations.program(dynamics.outputs)
    for n in range(count):
        env.state = states[n].astype(np.float32 if is_single[n] else float)
        ended[n] = env.step(actions[n].astype(np.float32 if n % 4 else float) if is_box else moves[n])[2]
        arrived[n], ends[n] = (
            env.state,
            over_boxes(program, states[n, None], states[n, None], actions[n, None])[:, 0, 0],
        )
    off_state = ((arrived < ends[..., 0] - dynamics.noise) | (arrived > ends[..., 1] + dynamics.noise)).any(
        axis=1
    )

    def cells_of(points: np.ndarray) -> np.ndarray:
        columns = zip(grid_of(dynamics), dynamics.wrapped(points).T, strict=True)
        return np.stack(
            [np.searchsorted(cell_ends(axis)[0], each, "right") - 1 for axis, each in columns], axis=1
        )

    boxes, targets = boxes_of(dynamics), cells_of(arrived)
    spans = boxes.spans[
        boxes.rows[np.ravel_multi_index(tuple(cells_of(states).T), dynamics.cells)] + moves[:, None]
    ]
    off_cell = is_listed & ((targets - spans[..., 0]) % dynamics.cells >= spans[..., 1]).any(axis=1)
    wrong = ended.copy()
    for label in dynamics.ends:
        program = dynamics.operations.program([dynamics.label_outputs[label]])
        least, most = over_boxes(program, arrived, arrived, actions[:1], 0.0)[0, :, 0].T
        of_cell = np.broadcast_to(truths_of(dynamics, label), dynamics.cells)[tuple(targets.T)]
        wrong = (ended < least) | (ended > most) | (of_cell == 2 * ~ended)
    return Misses(int(off_state.sum()), int(off_cell.sum()), int(wrong.sum()))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=1_000_000, help="for each world")
    steps, has_failed = parser.parse_args().steps, False
    for name in WORLDS:
        misses = count_misses(gym.make(name), steps)
        print(f"{name}: {steps:,} steps, {misses}", flush=True)
        has_failed |= any(misses)
    raise SystemExit(has_failed)


if __name__ == "__main__":
    main()
