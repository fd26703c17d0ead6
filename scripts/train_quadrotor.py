"""Trains SAC on the planar quadrotor, under the shield and with a penalty in its place, and prints a table.

The env's reward draws the quadrotor into the mast and away from both sites. The learner with no shield also
gets a penalty for each violation and a bonus for each visit, which the returns in the table leave out. A
violation ends the episode. The soak's monitor does the counting, on the true state. The script exits with 1
if there is a violation or a late visit under the shield.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import SAC

from machine import describe_machine
from rhltl_gym import AutomatonInObservation
from soak_tubes import PLANAR
from tube_judges import PlanarPatrol

_UNSEEN = 1_000_000  # This is the first seed of the evaluation. Training seeds its env once, far below it.


class Scored(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps `totals` of all episodes, and adds the penalty and the bonus to the reward."""

    def __init__(self, is_shielded: bool, penalty: float = 0, bonus: float = 0) -> None:
        keywords = {} if is_shielded else {"shield": "off", "max_gap": None}
        super().__init__(AutomatonInObservation(PLANAR.shielded_planar_quadrotor(**keywords)))
        self._penalty, self._bonus = penalty, bonus
        self._bare: Any = self.unwrapped
        self.totals: Counter[str] = Counter()
        self.reward = 0.0

    def reset(self, **keywords: Any) -> Any:
        result = self.env.reset(**keywords)
        self._judge = PlanarPatrol(PLANAR.MAX_GAP)
        self._judge.see(self._bare.state.tolist())
        return result

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        judge = self._judge
        due = PLANAR.MAX_GAP + (judge.visits[-1] if judge.visits else 0)
        judge.see(self._bare.state.tolist())
        is_visit, is_violation = judge.step in judge.visits[-1:], bool(judge.faults - {"late"})
        self.reward += float(reward)
        # A visit is counted as late once, at the step when it falls due, whether or not it ever comes.
        self.totals.update(
            steps=1,
            episodes=int(judge.step == 1),
            visits=int(is_visit),
            late=int(judge.step == due and not is_visit),
            violations=int(is_violation),
            changed=int(info["intervened"]),
        )
        shaped = float(reward) + self._bonus * is_visit - self._penalty * is_violation
        return observation, shaped, terminated or is_violation, truncated, info


def _trained(env: Scored, steps: int, seed: int) -> SAC:
    # At 50 Hz a round takes some 300 steps, so the discount must look that far ahead.
    learner = SAC(
        "MultiInputPolicy",
        env,
        learning_rate=1e-3,
        buffer_size=steps,
        learning_starts=min(1000, steps // 2),
        batch_size=128,
        gamma=0.995,
        train_freq=2,
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
        device="cpu",
    )
    return learner.learn(steps)


def _evaluated(learner: SAC, env: Scored, episodes: int) -> Scored:
    for seed in range(_UNSEEN, _UNSEEN + episodes):
        (observation, _), is_over = env.reset(seed=seed), False
        while not is_over:
            observation, _, terminated, truncated, _ = env.step(
                learner.predict(observation, deterministic=True)[0]
            )
            is_over = terminated or truncated
    return env


def _print_row(name: str, seed: int, phase: str, env: Scored) -> None:
    totals = env.totals
    counts = " | ".join(f"{totals[key]:,}" for key in ("steps", "episodes", "violations", "late", "visits"))
    mean, changed = env.reward / totals["episodes"], totals["changed"] / totals["steps"]
    print(f"| {name} | {seed} | {phase} | {counts} | {mean:.1f} | {changed:.0%} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000, help="of each run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--episodes", type=int, default=5, help="of each evaluation")
    parser.add_argument("--only", choices=["shielded", "penalty"])
    parser.add_argument("--penalty", type=float, default=100)
    parser.add_argument("--bonus", type=float, default=100, help="a round forgoes about 100 of the reward")
    arguments = parser.parse_args()
    if arguments.steps < 2 or arguments.episodes < 1:
        parser.error("--steps must be at least 2, and --episodes at least 1.")
    torch.set_num_threads(1)

    titles = ["learner", "seed", "phase", "steps", "episodes", "violations", "late visits", "visits"]
    titles += ["mean return", "actions changed"]
    print(describe_machine(), "", f"| {' | '.join(titles)} |", "| --- " * len(titles) + "|", sep="\n")
    guarded = []
    for seed in arguments.seeds:
        for name in [arguments.only] if arguments.only else ["shielded", "penalty"]:
            is_shielded = name == "shielded"
            training = Scored(True) if is_shielded else Scored(False, arguments.penalty, arguments.bonus)
            learner = _trained(training, arguments.steps, seed)
            _print_row(name, seed, "training", training)
            if is_shielded:
                guarded += [training, _evaluated(learner, Scored(True), arguments.episodes)]
                _print_row(name, seed, "unseen seeds, with the shield", guarded[-1])
            unguarded = _evaluated(learner, Scored(False), arguments.episodes)
            _print_row(name, seed, "unseen seeds, with no shield", unguarded)
    return int(any(env.totals["violations"] or env.totals["late"] for env in guarded))


if __name__ == "__main__":
    sys.exit(main())
