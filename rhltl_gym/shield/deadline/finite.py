"""The deadline shield's kernels for a finite system. `tracking.py` defines the terms."""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, unsigned, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.deadline import tracking
from rhltl_gym.shield.deadline.tracking import Clock
from rhltl_gym.shield.kernels import Encoding, clip
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.solvers.games.moves import LOST, Lists

_MOVE_STEPS = 4  # The observation clips a move's change of rank to this size.


class Rules(NamedTuple):
    clock: Clock
    ways: Lists
    letter_of: np.ndarray
    start: int
    levels: np.ndarray  # the task's levels with shield="off", and else empty


class Runs(NamedTuple):
    standing: np.ndarray
    moves: np.ndarray
    tracked: np.ndarray  # [run, slot]


@hot
def target_of(ways: Lists, state: int, action: int, outcome: int) -> int:
    """Return the state that a move leads to when it has the outcome with the number `outcome`."""
    return widened(
        ways.targets[unsigned(ways.offsets[unsigned(state * ways.num_actions + action)] + outcome)]
    )


@hot
def allow_all(ways: Lists, state: int, moves: np.ndarray) -> None:
    """Allow every action that the system has in `state`."""
    offsets = ways.offsets[state * len(moves) :]
    for action in range(len(moves)):
        moves[action].allowed = offsets[action] < offsets[action + 1]


@hot
def watch(rules: Any, standing: Any, tracked: np.ndarray, moves: np.ndarray) -> None:
    """Update a run whose shield is off.

    An automaton state stays tracked for as long as lucky outcomes could still complete the task from it.
    """
    clock, place, kept = rules.clock, standing.state, 0
    tracking.forget_moves(moves)
    standing.letter, standing.accepting, standing.rank = rules.letter_of[place], False, LOST
    for slot in range(standing.count):
        state = widened(tracked[slot].state)
        level = rules.levels[place * clock.script.width + state]
        if level != DEAD:
            rank = tracking.try_moves(
                clock.script, clock.ranks, rules.ways, place, standing.letter, state, moves
            )
            tracking.admit(moves, clock.max_gap)
            standing.lead, standing.rank = state, min(standing.rank, rank)
            standing.accepting |= level == 0
            tracked[kept].state, kept = state, kept + 1
    standing.count, standing.violated, standing.left = kept, kept == 0, clock.max_gap


@hot
def arrive(rules: Any, runs: Any, run: int, state: int) -> None:
    """Put the run in the system state `state`, and compute its mask."""
    standing, tracked, moves = runs.standing[run], runs.tracked[run], runs.moves[run]
    standing.state = state
    if len(rules.levels):
        watch(rules, standing, tracked, moves)
    else:
        letter = widened(rules.letter_of[unsigned(state)])
        tracking.arrive(rules.clock, rules.ways, state, letter, standing, tracked, moves)
    if len(rules.levels) or standing.violated:  # Samplers read the mask even when the run is over.
        allow_all(rules.ways, state, moves)


@hot
def restart(rules: Rules, runs: Runs, run: int) -> None:
    tracking.begin(rules.clock, runs.standing[run], runs.tracked[run])
    arrive(rules, runs, run, rules.start)


@hot
def advance(rules: Rules, runs: Runs, run: int, action: int, outcome: int) -> None:
    tracking.read(rules.clock, runs.standing[run], runs.tracked[run])
    arrive(rules, runs, run, target_of(rules.ways, runs.standing[run].state, action, outcome))


@hot
def replacement(rules: Any, runs: Any, run: int) -> int:
    return tracking.best_move(runs.moves[run])


@hot
def _energy(standing: Any) -> float:
    return 0.0 if standing.accepting else np.inf if standing.rank == LOST else float(standing.rank)


@hot
def report(rules: Any, runs: Any, run: int, energies: np.ndarray, facts: Any) -> None:
    standing = runs.standing[run]
    facts.accepting, facts.violated, facts.energy = standing.accepting, standing.violated, _energy(standing)
    facts.steps_left = standing.left if rules.clock.tick else np.inf


@hot
def observe(rules: Any, runs: Any, run: int, encoding: Encoding, parts: np.ndarray) -> None:
    standing, moves, rest = runs.standing[run], runs.moves[run], parts[encoding.width :]
    for slot in range(standing.count):
        parts[unsigned(runs.tracked[run, slot].state)] = 1
    rest[0] = min(_energy(standing) * encoding.per_step, 1.0)
    rest[2] = min(standing.left * encoding.per_step, 1.0)
    rest[3] = clip((standing.left - standing.rank) * encoding.per_step, 0.0)
    for action in range(len(moves)):
        if moves[action].allowed:
            rest[unsigned(4 + action)] = clip((moves[action].rank - standing.rank) / _MOVE_STEPS, -1.0)


@hot
def copy_run(rules: Any, source: Any, row: int, target: Any, target_row: int) -> None:
    target.standing[target_row] = source.standing[row]
    copy_into(target.moves[target_row], source.moves[row])
    copy_into(target.tracked[target_row], source.tracked[row])


@hot
def prospect(
    rules: Any, energies: np.ndarray, standing: Any, move: Any, slack: float, key: np.uint64
) -> tuple[float, float, np.uint64]:
    """Return a move's risk (always 0), its spare steps up to `slack`, and `key` hashed with what remains.

    A planner uses the hash to recognise paths that leave the shield in the same condition.
    """
    spare = min(float(move.spare), slack)
    return 0.0, spare, mix(mix(key, standing.lead), int(spare))
