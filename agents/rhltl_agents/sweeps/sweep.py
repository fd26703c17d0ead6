"""Runs the unfinished cells of a sweep (the points of its grid: see `cells.py`), and gathers the results."""

import base64
import contextlib
import itertools
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import rhltl_gym
from rhltl_agents import formats, storage
from rhltl_agents.experiments.evaluation import Evaluation
from rhltl_agents.experiments.results import Results, require_room_for_results
from rhltl_agents.extras import require_extra
from rhltl_agents.learning.runs import Folder
from rhltl_agents.sweeps.cells import Cell, Outcome
from rhltl_agents.sweeps.files import read_sweep_file
from rhltl_agents.sweeps.local import run_locally
from rhltl_agents.sweeps.on_ray import run_on_ray
from rhltl_gym import InputError
from rhltl_gym.base import checks
from rhltl_gym.base.options import takes_options

FORMAT = "rhltl-cell"
CELLS, SUPERSEDED, EVALUATION = "cells", "superseded", "evaluation.json"

_MOST_WORKERS = 1024


@takes_options
def sweep(
    path: Folder,
    folder: Folder,
    *,
    workers: int | None = None,
    ray: str | None = None,
    report: Callable[[str], None] = lambda line: None,
    **changes: Any,
) -> Results:
    """Run the sweep file at `path`, and keep its results in `folder`. A rerun skips the finished cells.

    A cell that records another version of rhltl-gym is run again. Its old results move to `superseded/`.

    Args:
        workers: how many cells run at once on this machine. The default is one for each core.
        ray: a Ray cluster's address, or "local" to start one. The default is plain processes.
        report: a function that is called with a line about each cell as it ends.
        changes: values that replace those of the sweep file. The keywords are task, formula, env_options,
            slip, movers, max_visits and every option of a shield.
    """
    folder = Path(folder)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = checks.whole_number("workers", cores if workers is None else workers, 1, _MOST_WORKERS)
    cells = read_sweep_file(Path(path), **changes)
    require_room_for_results(folder, overwrite=(folder / CELLS).is_dir())
    home = storage.of_any_length(folder)  # a cell's name is long
    stored = {cell.name: found for cell in cells if (found := _stored(home / CELLS / cell.name))}
    finished = {name: found.evaluation for name, found in stored.items() if not found.is_stale}
    # Learners take longest, so they start first.
    pending = sorted(
        (cell for cell in cells if cell.name not in finished), key=lambda cell: not cell.settings
    )
    if ray is None and any(cell.settings for cell in pending):
        require_extra("train", "A sweep with learners")
    report(f"{len(cells)} cells: {len(finished)} finished already, {len(pending)} to run.")
    if stale := [found.evaluation.made_by for found in stored.values() if found.is_stale]:
        report(
            f"{len(stale)} of those were made by rhltl-gym {', '.join(sorted(set(stale)))}, and run again."
        )

    (folder / CELLS).mkdir(parents=True, exist_ok=True)
    failures = {}
    if pending:
        outcomes = run_locally(pending, workers) if ray is None else run_on_ray(pending, ray, workers)
        with contextlib.closing(outcomes):
            for number, (cell, outcome) in enumerate(outcomes, start=1):
                if "error" in outcome:
                    failures[cell.name] = outcome["error"]
                else:
                    if cell.name in stored:
                        _set_aside(home, cell.name, stored[cell.name].evaluation.made_by)
                    finished[cell.name] = _store(home / CELLS / cell.name, outcome)
                report(f"{number}/{len(pending)} {'FAILED' if 'error' in outcome else 'done'} {cell.name}")
    results = _gather(cells, finished, failures)
    results.save(folder, overwrite=True)
    return results


def _gather(cells: list[Cell], finished: dict[str, Evaluation], failures: dict[str, str]) -> Results:
    return Results(
        [finished[cell.name] for cell in cells if cell.name in finished],
        range(cells[0].first_seed, cells[0].first_seed + cells[0].episodes),
        {cell.task_name: cell.episode_steps for cell in cells},
        {cell.task_name: cell.task for cell in cells},
        failures,
    )


class _Stored(NamedTuple):
    evaluation: Evaluation
    is_stale: bool


def _from_version_1(data: storage.Document) -> storage.Document:
    """Upgrade a stored cell from format version 1, which records no libraries. Only 0.1.0 wrote those."""
    return data | {"evaluation": data["evaluation"] | {"libraries": {storage.PACKAGE: "0.1.0"}}}


def _stored(place: Path) -> _Stored | None:
    path = place / EVALUATION
    if not path.exists():
        return None
    try:
        document = formats.read(path, FORMAT, _from_version_1)
        with storage.damage_to(path):
            evaluation = Evaluation(**document["evaluation"])
            return _Stored(
                evaluation, document["version"] > 1 and evaluation.made_by != rhltl_gym.__version__
            )
    except InputError as error:
        raise InputError(f"{error} Or delete it to run that cell again.") from None


def _set_aside(folder: Path, name: str, version: str) -> None:
    """Move the folder of a cell that another version made to `superseded/`, under an unused name.

    Such a cell is never deleted, because somebody may have published its numbers.
    """
    stem = f"{name}-by-{re.sub(r'[^A-Za-z0-9.]+', '-', version)[:40]}"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    places = (folder / SUPERSEDED / each for each in names)
    (folder / SUPERSEDED).mkdir(exist_ok=True)
    storage.move(folder / CELLS / name, next(place for place in places if not place.exists()))


def _store(place: Path, outcome: Outcome) -> Evaluation:
    """Replace the folder `place` with the files of a cell's outcome, and return its evaluation.

    The evaluation is written last, since its file marks the cell as finished.
    """
    shutil.rmtree(place, ignore_errors=True)
    for name, content in outcome["files"].items():
        if not (place / name).resolve().is_relative_to(place.resolve()):
            raise InputError(f"A worker sent a file for {name!r}, outside its cell. Check the cluster.")
        storage.write_atomically(place / name, base64.b64decode(content))
    fields = outcome["evaluation"]
    storage.write_atomically(place / EVALUATION, formats.as_bytes(FORMAT, {"evaluation": fields}, [fields]))
    return Evaluation(**fields)
