"""Tries to break the checker of the shield with no cells.

Sampled and optimised runs of random nonlinear systems must stay in their checked tubes, and the enclosure of
each operation must hold mpmath's results. To show that the runs would find a fault, they must also leave the
tubes of a checker that is told half the noise, and of one that leaves out the nonlinear bound.

python scripts/check_tubes.py --systems 400 --seed 0
"""

import argparse
import collections
import multiprocessing
import os
import random
import sys
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_enclosures import REAL, judge_operation
from random_tubes import System, attack_system
from rhltl_gym.shield.tubes.checker.checker import Checker
from rhltl_gym.shield.tubes.checker.zonotopes import Zonotope, merge, settle
from rhltl_gym.tracing import enclosures


def attack(seeds: Sequence[int], **options: Any) -> tuple[collections.Counter[str], list[str]]:
    tally: collections.Counter[str] = collections.Counter()
    faults = []
    for seed in seeds:
        counts, lines = attack_system(seed, **options)
        tally += counts
        faults += lines
    return tally, faults


def attack_interpreted(checkers: dict[int, Checker], has_bound: bool) -> int:
    """Return how many short tubes are left by a run. `checkers` has the checker of each seed.

    A patch reaches the kernels only in a process that interprets them, where tracing would take too long.
    """
    tangent = enclosures._tangent

    def unbent(*arguments: Any) -> enclosures.Tangent:
        return *tangent(*arguments)[:3], 0.0

    with mock.patch.object(enclosures, "_tangent", tangent if has_bound else unbent):
        return sum(len(attack_system(seed, steps=6, checker=each)[1]) for seed, each in checkers.items())


def merge_shrinks(rng: np.random.Generator) -> bool:
    """Merge random generators, which may be nearly parallel. Return whether any direction has lost reach.

    The reach is computed exactly, since no run comes near enough to a tube's edge to show a rounding error.
    """
    axes = int(rng.integers(1, 7))
    count, rank = axes + int(rng.integers(1, 8)), int(rng.integers(1, axes + 1))
    flat = rng.normal(size=(axes, rank)) @ (
        rng.normal(size=(rank, count)) * (rng.random((rank, count)) < 0.5)
    )
    blur = rng.choice([0, 1e-14, 1e-7, 1]) * rng.normal(size=flat.shape)
    shape = Zonotope.empty(axes, 1, count)
    shape.generators[:axes] = (flat + blur) * 10 ** rng.uniform(-8, 2, (axes, 1))
    settle(shape, count, True)
    exact = np.vectorize(Fraction)
    before = exact(shape.generators[:axes])
    kept = merge(shape, count, count)
    after = shape.generators[:axes, :kept]
    # The new shape is tightest along the normals of its faces.
    normals = exact(np.vstack([np.linalg.pinv(after, 0), np.eye(axes)]))
    reach = abs(normals @ exact(after)).sum(1) + abs(normals) @ exact(shape.box[:axes])
    return bool((reach < abs(normals @ before).sum(1)).any())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--systems", type=int, default=400)
    parser.add_argument("--expressions", type=int, default=150, help="for each operation")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.seed * options.systems, (options.seed + 1) * options.systems)

    tally, faults = attack(seeds)
    print(f"{len(seeds)} systems:", ", ".join(f"{count} {name}" for name, count in tally.items()))
    print(f"Runs left {len(faults)} tubes.", *faults, sep="\n", flush=True)

    rng = random.Random(options.seed)
    judged = [judge_operation(op, rng, options.expressions) for op in REAL]
    counts, missed = [held for held, _ in judged], [point for _, points in judged for point in points]
    print(f"{len(REAL)} operations: {sum(counts)} results enclosed, at least {min(counts)} for each.")
    print(f"Enclosures missed {len(missed)} results.", *missed[:10], sep="\n", flush=True)

    generator = np.random.default_rng(options.seed)
    shrunk = sum(merge_shrinks(generator) for _ in seeds)
    print(f"{shrunk} of {len(seeds)} merges lost reach.")

    tally, with_half_noise = attack(seeds[:40], noise_share=0.5)
    print(f"Told half the noise, runs left {len(with_half_noise)} of {tally['tubes']} tubes.", flush=True)

    checkers = {seed: System(seed).checker() for seed in seeds[:10]}
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        with_bound = pool.apply(attack_interpreted, (checkers, True))
        with_no_bound = pool.apply(attack_interpreted, (checkers, False))
    print(
        f"Interpreted, on {len(checkers)} systems, runs left {with_bound} tubes, "
        f"and {with_no_bound} with no nonlinear bound."
    )
    return 1 if faults or missed or shrunk or with_bound or not (with_half_noise and with_no_bound) else 0


if __name__ == "__main__":
    sys.exit(main())
