"""Task files, as docs/task-files.md describes them."""

import dataclasses
import os
from pathlib import Path
from typing import NamedTuple

from rhltl_gym.base.errors import MapError
from rhltl_gym.base.options import OPTIONS
from rhltl_gym.base.textfiles import TomlFile, blaming, read_text
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.translators.choice import checked_translator
from rhltl_gym.solvers.product import require_labels
from rhltl_gym.task.automata import automaton_for
from rhltl_gym.task.diagnosis import accepts_nothing
from rhltl_gym.task.label_checks import pointing_at_mentions
from rhltl_gym.task.movers import circuits
from rhltl_gym.task.settings import Settings
from rhltl_gym.task.sources.described_systems import (
    SYSTEM_KEYS,
    named_file,
    one_of_keys,
    placed_on_map,
    read_system,
)
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

FORMAT_VERSION = 1

_LIST_KEYS = ("start", "start_metres", "labels", "map", "movers")
_REWARD_KEYS = ("reward_range", "decay", "spawn_probability", "move_cost", "visible_radius")


class TaskParts(NamedTuple):
    """The arguments from which a `Task` is built. Each is valid, but the task may still be infeasible."""

    system: TransitionSystem
    automaton: Automaton
    settings: Settings


def read_task_file(
    path: str | os.PathLike[str], timeout: float | None = None, automaton: Automaton | None = None
) -> TaskParts:
    """Read a TOML task file. A built-in task passes `automaton`, since its formula is already translated."""
    # Our own files are UTF-8, so an env can start without importing the library that tells encodings apart.
    file = TomlFile(Path(path), FORMAT_VERSION, Path(path).read_text("utf-8") if automaton else None)
    _check_keys(file)
    settings = _settings(file)
    system = read_system(file)
    if settings.movers is not None and "stay" not in file.table:
        system = system.with_stay()
    with file.at("movers"):
        circuits(system, settings.movers)
    automaton = automaton or _automaton(file, system, timeout)
    if isinstance(file.table.get("map"), str):
        _refuse_walled_in_goals(file, system, automaton)
    return TaskParts(system, automaton, settings)


def _check_keys(file: TomlFile) -> None:
    known = ("version", "formula", "translator", "automaton", *OPTIONS, "movers", "rewards", *SYSTEM_KEYS)
    file.allow_keys(known)
    for table in ("legend", "rewards"):
        file.forbid_below(table, known)
    for table in ("regions", "regions_metres"):
        below = file.typed(table, dict, f"a table, headed [{table}]", {})
        keys = [key for key in below if key in known and key not in file.table]
        file.forbid_below(table, [key for key in keys if not _is_region(key, below[key])])
    file.allow_keys(_REWARD_KEYS, "rewards")


def _is_region(key: str, value: object) -> bool:
    """Return whether an entry of [regions] that is named like a top-level key really is a region.

    It is if its value is a list that the top-level key could not have.
    """
    return isinstance(value, list) and (key not in _LIST_KEYS or all(isinstance(v, list) for v in value))


def _settings(file: TomlFile) -> Settings:
    settings = Settings()
    for key in (*OPTIONS, "movers"):
        with file.at(key):
            settings = settings.updated(**{key: file.table.get(key)})
    for key, value in file.table.get("rewards", {}).items():
        with file.at(key, "rewards"):
            settings = settings.updated(**{key: value})
    return settings


def _refuse_walled_in_goals(file: TomlFile, system: TransitionSystem, automaton: Automaton) -> None:
    """Raise if the task needs a label that only cells without any move have, and name such a cell's line.

    Other cells without moves are ignored.
    """
    is_stuck = system.successors.max(axis=1) < 0
    for name in automaton.propositions if is_stuck.any() else ():
        has_label = system.labelling.states_with(name)
        if has_label.any() and is_stuck[has_label].all():
            without = tuple(edge for edge in automaton.edges if name not in edge.required)
            if accepts_nothing(dataclasses.replace(automaton, edges=without)):
                row, column = system.states[int(has_label.argmax())]
                text = file.table["map"]
                blank_lines = text[: -len(text.lstrip())].count("\n")
                problem = (
                    f"Row {row + 1}, column {column + 1} of the map has no successor, and the task needs its "
                    f"label {name!r}. Open a wall beside it."
                )
                raise placed_on_map(file, MapError(problem, blank_lines + row))


def _automaton(file: TomlFile, system: TransitionSystem, timeout: float | None) -> Automaton:
    with file.at("translator"):
        translator = checked_translator(file.table.get("translator"))
    if one_of_keys(file, "formula", "automaton") == "formula":
        text = file.typed("formula", str, "text in quotes")
        with file.at("formula"), pointing_at_mentions(system):
            return automaton_for(system, text, timeout, translator)
    path = named_file(file, "automaton")
    with file.at("automaton"):
        text = read_text(path)
        with blaming(path), pointing_at_mentions(system):
            automaton = Automaton.from_hoa(text, timeout=timeout)
            require_labels(system, automaton)
    return automaton
