"""Runs 100 million shielded steps over the deterministic built-in tasks, and exits with 1 on any fault.

The monitor shares no code with the shield. It follows the executed actions through the map and the automaton,
and networkx tells it which product states are dead and which are accepting visits.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from machine import describe_machine, megabytes
from plain_energy import product_tables
from rhltl_gym import Shield, Task, load_task

_ENVS = 500
_MOST_GROWTH = 5  # megabytes, after the first tenth of a case


class Monitor:
    """For a deterministic automaton."""

    def __init__(self, task: Task, count: int) -> None:
        system, automaton = task.system, task.automaton
        self._moves, self._start = system.successors, (system.initial, *automaton.initial)
        self._next, self._energy = product_tables(system, automaton)
        self._unsafe = np.array(["unsafe" in system.labels_of(name) for name in system.states])
        self._cells, self._states, self._gaps = np.zeros((3, count), int)
        self.longest_gap, self.faults = 0, Counter[str]()

    def restart(self) -> None:
        self._cells[:], self._states[:] = self._start
        self._gaps[:] = 0

    def step(self, masks: np.ndarray, infos: dict[str, np.ndarray]) -> None:
        """`masks` are from before the step."""
        actions = infos["executed_action"]
        self._states, self._cells = self._next[self._cells, self._states], self._moves[self._cells, actions]
        energies = self._energy[self._cells, self._states]
        self._gaps += 1
        self.longest_gap = max(self.longest_gap, int(self._gaps.max()))
        self._gaps[energies == 0] = 0
        faults = {
            "violations": np.isinf(energies) | self._unsafe[self._cells],
            "empty masks": ~infos["action_mask"].any(axis=1),
            "masked moves made": masks[np.arange(len(actions)), actions] == 0,
            "wrong infos": (infos["state"] != self._cells) | (infos["accepting"] != (energies == 0)),
        }
        self.faults.update({name: int(found.sum()) for name, found in faults.items() if found.any()})


def _act(
    policy: str, envs: Any, observations: np.ndarray, masks: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`random` ignores the mask. `climbing` goes to the highest energy. `dawdling` uses the least slack."""
    if policy == "random":
        return noise.argmax(axis=1)
    parts = envs.layout.parts
    scores = (
        observations[:, parts["move_energy"]]
        if policy == "climbing"
        else -observations[:, parts["move_slack"]]
    )
    return np.where(masks, scores + 1e-3 * noise, -np.inf).argmax(axis=1)


def soak(env_id: str, policy: str, steps: int, **keywords: Any) -> tuple[Monitor, int | None, float]:
    """The monitor after two long episodes in each env, the gap's bound, and the growth in megabytes."""
    envs: Any = gym.make_vec(env_id, _ENVS, max_episode_steps=-1, autoreset_mode="same_step", **keywords)
    monitor, generator = Monitor(envs.task, _ENVS), np.random.default_rng(0)
    length, early = -(-steps // (2 * _ENVS)), 0.0
    for episode in range(2):
        observations, infos = envs.reset(seed=episode * _ENVS)
        monitor.restart()
        for step in range(length):
            masks = infos["action_mask"]
            actions = _act(policy, envs, observations, masks, generator.random(masks.shape, np.float32))
            observations, _, _, _, infos = envs.step(actions)
            monitor.step(masks, infos)
            if (episode, step) == (0, length // 5):
                early = megabytes()
    growth = megabytes() - early
    return monitor, envs.gap_bound, growth


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=1e8)
    total = parser.parse_args().steps
    env_ids = sorted(name for name in gym.registry if name.startswith("RHLTL-"))
    tasks = {name: load_task(name) for name in env_ids}
    env_ids = [
        name for name, task in tasks.items() if task.system.is_deterministic and not task.settings.movers
    ]
    policies = ("random", "climbing", "dawdling")
    steps, failed = int(np.ceil(total / (2 * len(env_ids) * len(policies)))), False
    print(f"{describe_machine()}. {steps:,} steps in each cell: longest gap, growth in memory, faults.\n")
    print(f"| env | `max_gap` | bound | {' | '.join(policies)} |", "| --- " * 6 + "|", sep="\n")
    for env_id in env_ids:
        for max_gap in (None, (Shield(load_task(env_id)).least_gap or 0) + 4):
            cells = []
            for policy in policies:
                monitor, bound, growth = soak(env_id, policy, steps, max_gap=max_gap)
                monitor.faults["gaps over the bound"] = monitor.longest_gap > min(
                    bound or 0, max_gap or 2**62
                )
                monitor.faults["leaks"] = growth > _MOST_GROWTH
                faults = dict(+monitor.faults)
                failed |= bool(faults)
                cells.append(f"{monitor.longest_gap}, {growth:+.1f} MB, {faults or 'none'}")
            print(f"| `{env_id}` | {max_gap or ''} | {bound} | {' | '.join(cells)} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
