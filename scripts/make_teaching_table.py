"""Trains with and without the shield as a teacher, and writes the table of docs/teaching.md.

Each finished training is kept in runs/results/teaching, so the script can be stopped and run again.
"""

import argparse
import functools
import json
import multiprocessing
import os
import shutil
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import rhltl_agents
import rhltl_gym
from machine import describe_machine
from results.parts import ROOT, WORK, markdown, write_table
from rhltl_agents import Run, storage
from rhltl_agents.experiments.episodes import play
from rhltl_agents.experiments.statistics import chance
from rhltl_agents.experiments.tables import with_margin
from rhltl_agents.foreign.task import ForeignTask
from rhltl_agents.learning.checkpoints import Progress
from rhltl_agents.seeds import FIRST_VALIDATION_SEED
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.sweeps.local import ONE_THREAD

PAGE = ROOT / "docs" / "teaching.md"
ENVS = {
    "LavaCrossing": ("minigrid:MiniGrid-LavaCrossingS9N2-v0", "F goal & G !lava"),
    "DoorKey": ("minigrid:MiniGrid-DoorKey-8x8-v0", "F goal"),
    "FrozenLake": ("FrozenLake8x8-v1", "F goal & G !hole"),
}


class RewardedTask(ForeignTask):
    """Its envs pay `TaskReward`. A run that is opened from its folder has the plain env again."""

    def make_env(self, *arguments: Any, **shield: Any) -> gym.Env[Any, Any]:
        return rhltl_gym.TaskReward(super().make_env(*arguments, **shield))


def _layout(env: Any) -> bytes:
    return env.unwrapped.grid.encode().tobytes()


@functools.cache
def _judged_layouts(env_id: str) -> set[bytes]:
    env = gym.make(env_id)
    return {env.reset(seed=seed) and _layout(env) for seed in range(Sizes().episodes)}


class _WithoutJudgedLayouts(gym.Wrapper[Any, Any, Any, Any]):
    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        first = self.env.reset(seed=seed, options=options)
        while _layout(self) in _judged_layouts(self.unwrapped.spec.id):  # type: ignore[union-attr]
            first = self.env.reset(options=options)
        return first


class HeldOutTask(ForeignTask):
    """Its envs pass over each MiniGrid layout on which a policy is judged, which new seeds alone don't."""

    def make_env(self, *arguments: Any, **shield: Any) -> gym.Env[Any, Any]:
        return _WithoutJudgedLayouts(super().make_env(*arguments, **shield))


class Method(NamedTuple):
    title: str
    settings: dict[str, Any]
    kind: type[ForeignTask] = ForeignTask


METHODS = {
    "bare": Method("no shield", {"shield": "off"}),
    "rewarded": Method("`TaskReward`, no shield", {"shield": "off"}, RewardedTask),
    "safe": Method('`shield="safety"`, `teach=0`', {"shield": "safety", "teach": 0}),
    "shielded": Method("the shield, `teach=0`", {"teach": 0}),
    "taught": Method("the shield, `teach=1`", {}),
    "held-out": Method("the same, never on a judged layout", {}, HeldOutTask),
}
LEFT_OUT = {("FrozenLake", "held-out"), ("DoorKey", "safe")}  # it has one layout; there is nothing to forbid
ROWS = [(env, method) for env in ENVS for method in METHODS if (env, method) not in LEFT_OUT]


class Sizes(NamedTuple):
    steps: int = 100_000
    seeds: int = 3
    episodes: int = 300
    checks: int = 10  # of the success without the shield, during training
    check_episodes: int = 50


class Job(NamedTuple):
    env: str
    method: str
    seed: int
    sizes: Sizes

    @property
    def name(self) -> str:
        return "-".join(map(str, (self.env, self.method, self.seed, *self.sizes, rhltl_gym.__version__)))


def _successes(run: Run, conditions: Conditions, seeds: range, most_failures: int) -> list[int]:
    """Stops once there are too many failures, since those take longest."""
    outcomes: list[int] = []
    with conditions.make_env(run.task, run.settings.episode_steps or 0) as env:
        agent = run.agent(env)
        watch = _require_no_help if conditions.shield == "off" else None
        for seed in seeds:
            outcomes.append(int(play(agent, env, seed, watch).succeeded))
            if outcomes.count(0) > most_failures:
                break
    return outcomes


def _require_no_help(reward: float, info: Any) -> None:
    if info["intervened"] or not (info["violated"] or info["action_mask"].all()):
        raise RuntimeError("An action was masked with the shield off, so the table would flatter the policy.")


