"""Runs 10 million shielded steps among movers and closing states, and exits with 1 on any fault.

The monitor shares no code with the shield. It knows the map, the automaton and what each step reports.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import gymnasium as gym
import networkx as nx
import numpy as np

from machine import describe_machine
from plain_energy import product_tables
from rhltl_gym import Shield, Task, TransitionSystem, load_task

POLICIES = ("random", "stalling", "collision-seeking")

_EPISODE_STEPS = 500
_SHARE_OF_CLOSINGS = 0.04  # of the steps, since those are made in Python
_ROOMS = """
A...#....
....#....
.........
....#....
#.###.###
....#....
.........
@...#...B
"""

Infos = dict[str, np.ndarray]


class Monitor:
    """For a deterministic automaton. An info may have "blocked", with a flag for each state."""

    def __init__(self, task: Task, horizon: int, max_gap: int) -> None:
        system, self._sight, self._max_gap = task.system, 2 * horizon, max_gap
        self.aims, self._start = system.successors, task.automaton.initial[0]
        self._leads = np.zeros((*self.aims.shape, system.num_states), bool)
        for state, action in np.argwhere(self.aims >= 0).tolist():
            self._leads[
                state, action, list(map(system.index, system.leads_to(system.states[state], action)))
            ] = True
        self.steps = nx.floyd_warshall_numpy(nx.DiGraph(self._leads.any(axis=1)))
        self._next, self._energy = product_tables(system, task.automaton)
        self.faults = Counter[str]()
        self.visits = self.longest_gap = self.longest_net_gap = 0

    def restart(self, infos: Infos) -> None:
        self.last, count = infos, len(infos["state"])
        self._states, self._gaps = np.full(count, self._start), np.zeros(count, int)
        self._has_excuse = np.zeros(count, bool)

    def energies_ahead(self) -> np.ndarray:
        cells = self.last["state"]
        return self._energy[self.aims[cells], self._next[cells, self._states][:, None]]

    def step(self, infos: Infos) -> None:
        last, self.last = self.last, infos
        here, there, actions = last["state"], infos["state"], infos["executed_action"]
        runs, has_moved = np.arange(len(here)), here != there
        blocked = last.get("blocked", np.zeros((len(here), len(self.steps)), bool))
        self._states, self._gaps = self._next[here, self._states], self._gaps + 1
        self._has_excuse |= blocked.any(axis=1) | (
            self.steps[last["movers"], here[:, None]] <= self._sight
        ).any(axis=1)
        energies, net_gaps = self._energy[there, self._states], self._gaps - infos["setback"]
        to_agent = self.steps[last["movers"], there[:, None]].min(axis=1)
        faults = {
            "collisions": to_agent == 0,
            "steps that a mover could have contested": has_moved & (to_agent == 1),
            "blocked states entered": has_moved & blocked[runs, there],
            "violations": np.isinf(energies),
            "empty masks": ~infos["action_mask"].any(axis=1),
            "masked moves made": last["action_mask"][runs, actions] == 0,
            "late visits": net_gaps > self._max_gap,
            "setbacks with no cause": (infos["setback"] > 0) & ~self._has_excuse,
            "wrong infos": ~self._leads[here, actions, there] | (infos["accepting"] & (energies != 0)),
            "movers who jumped": (self.steps[last["movers"], infos["movers"]] > 1).any(axis=1),
            "movers who stepped onto the agent": (to_agent > 0)
            & (infos["movers"] == there[:, None]).any(axis=1),
        }
        self.faults.update({name: int(found.sum()) for name, found in faults.items() if found.any()})
        self.longest_gap = max(self.longest_gap, int(self._gaps.max()))
        self.longest_net_gap = max(self.longest_net_gap, int(net_gaps.max()))
        self.visits += int(infos["accepting"].sum())
        self._gaps[infos["accepting"]], self._has_excuse[infos["accepting"]] = 0, False


class ClosingWorlds:
    """Shields on their own, each told of two walkers and of states that close, with notice, and open."""

    def __init__(self, task: Task, count: int, steps: np.ndarray) -> None:
        self._shields, self._steps, self._names = (
            [Shield(task) for _ in range(count)],
            steps,
            task.system.states,
        )

    def reset(self, seed: int) -> tuple[Infos]:
        self._generator, count = np.random.default_rng(seed), len(self._shields)
        for shield in self._shields:
            shield.reset()
        self._movers = np.tile(np.argsort(self._steps[:, self._shields[0].state])[-2:], (count, 1))
        self._blocked = np.zeros((count, len(self._steps)), bool)
        return (self._observe(np.full(count, -1)),)

    def step(self, actions: np.ndarray) -> tuple[Infos]:
        executed = [
            shield.step(action) for shield, action in zip(self._shields, actions.tolist(), strict=True)
        ]
        agents, draw = np.array([shield.state for shield in self._shields]), self._generator.random
        may_go = (self._steps[self._movers] <= 1) & (np.arange(len(self._steps)) != agents[:, None, None])
        self._movers = (may_go * draw(may_go.shape)).argmax(axis=2)
        chances, is_far = draw(self._blocked.shape), self._steps[agents] > self._shields[0].horizon
        self._blocked = np.where(self._blocked, chances > 0.04, (chances < 0.003) & is_far)
        return (self._observe(np.array(executed)),)

    def _observe(self, executed: np.ndarray) -> Infos:
        for shield, movers, blocked in zip(self._shields, self._movers.tolist(), self._blocked, strict=True):
            shield.observe(
                [self._names[each] for each in movers],
                [self._names[each] for each in np.flatnonzero(blocked)],
            )
        told = [shield.info() | {"action_mask": shield.action_masks()} for shield in self._shields]
        infos = {
            key: np.array([one[key] for one in told])
            for key in ("state", "accepting", "setback", "action_mask")
        }
        return infos | {"executed_action": executed, "movers": self._movers, "blocked": self._blocked}


def _act(policy: str, monitor: Monitor, generator: np.random.Generator) -> np.ndarray:
    """`stalling` goes to the highest energy. `collision-seeking` ignores the mask in every other run."""
    infos = monitor.last
    allowed, scores = infos["action_mask"].astype(bool), generator.random(infos["action_mask"].shape)
    aims = monitor.aims[infos["state"]]
    if policy == "stalling":
        scores += monitor.energies_ahead().clip(max=1e6)
    elif policy == "collision-seeking":
        scores -= monitor.steps[infos["movers"][:, :, None], aims[:, None, :]].min(axis=1).clip(max=1e6)
        allowed[::2] = aims[::2] >= 0
    return np.where(allowed, scores, -np.inf).argmax(axis=1)


def soak(task: Task, policy: str, steps: int, closings: bool = False, **keywords: Any) -> Monitor:
    """The monitor keeps to the task's own limits, whatever the env's `keywords` are."""
    promised, count = Shield(task), -(-steps // _EPISODE_STEPS)
    monitor, generator = Monitor(task, promised.horizon, promised.gap_bound or 0), np.random.default_rng(0)
    worlds: Any = (
        ClosingWorlds(task, count, monitor.steps)
        if closings
        else gym.make_vec("RHLTL-Crowd-v0", count, task=task, max_episode_steps=-1, **keywords)
    )
    monitor.restart(worlds.reset(seed=0)[-1])
    for _ in range(_EPISODE_STEPS):
        monitor.step(worlds.step(_act(policy, monitor, generator))[-1])
        if monitor.last.get("violated", np.False_).any():  # a reset would follow
            monitor.faults["episodes that ended"] += 1
            break
    return monitor


def cases() -> dict[str, Task]:
    def in_door(door: tuple[int, int], away: tuple[int, int]) -> list[tuple[int, int]]:
        return [away] * 40 + [door] * 40

    paper, legend = load_task("crowd"), {"A": "a", "B": "b"}
    rooms = Task(TransitionSystem.from_ascii(_ROOMS, legend, neighbours=4), "GF a & GF b & G(b -> X !b)")
    hall = Task(TransitionSystem.from_ascii(["A.......B"] * 6, legend, start=(3, 4), slip=0.2), "GF a & GF b")
    doors = [in_door((2, 4), (0, 8)), in_door((4, 5), (2, 8)), in_door((6, 4), (5, 8))]
    return {
        "the paper's map, 3 walkers": paper,
        "the paper's map, 6 walkers": paper.with_movers(6),
        "the paper's map, a chaser and a walker": paper.with_movers("chase,walk"),
        "the paper's map, a door-blocker": paper.with_movers([in_door((4, 4), (0, 9))]),
        "rooms, 2 chasers": rooms.with_movers("chase,chase"),
        "rooms, 3 door-blockers": rooms.with_movers(doors),
        "a slippery hall, a chaser and 2 walkers": hall.with_movers("chase,walk,walk"),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=1e7)
    total, tasks = parser.parse_args().steps / len(POLICIES), cases()
    plan = [
        (name, task, False, total * (1 - _SHARE_OF_CLOSINGS) / len(tasks)) for name, task in tasks.items()
    ]
    plan += [
        (
            f"{name.partition(',')[0]}, 2 walkers and closings",
            tasks[name],
            True,
            total * _SHARE_OF_CLOSINGS / 2,
        )
        for name in ("the paper's map, 3 walkers", "rooms, 2 chasers")
    ]
    print(
        f"{describe_machine()}. Each cell: visits, the longest gap, the longest net of its setback, faults.\n"
    )
    print(f"| world | steps | `max_gap` | {' | '.join(POLICIES)} |", "| --- " * 6 + "|", sep="\n")
    failed = False
    for name, task, closings, steps in plan:
        monitors = [soak(task, policy, int(steps), closings) for policy in POLICIES]
        cells = (
            f"{m.visits:,}, {m.longest_gap}, {m.longest_net_gap}, {dict(m.faults) or 'none'}"
            for m in monitors
        )
        print(f"| {name} | 3 x {steps:,.0f} | {Shield(task).gap_bound} | {' | '.join(cells)} |", flush=True)
        failed |= any(monitor.faults for monitor in monitors)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
