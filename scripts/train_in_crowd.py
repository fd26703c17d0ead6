"""Trains learners on `RHLTL-Crowd-v0`, with the shield and with a penalty in its place, and prints a table.

They are judged on seeds that neither training nor its validation sees. It exits with 1 if the shielded
learner collides in training, or collects less than 1.1 times what `greedy` does.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import rhltl_agents
from machine import describe_machine
from rhltl_agents.experiments.statistics import paired_ratio
from rhltl_agents.experiments.summary import Row
from rhltl_agents.experiments.tables import cells_of, with_margin

_LEARNERS = {"shielded": {}, "penalty": {"shield": "off", "violation_penalty": 100}}
_COLUMNS = (
    "accepting visits",
    "longest gap",
    "setback",
    "longest net gap / bound",
    "violations",
    "collisions",
)
_LEAST_RATIO = 1.1


def _trained(folder: Path, **settings: Any) -> Path:
    begin = rhltl_agents.resume if folder.exists() else rhltl_agents.train
    return begin(folder, "crowd", evaluations=2, **settings).folder


def _rewards(row: Row) -> np.ndarray:
    return np.array([one.episodes["reward"] for one in row.evaluations])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=3e6, help="of each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--out", help="keep the runs in this folder, and go on with any that it has")
    arguments = parser.parse_args()
    names = ["greedy", "random"]
    with tempfile.TemporaryDirectory() as scratch:
        folders = [
            _trained(
                Path(arguments.out or scratch, f"{name}-{seed}"), steps=arguments.steps, seed=seed, **own
            )
            for name, own in _LEARNERS.items()
            for seed in range(arguments.seeds)
        ]
        rows = rhltl_agents.compare([*names, *folders], episodes=arguments.episodes).rows
    # Every ratio is to the shielded `greedy`, so the one with no shield, a reference too, is left out.
    rows = [row for row in rows if row.trainings or row.conditions.shield != "off"]
    table = dict(zip([*names, *_LEARNERS], rows, strict=True))
    ratios = {name: paired_ratio(_rewards(row), _rewards(table["greedy"])) for name, row in table.items()}

    titles = ["agent", "reward", "ratio to `greedy`", *_COLUMNS, "collisions in training"]
    print(f"{describe_machine()}. {arguments.episodes} episodes, {arguments.seeds} seeds of each learner.\n")
    print(f"| {' | '.join(titles)} |", "| --- " * len(titles) + "|", sep="\n")
    for name, row in table.items():
        cells, in_training = (
            cells_of(row),
            f"{row.training_setbacks['collisions']:,}" if row.trainings else "",
        )
        line = [
            name,
            cells["reward"],
            with_margin(ratios[name], 2),
            *map(cells.__getitem__, _COLUMNS),
            in_training,
        ]
        print(f"| {' | '.join(line)} |")
    ratio = ratios["shielded"]
    return int(
        not ratio or ratio.mean < _LEAST_RATIO or table["shielded"].training_setbacks["collisions"] > 0
    )


if __name__ == "__main__":
    sys.exit(main())
