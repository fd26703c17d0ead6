"""The kernels that report the energy shield's state to the info, the observation and planners."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.energy.constraints import FREE
from rhltl_gym.shield.energy.tracking import Rules, Trackers
from rhltl_gym.shield.kernels import Encoding, clip
from rhltl_gym.solvers.energy import DEAD

_SPARE_STEPS = 8  # The observation clips a move's spare steps at this number.


@hot
def report(rules: Rules, trackers: Trackers, run: int, energies: np.ndarray, facts: Any) -> None:
    standing = trackers.standing[run]
    facts.accepting, facts.violated = standing.level == 0, standing.count == 0
    facts.energy = np.inf if facts.violated else energies[standing.level]


@hot
def _ceiling(encoding: Encoding, below: int, energy: float) -> float:
    """Return the energy under which a plan must end.

    With no constraint, the result is the highest energy to which a plan can usually climb.
    """
    return (
        energy + encoding.horizon * encoding.longest_move if below == FREE else encoding.level_energies[below]
    )


@hot
def observe(rules: Rules, trackers: Trackers, run: int, encoding: Encoding, parts: np.ndarray) -> None:
    standing, moves = trackers.standing[run], trackers.moves[run]
    for place in range(standing.count):
        parts[trackers.pairs[run, 0, place].state - standing.state * encoding.width] = 1
    rest = parts[encoding.width :]

    energy, ceiling, per_move = 0.0, 0.0, 1 / encoding.longest_move
    if standing.count == 0:
        rest[0] = 1
    else:
        energy = encoding.level_energies[standing.level]
        ceiling = _ceiling(encoding, standing.below, energy)
        rest[0] = energy / encoding.level_energies[-1] if standing.level else 0
        rest[2] = clip((ceiling - energy) * per_move / encoding.horizon, -1)
        rest[3] = standing.age / max(rules.max_gap, 1)
    count = unsigned(len(moves))
    for action in range(count):
        move, first = moves[action], unsigned(4) + action
        if move.level != DEAD:
            energy_after = encoding.level_energies[unsigned(move.level)]
            used = ceiling - _ceiling(encoding, move.below, energy_after)
            rest[first] = clip((energy_after - energy) * per_move, -1)
            rest[first + count] = clip(used * per_move / 2, 0)
            rest[first + count + count] = clip(move.spare / _SPARE_STEPS, 0)


@hot
def prospect(
    rules: Rules, energies: np.ndarray, standing: Any, move: Any, slack: float, key: np.uint64
) -> tuple[float, float, np.uint64]:
    if move.below != FREE:
        slack = min(energies[move.below] - energies[move.level], slack)
    return 0.0, slack, mix(mix(key, move.level), move.below)
