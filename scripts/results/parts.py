"""What the sections share."""

import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rhltl_agents
from rhltl_agents import Results
from rhltl_agents.experiments.statistics import paired_ratio
from rhltl_agents.experiments.summary import Row
from rhltl_agents.experiments.tables import cells_of, heading, with_margin

ROOT = Path(__file__).resolve().parents[2]
SWEEPS, WORK = ROOT / "scripts" / "sweeps", ROOT / "runs" / "results"
LEARNER = "maskable-ppo"


class Section(NamedTuple):
    results: list[Results]  # all that it rests on
    texts: dict[str, str]  # by placeholder
    pictures: dict[str, bytes]  # by file name


def run_sweep(name: str) -> Results:
    path = SWEEPS / f"{name}.toml"
    results = rhltl_agents.sweep(path, WORK / name, report=lambda line: print(line, flush=True))
    if results.failures:
        sys.exit(f"These cells failed: {results.failures}")
    return results


def markdown(lines: Iterable[Mapping[str, str]]) -> str:
    first, *others = lines
    rows = [first.keys(), ["---"] * len(first), first.values(), *(line.values() for line in others)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_table(page: Path, table: str) -> None:
    place = re.compile(r"(?<=<!-- table -->\n).*?(?=<!-- end of table -->)", re.DOTALL)
    text, places = place.subn(lambda _: f"\n{table}\n\n", page.read_text("utf-8"))
    if places != 1:
        raise SystemExit(f"{page} needs the lines <!-- table --> and <!-- end of table -->, once each.")
    page.write_text(text, "utf-8")


def protocol(results: Results, task: str) -> str:
    (steps,) = {one.settings["steps"] for one in results.evaluations if one.settings and one.task == task}
    return f"{heading(results, task).rpartition(': ')[2]}. Learners train for {steps:,} steps."


def columns(row: Row, *names: str) -> dict[str, str]:
    """Those of `rhltl compare`, and "violations in training"."""
    in_training = row.flat()["training_violations"]
    cells = cells_of(row) | {"violations in training": "" if in_training is None else f"{in_training:,}"}
    return {name: cells[name] for name in names}


def ratio(row: Row, other: Row) -> str:
    rewards = (np.array([one.episodes["reward"] for one in each.evaluations]) for each in (row, other))
    return "" if row is other else with_margin(paired_ratio(*rewards), 3)
