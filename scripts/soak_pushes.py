"""Keeps a patrol going under each shield while it is pushed about, and exits with 1 on any fault.

The monitor shares no code with the shield. It follows the true cell through the automaton, and networkx tells
it which product states are violations and which are accepting visits.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from plain_energy import product_tables
from rhltl_gym import ShieldWrapper, Task, load_task

SHARE = 0.02  # of the steps

CASES: dict[str, dict[str, Any]] = {
    "energy": {},
    "energy, `max_gap=120`": {"max_gap": 120},
    "budget, `mean_gap=120`": {"mean_gap": 120},
    "budget, slip 0.1": {"slip": 0.1},
    "deadline, `max_gap=120`": {"shield": "deadline", "max_gap": 120},
    "safety": {"shield": "safety"},
    "off": {"shield": "off"},
}


class Jostled(gym.Env[Any, Any]):
    """After a move, a push may take the agent on to a neighbour."""

    def __init__(self, task: Task) -> None:
        self.system = system = task.system
        self.action_space = gym.spaces.Discrete(system.num_actions)
        self.observation_space = gym.spaces.Discrete(system.num_states)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.cell = self.system.initial
        return self.cell, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        system, draw = self.system, self.np_random
        chances = system.outcomes.of_move(self.cell * system.num_actions + action)
        self.cell = int(draw.choice(list(chances), p=list(chances.values())))
        if is_pushed := bool(draw.random() < SHARE):
            self.cell = int(draw.choice(system.successors[self.cell][system.successors[self.cell] >= 0]))
        return self.cell, 0.0, False, False, {"pushed": is_pushed, "strayed": self.cell not in chances}


def soak(name: str, steps: int, slip: float = 0.0, **options: Any) -> tuple[Counter[str], Counter[str]]:
    """The counts and the faults. The policy is random where the shield keeps time, and else the fallback."""
    task = load_task(name).with_slip(slip)
    following, energies = product_tables(task.system.support, task.automaton)
    env = ShieldWrapper(
        Jostled(task), task, lambda env: task.system.states[env.cell], on_mismatch="recover", **options
    )
    counts, faults, bound = Counter[str](), Counter[str](), env.gap_bound
    cell, stage, gap, was_pushed = env.reset(seed=0)[0], task.automaton.initial[0], 0, False
    for wish in np.random.default_rng(1).integers(task.system.num_actions, size=steps).tolist():
        stage, gap = following[cell, stage], gap + 1
        cell, _, terminated, _, info = env.step(
            wish if env.tables.keeps_time else env.shield.fallback_action()
        )
        is_visit, is_violation = energies[cell, stage] == 0, energies[cell, stage] == np.inf
        was_pushed |= info["pushed"]
        found = {
            "violation not reported": is_violation and not (info["violated"] and terminated),
            "violation reported wrongly": info["violated"] and not is_violation,
            "violation with no push": is_violation and not info["pushed"],
            "wrong visit": info["accepting"] != is_visit,
            "wrong mismatch": info["mismatch"] != info["strayed"],
            "setback with no push": info["setback"] > 0 and not was_pushed,
            "late": bound is not None and gap > bound + info["setback"],
            "empty mask": not info["action_mask"].any(),
        }
        faults.update(fault for fault, is_there in found.items() if is_there)
        counts.update(mismatches=int(info["mismatch"]), violations=int(is_violation), visits=int(is_visit))
        counts.update({"steps of rounds": gap, "setback": info["setback"]} if is_visit else {})
        if is_visit or terminated:
            gap, was_pushed = 0, False
        if terminated:
            cell, stage = env.reset()[0], task.automaton.initial[0]
    return counts, faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000, help="under each shield")
    parser.add_argument("--task", default="patrol")
    arguments, has_faults = parser.parse_args(), False
    print("| shield | mismatches | violations | visits | mean gap | mean setback | faults |")
    print("| --- " * 7 + "|")
    for title, options in CASES.items():
        counts, faults = soak(arguments.task, arguments.steps, **options)
        totals = (f"{counts[name]:,}" for name in ("mismatches", "violations", "visits"))
        means = (f"{counts[name] / max(counts['visits'], 1):.1f}" for name in ("steps of rounds", "setback"))
        print(f"| {title}", *totals, *means, f"{dict(faults) or 'none'} |", sep=" | ", flush=True)
        has_faults |= bool(faults)
    return int(has_faults)


if __name__ == "__main__":
    sys.exit(main())
