"""Plays shielded envs with a random agent, and prints the counts that docs/your-env.md gives.

Outcomes are judged by the env's own rewards, not by what the shield reports.
"""

import argparse
import sys
from typing import Any, NamedTuple

import gymnasium as gym

from rhltl_gym import shield_env

_TAXI = next(name for name in gym.registry if name.startswith("Taxi"))
_FALL = -100


class Case(NamedTuple):
    name: str
    keywords: dict[str, Any]
    formula: str
    risk: float | None = None
    episodes: int = 1000


CASES = {
    "lake": Case("FrozenLake8x8-v1", {"is_slippery": False}, "F goal & G !hole"),
    "cliff": Case("CliffWalking-v1", {}, "F goal & G !cliff"),
    "taxi": Case(_TAXI, {}, "F delivered"),
    "lava": Case("minigrid:MiniGrid-LavaCrossingS9N2-v0", {}, "F goal & G !lava"),
    "door": Case("minigrid:MiniGrid-DoorKey-8x8-v0", {}, "F goal"),
    "corridor": Case("minigrid:MiniGrid-KeyCorridorS3R2-v0", {}, "F goal"),
    "slippery-cliff": Case("CliffWalking-v1", {"is_slippery": True}, "F goal & G !cliff"),
    "rain": Case(_TAXI, {"is_rainy": True}, "F delivered"),
    "slippery-lake": Case("FrozenLake8x8-v1", {}, "F[0:200] goal & G !hole", 0.1, 10_000),
}


def outcome(env: Any, seed: int) -> str:
    _, info = env.reset(seed=seed)
    while True:
        _, reward, terminated, truncated, info = env.step(env.action_space.sample(info["action_mask"]))
        if reward == _FALL:
            return "failed"
        if terminated:
            has_won = env.unwrapped.s == env.unwrapped.nS - 1 if "Cliff" in env.spec.id else reward > 0
            if has_won == info["violated"] or has_won != info["accepting"]:
                raise AssertionError(f"The info misreports the end of episode {seed}: {info}")
            return "succeeded" if has_won else "failed"
        if truncated:
            return "cut short"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CASES, default=list(CASES))
    columns, missed = ("succeeded", "failed", "cut short"), 0
    print(f"| env | formula | episodes | {' | '.join(columns)} |", "| --- " * 6 + "|", sep="\n")
    for case in map(CASES.__getitem__, parser.parse_args().only):
        env = shield_env(gym.make(case.name, **case.keywords), case.formula, risk=case.risk)
        env.action_space.seed(0)
        outcomes = [outcome(env, seed) for seed in range(case.episodes)]
        counts = [outcomes.count(column) for column in columns]
        risk = case.risk or 0
        missed += counts[1] > case.episodes * risk + 3 * (case.episodes * risk * (1 - risk)) ** 0.5
        name = ", ".join(
            [case.name.removeprefix("minigrid:"), *(f"{k}={v}" for k, v in case.keywords.items())]
        )
        task = f"`{case.formula}`" + (f", `risk={risk}`" if risk else "")
        print(f"| `{name}` | {task} | {' | '.join(f'{n:,}' for n in (case.episodes, *counts))} |", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