def measure(job: Job, work: Path) -> float:
    """Train and judge one policy, and keep its figures. Returns the seconds that this took."""
    began, folder, method, sizes = time.monotonic(), work / job.name, METHODS[job.method], job.sizes
    reached: list[int] = []

    def check(progress: Progress, total_steps: int) -> None:
        if not reached and progress.curve[-1]["steps"] == progress.steps > 0:
            run, spare = Run.open(folder), sizes.check_episodes // 10
            seeds = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + sizes.check_episodes)
            if _successes(run, run.conditions.under("off"), seeds, spare).count(0) <= spare:
                reached.append(progress.steps)

    shutil.rmtree(folder, ignore_errors=True)
    # These change nothing that is learnt. They give `check` its moments, and the policy of each.
    watched = {"evaluations": sizes.checks, "evaluation_episodes": 1, "checkpoint_seconds": 0}
    settings: dict[str, Any] = method.settings | watched | {"steps": sizes.steps, "seed": job.seed}
    rhltl_agents.train(folder, method.kind.of(*ENVS[job.env]), report=check, **settings)
    run, seeds = Run.open(folder), range(sizes.episodes)
    shielded = Conditions.on(run.task)
    figures = {
        **run.read_checkpoint().progress.episodes,
        "reached": reached[0] if reached else None,
        "with": _successes(run, shielded, seeds, len(seeds)),
        "without": _successes(run, shielded.under("off"), seeds, len(seeds)),
        "machine": describe_machine(),
    }
    storage.write_atomically(work / f"{job.name}.json", json.dumps(figures).encode())
    return time.monotonic() - began


def _line(env: str, method: str, records: list[dict[str, Any]]) -> dict[str, str]:
    def column(name: str) -> np.ndarray:
        return np.array([np.atleast_1d(record[name]) for record in records], float)

    def success(name: str) -> str:
        return with_margin(chance(column(name), np.ones_like(column(name))), 3)

    failed, ended = column("failures").sum(), column("episodes").sum()
    return {
        "env": env,
        "trained with": METHODS[method].title,
        "failed training episodes": f"{failed:,.0f} of {ended:,.0f}",
        "thousand steps to 90%, by seed": ", ".join(
            f"{record['reached'] / 1000:.0f}" if record["reached"] else "never" for record in records
        ),
        "success with the shield": success("with"),
        "success without": success("without"),
        "without, by seed": ", ".join(f"{share:.3f}" for share in column("without").mean(axis=1)),
    }


def make_table(sizes: Sizes, work: Path, workers: int) -> str:
    def record(job: Job) -> Path:
        return work / f"{job.name}.json"

    seeds = range(sizes.seeds)
    jobs = [Job(env, method, seed, sizes) for env, method in reversed(ROWS) for seed in seeds]
    pending = [job for job in jobs if not record(job).exists()]
    print(f"{len(jobs)} trainings: {len(jobs) - len(pending)} finished already.", flush=True)
    os.environ.update(ONE_THREAD)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(measure, job, work): job for job in pending}
        for number, future in enumerate(as_completed(futures), start=1):
            job, seconds = futures[future], future.result()
            share = np.mean(json.loads(record(job).read_text())["without"])
            print(f"{number}/{len(pending)} {job.name}: {share:.3f} unshielded, {seconds:.0f} s", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)

    records = {job[:3]: json.loads(record(job).read_text()) for job in jobs}
    lines = [_line(env, method, [records[env, method, seed] for seed in seeds]) for env, method in ROWS]
    machines = " and ".join(sorted({one["machine"] for one in records.values()}))
    return (
        f"{markdown(lines)}\n\nEach row has {sizes.seeds} training seeds of {sizes.steps:,} steps, each "
        f"judged on {sizes.episodes} episodes.\nThe 90% is checked {sizes.checks} times in training, on "
        f"{sizes.check_episodes} validation episodes.\nMade by rhltl-gym {rhltl_gym.__version__} on "
        f"{machines}, with `scripts/make_teaching_table.py`."
    )


def remake(
    sizes: Sizes | None = None, work: Path = WORK / "teaching", page: Path = PAGE, workers: int = 2
) -> None:
    table = make_table(sizes or Sizes(), work, workers)
    print(table)
    write_table(page, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in Sizes._field_defaults.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default)
    parser.add_argument("--work", type=Path, default=WORK / "teaching", help="where trainings are kept")
    parser.add_argument("--page", type=Path, default=PAGE)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    remake(Sizes(*(getattr(given, name) for name in Sizes._fields)), given.work, given.page, given.workers)


if __name__ == "__main__":
    main()
