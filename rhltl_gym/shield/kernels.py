"""The interface between compiled code and the shields.

`restart`, `advance` and the other names at the end of this file each dispatch on the type of their `rules`
argument, to that shield's kernel. A kernel that calls them is therefore compiled once for each shield.
"""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import by_type, copy_into, hot, unsigned
from rhltl_gym.jit.hashing import mix

NOWHERE = -1

_BINS = 10
POSITION = 2 + 2 * _BINS  # the size of the observation's "position" part

# An episode's key seeds one random stream for each state's rewards, so the stream for moves takes -1.
_MOVES_STREAM = -1


class Trackers(NamedTuple):
    """The state of a batch of runs, with one row for each run.

    A shield may use a class of its own, with more arrays.
    """

    standing: np.ndarray  # [run] of records with a `state`
    moves: np.ndarray  # [run, action] of records with an `allowed`


class Encoding(NamedTuple):
    """What a kernel needs to write an observation."""

    visible: np.ndarray  # [state, slot]
    places: np.ndarray  # [state, 2]: row and column as shares of the map
    level_energies: np.ndarray
    reward_scale: float
    longest_move: float
    horizon: int
    width: int  # the number of automaton states
    per_risk: float = 1.0
    per_step: float = 1.0


@hot
def clip(value: float, low: float) -> float:
    return min(max(value, low), 1.0)


@hot
def _first_allowed(rules: Any, trackers: Any, run: int) -> int:
    action = 0
    while action + 1 < trackers.moves.shape[1] and not trackers.moves[run, action].allowed:
        action += 1
    return action


@hot
def _show_nothing(rules: Any, trackers: Any, run: int, encoding: Encoding, parts: np.ndarray) -> None:
    return None


@hot
def _copy_run(rules: Any, source: Any, row: int, target: Any, target_row: int) -> None:
    target.standing[target_row] = source.standing[row]
    copy_into(target.moves[target_row], source.moves[row])


@hot
def _likeliest(rules: Any, move: Any, chances: np.ndarray) -> int:
    likeliest = 0
    for outcome in range(1, len(chances)):
        if chances[outcome] > chances[likeliest]:
            likeliest = outcome
    return likeliest


@hot
def _no_prospect(
    rules: Any, energies: np.ndarray, standing: Any, move: Any, slack: float, key: np.uint64
) -> tuple[float, float, np.uint64]:
    return 0.0, slack, key


@hot
def _prepare_nothing(rules: Any, memo: Any, start: int) -> None:
    return None


@hot
def _begin(rules: Any, trackers: Any, run: int, memo: Any) -> None:
    restart(rules, trackers, run)


@hot
def _move(rules: Any, trackers: Any, run: int, memo: Any, action: int, outcomes: Any, episode: Any) -> int:
    executed = action if trackers.moves[run, action].allowed else replacement(rules, trackers, run)
    outcome = 0
    if outcomes is not None:
        number = unsigned(trackers.standing[run].state * trackers.moves.shape[1] + executed)
        draw = np.int64(mix(mix(episode.key, _MOVES_STREAM), episode.time) >> np.uint64(11)) / 2.0**53
        for place in range(outcomes.offsets[number], outcomes.offsets[number + unsigned(1)] - 1):
            draw -= outcomes.chances[unsigned(place)]
            outcome += draw >= 0
    advance(rules, trackers, run, executed, outcome)
    return executed


@hot
def write_parts(
    rules: Any, trackers: Any, run: int, memo: Any, encoding: Encoding, parts: np.ndarray
) -> None:
    """Write the parts of the observation that follow the rewards, except for "accepting"."""
    moves = trackers.moves[run]
    parts[:] = 0
    for axis in range(2):
        share = encoding.places[trackers.standing[run].state, axis]
        parts[axis] = share
        parts[2 + axis * _BINS + min(int(share * _BINS), _BINS - 1)] = 1
    observe(rules, trackers, run, encoding, parts[POSITION:])
    first = unsigned(len(parts) - len(moves))
    for action in range(unsigned(len(moves))):
        parts[first + action] = moves[action].allowed


class Kernels(NamedTuple):
    """A shield's compiled (`hot`) functions. Each takes the rules first. Only three are required.

    Attributes:
        restart: `(rules, trackers, run)` puts a run at the start, and works out which moves are allowed.
        advance: `(rules, trackers, run, action, outcome)` makes an allowed move, to its outcome of that
            number, and works out which moves are allowed next.
        report: `(rules, trackers, run, level_energies, facts)` sets the record's `energy`, `accepting`,
            `violated`, and a field for each of the shield's `info_keys`.
        replacement: `(rules, trackers, run)` is the action to carry out in place of a masked one.
        observe: `(rules, trackers, run, encoding, parts)` writes the observation from "automaton" up to
            "mask", into an array of zeros. The env writes "accepting".
        copy_run, likeliest_outcome, prospect: for planners. See those names in `rhltl_gym.planning`.
        prepare, begin, move, look: the stages of a pass over a batch. A shield replaces them if it can go
            faster with the cache from `Tables.new_memo`.
    """

    restart: Any
    advance: Any
    report: Any
    replacement: Any = _first_allowed
    observe: Any = _show_nothing
    copy_run: Any = _copy_run
    likeliest_outcome: Any = _likeliest
    prospect: Any = _no_prospect
    prepare: Any = _prepare_nothing
    begin: Any = _begin
    move: Any = _move
    look: Any = write_parts


KERNELS: dict[type, Kernels] = {}  # by the class of the rules

restart, report = by_type(KERNELS, "restart"), by_type(KERNELS, "report")
replacement, observe = by_type(KERNELS, "replacement"), by_type(KERNELS, "observe")
prepare, begin, move, look = (by_type(KERNELS, name) for name in ("prepare", "begin", "move", "look"))

copy_run = by_type(KERNELS, "copy_run")
"""`copy_run(rules, source, row, target, target_row)` copies a run to a row of the same or other trackers."""

advance = by_type(KERNELS, "advance")
"""`advance(rules, runs, row, action, outcome)` makes an allowed move, with the outcome of that number."""

likeliest_outcome = by_type(KERNELS, "likeliest_outcome")
"""`likeliest_outcome(rules, move, chances)` is the number of a move's likeliest outcome that is no
violation, or `NOWHERE`."""

prospect = by_type(KERNELS, "prospect")
"""`prospect(rules, task.level_energies, standing, move, most_slack, key)` gives the risk that a move adds,
the slack that it leaves, up to `most_slack`, and `key` hashed with what the shield would then track."""
