"""Kernels that run the shield and the movers together, behind the interface of an ordinary shield.

The agent moves in `advance`. The movers and the mask wait for `look`, so that `masks.survey` is run once a
step and compiled only once.
"""

from typing import Any

import numpy as np

from rhltl_gym.envs.crowd.records import SIGHTED, SLOT, CrowdRules, CrowdRuns
from rhltl_gym.envs.crowd.walking import move_all, steps_to_agent
from rhltl_gym.jit.compiling import hot, prefetch, unsigned
from rhltl_gym.shield.deadline import finite
from rhltl_gym.shield.kernels import KERNELS, Encoding, Kernels, write_parts
from rhltl_gym.shield.movers import closures, masks, stepping


@hot
def _restart(rules: CrowdRules, runs: CrowdRuns, run: int) -> None:
    stepping.begin(rules.shield, runs.shield, run)


@hot
def _advance(rules: CrowdRules, runs: CrowdRuns, run: int, action: int, outcome: int) -> None:
    stepping.settle(rules.shield, runs.shield, run, action, outcome)
    # `_look` will soon read and write around the agent and the movers.
    prefetch(runs.shield.near[run], runs.standing[run].state)
    for mover in runs.movers[run]:
        prefetch(runs.shield.near[run], mover)
        prefetch(runs.shield.marks[run], mover)


@hot
def _show(slots: np.ndarray, count: int, nearness: float, down: float, right: float) -> None:
    """Insert a mover among the `count` movers in the observation's `slots`, keeping the nearest first."""
    at = min(count * SLOT, len(slots))
    while at and slots[unsigned(at - SLOT)] < np.float32(nearness):
        for number in range(at, min(at + SLOT, len(slots))):
            slots[unsigned(number)] = slots[unsigned(number - SLOT)]
        at -= SLOT
    if at < len(slots):
        slots[unsigned(at)], slots[unsigned(at + 1)], slots[unsigned(at + 2)] = nearness, down, right


@hot
def _see(rules: CrowdRules, runs: CrowdRuns, run: int, encoding: Encoding, slots: np.ndarray) -> None:
    """Write the movers in sight into the observation, and report only those movers to the shield.

    A mover in the agent's own state is a violation. `sight.in_sight` must pick the same movers.
    """
    standing, sighted, reach, count = (
        runs.standing[run],
        runs.notes[run, SIGHTED],
        2 * rules.shield.horizon,
        0,
    )
    here, per_cell = unsigned(standing.state), 1 / reach
    slots[:] = 0
    for state in runs.movers[run]:
        there = unsigned(state)
        if len(rules.cells):
            rows, columns = (
                rules.cells[there, 0] - rules.cells[here, 0],
                rules.cells[there, 1] - rules.cells[here, 1],
            )
            steps = max(abs(rows), abs(columns)) if rules.has_diagonals else abs(rows) + abs(columns)
            if steps > reach:
                continue
            down, right = rows * per_cell, columns * per_cell
        else:
            steps = min(steps_to_agent(runs, run, state), reach + 1)
            down, right = float(encoding.places[there, 0]), float(encoding.places[there, 1])
        _show(slots, count, 1 / max(steps, 1), down, right)
        sighted[unsigned(count)], count = state, count + 1
        if there == here:
            standing.violated, standing.accepting = True, False
    closures.sight(rules.shield, runs.shield, run, sighted[:count])


@hot
def _look(rules: CrowdRules, runs: CrowdRuns, run: int, memo: Any, encoding: Encoding, parts: Any) -> None:
    """Move the movers, compute the mask, and write the shield's and the movers' parts of the observation."""
    slots = len(parts) - SLOT * rules.slots
    move_all(rules, runs, run)
    _see(rules, runs, run, encoding, parts[slots:])
    masks.survey(rules.shield, runs.shield, run, memo)
    write_parts(rules.shield, runs.shield, run, memo, encoding, parts[: slots - 1])
    parts[unsigned(slots - 1)] = min(runs.standing[run].held / max(rules.shield.patience, 1), 1.0)


@hot
def _report(rules: CrowdRules, runs: CrowdRuns, run: int, energies: np.ndarray, facts: Any) -> None:
    stepping.report(rules.shield, runs.shield, run, energies, facts)
    facts.collision = False
    for mover in range(runs.movers.shape[1] if facts.violated else 0):
        facts.collision |= runs.movers[run, mover] == runs.standing[run].state


KERNELS[CrowdRules] = Kernels(_restart, _advance, _report, finite.replacement, look=_look)
