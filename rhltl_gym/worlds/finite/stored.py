"""Reads the data of `TransitionSystem.to_dict`, with checks, since a person may have edited it."""

import collections
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.worlds.finite.outcomes import chances_or_set
from rhltl_gym.worlds.labels import Labelling
from rhltl_gym.worlds.maps.frame import Frame
from rhltl_gym.worlds.maps.grid import Grid, parse_grid

MAP_KEYS: tuple[str, ...] = ("legend", "walls", "neighbours", "stay", "cell_size", "slip")
MAP_KEYS += ("cut_corners", "start", "regions", "frame")
GRAPH_KEYS = ("states", "initial", "moves", "state_labels", "labels", "positions")


def read_map(data: Mapping[str, Any]) -> tuple[tuple[Grid, Labelling, int], float]:
    """Return the grid, labelling and start of a stored map as one tuple, and then its slip."""
    require_keys(data, "A stored map", ["map"])
    require_keys(data["map"], "A stored map", ["text"], MAP_KEYS)
    options = dict(data["map"])
    slip, frame = options.pop("slip", 0.0), options.pop("frame", None)
    return parse_grid(**options, frame=None if frame is None else _frame(frame)), slip


def read_graph(data: Any) -> tuple[Any, ...]:
    """Return the arguments of `TransitionSystem.from_moves` for a stored graph, with states as indices."""
    require_graph(data)
    moves = {state: stored_moves(row, state) for state, row in enumerate(data["moves"])}
    return moves, data["initial"], dict(enumerate(data["state_labels"])), data["labels"]


def read_names(data: Mapping[str, Any]) -> tuple[Hashable, ...]:
    names = tuple(map(stored_name, data["states"]))
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:  # Objects that differ may have one repr.
        warn(
            "repeated-node",
            f"{count} states of a stored graph are named {name!r}. They stay apart, and the name finds "
            "only the last. Give each state a name of its own.",
        )
    return names


def _frame(data: Any) -> Frame:
    require_keys(data, "A stored frame", Frame._fields)
    place = (checks.real_number(key, data[key], -1e9, 1e9) for key in Frame._fields[1:])
    return Frame(checks.positive_number("resolution", data["resolution"]), *place)


def require_keys(data: Any, what: str, needed: Collection[str], optional: Collection[str] = ()) -> None:
    """Raise MapError if `data` is not a dict, lacks a needed key or has an unknown one.

    Ignoring an unknown key could silently drop a safety constraint.
    """
    if not isinstance(data, Mapping):
        raise MapError(f"{what} must be a dict as to_dict gives it, not {type(data).__name__}.")
    for key in data:
        if key not in needed and key not in optional:
            hint = checks.suggestion(str(key), [*needed, *optional])
            raise MapError(f"{what} has the unknown key {key!r}.{hint} Correct it, or upgrade rhltl-gym.")
    for key in needed:
        if key not in data:
            raise MapError(f"{what} has no {key!r}. Store it again with to_dict.")


def require_graph(data: Any) -> None:
    require_keys(data, "A stored graph", GRAPH_KEYS)
    per_state = ["states", "moves", "state_labels"]
    if data["positions"] is not None:
        per_state.append("positions")
    for key in per_state:
        if not isinstance(data[key], list | tuple):
            raise MapError(f"The {key} of a stored graph must be a list, not {type(data[key]).__name__}.")
        if len(data[key]) != len(data["states"]):
            raise MapError(
                f"A stored graph has {len(data['states']):,} states, and its {key} has {len(data[key]):,} "
                "entries. Give one for each state."
            )
    checks.whole_number("The initial state of a stored graph", data["initial"], 0, len(data["states"]) - 1)
    for place in data["positions"] or ():
        if not (_is_pair(place) and all(map(checks.is_real, place))):
            raise MapError(f"A position in a stored graph must be two numbers, not {place!r}.")


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _is_index(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def stored_moves(row: Any, state: int) -> list[Any]:
    """The moves of one state, as `from_moves` takes them."""
    if not isinstance(row, list | tuple):
        raise MapError(f"The moves of state {state} of a stored graph must be a list, not {row!r}.")
    return [None if move is None else _stored_move(move, state) for move in row]


def _stored_move(move: Any, state: int) -> tuple[Any, Any]:
    if _is_pair(move):
        target, weight = move
        if _is_index(target):
            return target, weight
        is_random = isinstance(target, list) and all(_is_pair(one) and _is_index(one[0]) for one in target)
        if is_random and len(dict(target)) == len(target):
            return chances_or_set(dict(target)), weight
    raise MapError(
        f"State {state} of a stored graph has the move {move!r}. A move is [successor, weight], where the "
        "successor is a state's number, or a list of [number, chance] with each number once. In a set of "
        "states, each chance is null."
    )


def plain_name(state: Any) -> Any:
    """Convert a state's name to a value for JSON. `stored_name` converts it back."""
    if isinstance(state, tuple):
        return [plain_name(part) for part in state]
    state = state.item() if isinstance(state, np.generic) else state
    return state if isinstance(state, str | int | float | None) else repr(state)


def stored_name(state: Any) -> Hashable:
    if isinstance(state, list | tuple):
        return tuple(map(stored_name, state))
    if not isinstance(state, str | int | float | None):
        raise MapError(f"A state of a stored graph is a number, a string or a list of them, not {state!r}.")
    return state
