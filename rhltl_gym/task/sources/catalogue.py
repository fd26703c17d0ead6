"""The built-in tasks. Each ships with its automaton, so it needs no Spot and never changes meaning."""

import functools
import json
import os
from pathlib import Path

import numpy as np

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import InputError
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.task.sources.task_file import TaskParts, read_task_file
from rhltl_gym.task.task import Task
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

FOLDER = Path(__file__).with_name("builtin")
ENV_IDS = {"case-study": "RHLTL-Grid-v0", "delivery": "RHLTL-Delivery-v0", "patrol": "RHLTL-Patrol-v0"}
RANDOM_ENV_ID = "RHLTL-Random-v0"
SLIPPERY, SLIPPERY_ENV_ID = "slippery", "RHLTL-Slippery-v0"
CROWD, CROWD_ENV_ID = "crowd", "RHLTL-Crowd-v0"
USUAL_MOVERS = 3

_NAMES = {env_id: name for name, env_id in ENV_IDS.items()} | {SLIPPERY_ENV_ID: SLIPPERY, CROWD_ENV_ID: CROWD}
BUILTIN_NAMES = (*ENV_IDS, SLIPPERY, CROWD, *_NAMES, RANDOM_ENV_ID)

TaskSource = Task | str | os.PathLike[str]


def task_parts(source: str | os.PathLike[str], timeout: float | None = None) -> TaskParts:
    """Return the parts of a task, given a built-in task's name or env id, or a task file's path."""
    if source == RANDOM_ENV_ID:
        return _random_parts()
    name = _NAMES.get(source, source) if isinstance(source, str) else None
    if name == SLIPPERY:
        parts = task_parts("case-study")
        settings = parts.settings.updated(round_risk=0.1, mean_gap=50)
        return parts._replace(system=parts.system.with_slip(0.02), settings=settings)
    if name == CROWD:
        parts = task_parts("case-study")
        settings = parts.settings.updated(horizon=3, max_gap=42, movers=USUAL_MOVERS)
        return parts._replace(system=parts.system.with_stay(), settings=settings)
    if name in ENV_IDS:
        automaton = Automaton.from_dict(json.loads((FOLDER / f"{name}.json").read_text("utf-8")))
        return read_task_file(FOLDER / f"{name}.toml", automaton=automaton)
    if not os.path.lexists(source):
        raise InputError(
            f"The task {os.fspath(source)!r} is neither a file nor built in."
            f"{checks.suggestion(os.fspath(source), BUILTIN_NAMES)} "
            f"Check the path, or use one of {', '.join(BUILTIN_NAMES)}."
        )
    return read_task_file(source, timeout)


@functools.cache
def _builtin(name: str) -> Task:
    return Task(*task_parts(name), warn=False)


def load_task(source: TaskSource) -> Task:
    """Return the task for a built-in name, an env id or a task file's path.

    A `Task` is returned unchanged.
    """
    if isinstance(source, Task):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"task must be a Task, a task file's path or a built-in name, not {source!r}.")
    if isinstance(source, str) and source in BUILTIN_NAMES:
        return _builtin(_NAMES.get(source, source))
    return Task.from_file(source) if os.path.lexists(source) else Task(*task_parts(source))


def random_task(size: int | tuple[int, int] = 20, seed: int = 0, unsafe_share: float = 0.2) -> Task:
    """Return the case study's task on a random map where it is feasible.

    `size` is the length of a side, or (rows, columns). Each cell is unsafe with probability `unsafe_share`,
    except along safe routes that join the labelled places.

    The same arguments give the same map on every machine.
    """
    return Task(*_random_parts(size, seed, unsafe_share), warn=False)


def _random_parts(size: int | tuple[int, int] = 20, seed: int = 0, unsafe_share: float = 0.2) -> TaskParts:
    sides = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    rows, columns = (checks.whole_number("size", side, 2) for side in sides)
    limits.require_cells(rows, columns)
    share = checks.real_number("unsafe_share", unsafe_share, 0, 1)
    # NumPy keeps a bit generator's raw stream stable across versions, but not Generator's methods.
    draws = np.random.PCG64(checks.whole_number("The map's seed", seed, 0)).random_raw(2 * rows * columns)
    for_safety, for_places = draws.reshape(2, -1)
    cells = np.where(for_safety / 2.0**64 < share, "X", ".").reshape(rows, columns)
    places = np.column_stack(np.divmod(np.argsort(for_places, kind="stable")[:4], columns))

    # Safe routes from base to survey to recharge and back make the task feasible. A route that passes over
    # another place could break the formula, so each is wide enough to go round.
    for here, there in zip(places, places[[1, 2, 3, 1]], strict=True):
        length = np.abs(there - here).max()
        for step in range(length + 1):
            row, column = here + (there - here) * step // length
            cells[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = "."
    cells[tuple(places.T)] = list("@BSR")

    case_study = task_parts("case-study")
    legend = {"B": "base", "S": "survey", "R": "recharge", "X": "unsafe"}
    system = TransitionSystem.from_ascii("\n".join(map("".join, cells.tolist())), legend)
    return case_study._replace(system=system)


def task_name(source: TaskSource) -> str:
    """Return a short name of the task for tables, without any folder."""
    return "task" if isinstance(source, Task) else _NAMES.get(os.fspath(source)) or Path(source).name
