"""Builds the transition system that a task file describes with `map`, `map_file` or `graph`."""

import contextlib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from rhltl_gym.base.errors import InputError, MapError
from rhltl_gym.base.textfiles import TomlFile
from rhltl_gym.worlds.finite.graphml import read_graphml
from rhltl_gym.worlds.finite.graphs import LABELS, WEIGHT
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.labels import label_set
from rhltl_gym.worlds.maps.grid import check_option, checked_legend

_MOVES = ("neighbours", "stay", "cell_size", "cut_corners")
_PLACES = ("start", "regions")
_IN_FILES = ("coarsen", "robot_radius", "start_metres", "regions_metres")
_KEYS_OF = {
    "map": ("legend", "walls", "slip", *_MOVES, *_PLACES),
    "map_file": ("slip", *_MOVES, *_PLACES, *_IN_FILES),
    "graph": ("labels", "weight", "label_attribute", "action_attribute", *_PLACES),
}
SYSTEM_KEYS = tuple(dict.fromkeys(key for kind, keys in _KEYS_OF.items() for key in (kind, *keys)))


def read_system(file: TomlFile) -> TransitionSystem:
    kind = one_of_keys(file, *_KEYS_OF)
    for key in file.table:
        owners = [other for other, keys in _KEYS_OF.items() if key in keys]
        if owners and kind not in owners:
            advice = "Give labels in [regions]" if key in ("legend", "labels") else "Remove it"
            with file.at(key):
                raise InputError(
                    f"{key!r} belongs with a {' or a '.join(owners)}, which this task doesn't have. {advice}."
                )
    for key in ("walls", *_MOVES):
        if key in file.table:
            with file.at(key):
                check_option(key, file.table[key])
    system = {"map": _map, "map_file": _map_file, "graph": _graph}[kind](file)
    with file.at("slip"):
        return system.with_slip(file.table.get("slip", 0.0))


def one_of_keys(file: TomlFile, *keys: str) -> str:
    found = [key for key in keys if key in file.table]
    if len(found) != 1:
        has = f"both {found[0]} and {found[1]}" if found else "neither" if len(keys) == 2 else "none of them"
        with file.at((found or keys)[-1]):
            raise InputError(f"A task needs either {' or '.join(keys)}, and this file has {has}.")
    return found[0]


def named_file(file: TomlFile, key: str) -> Path:
    return file.beside(file.typed(key, str, "a file name in quotes"))


def _given(file: TomlFile, keys: Collection[str]) -> dict[str, Any]:
    return {key: file.table[key] for key in keys if key in file.table}


def _map(file: TomlFile) -> TransitionSystem:
    text = file.table["map"]
    if not isinstance(text, list):
        file.typed("map", str, "rows of characters between triple quotes, or a list of rows")
    legend = file.table.get("legend", {})
    for symbol, labels in legend.items():
        with file.at(symbol, "legend"):
            checked_legend({symbol: labels}, file.table.get("walls", ""))
    try:
        return TransitionSystem.from_ascii(text, legend, **_given(file, ("walls", *_MOVES, *_PLACES)))
    except InputError as error:
        if isinstance(text, str) and re.fullmatch(r"[^@#\n]*\w\.[a-zA-Z]{3,4}", text):
            error.args = (f"{error} If this is a file's name, write map_file = {text!r} instead.",)
        raise placed_on_map(file, error) from None


def placed_on_map(file: TomlFile, error: InputError) -> InputError:
    """Return `error` with a line of the task file: that of the row or key at fault, or else of the map."""
    line = file.line_of("map")
    if not isinstance(error, MapError) or error.row is None:
        line = _line_concerned(file, error) or line
    elif line:
        # TOML drops a line break that comes straight after the opening quotes.
        opening = re.search(r"""=\s*(?:'''|\"\"\")(.*)""", file.text.split("\n")[line - 1])
        if opening:
            line += error.row + 1 if opening[1] in ("", "\\") else error.row
    return file.placed(error, line)


def _line_concerned(file: TomlFile, error: InputError) -> int | None:
    if error.keyword and error.entry:
        return file.line_of(error.entry, error.keyword)
    keys = ("start", "start_metres") if error.keyword == "start" else (error.keyword,)
    return next((file.line_of(key) for key in file.table if key in keys), None)


@contextlib.contextmanager
def _at_key_concerned(file: TomlFile, default: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise file.placed(error, _line_concerned(file, error) or file.line_of(default)) from None


def _map_file(file: TomlFile) -> TransitionSystem:
    path = named_file(file, "map_file")
    with _at_key_concerned(file, "map_file"):
        return TransitionSystem.from_map_file(path, **_given(file, (*_MOVES, *_PLACES, *_IN_FILES)))


def _graph(file: TomlFile) -> TransitionSystem:
    path = named_file(file, "graph")
    with file.at("labels"):
        if isinstance(file.table.get("labels"), dict):
            raise InputError('labels only declares names. Put them on nodes under [regions]: dock = ["n1"].')
        labels = label_set(file.table.get("labels"), "the graph")
    with file.at("start"):
        if not isinstance(file.table.get("start"), str | int):
            raise InputError('A graph needs exactly one start. Name its node: start = "n0".')
    weight = None
    if file.table.get("weight") is not False:
        weight = file.typed("weight", str, "an edge attribute's name in quotes, or false", WEIGHT)
    attribute = file.typed("label_attribute", str, "a node attribute's name in quotes", LABELS)
    start, regions = str(file.table["start"]), file.table.get("regions")
    attributes: dict[str, Any] = {"weight": weight, "label_attribute": attribute}
    if "action_attribute" in file.table:
        attributes["action_attribute"] = file.typed(
            "action_attribute", str, "an edge attribute's name in quotes"
        )
    with _at_key_concerned(file, "graph"):
        return read_graphml(path, start, labels, regions=regions, **attributes)
