"""The longest that any run under the shield can stay away from a set of states.

A *cell* is a product state with an age, and holds the constraints that runs can have there. At first the
cells hold every constraint that any run reaches. After k iterations they hold those reached by runs whose
last k steps avoided the set. So cells only ever lose constraints. They end up empty or, if a run can stay
away for ever, stop changing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rhltl_gym.base import limits
from rhltl_gym.jit.compiling import hot, kernel
from rhltl_gym.shield.energy.constraints import FREE, Constraint, either, is_empty
from rhltl_gym.shield.energy.tracking import OFF, Rules, constraint_of, follow
from rhltl_gym.solvers.energy import reachable
from rhltl_gym.solvers.product import Edges

_CELL = np.dtype([("zero_at", "i8"), ("below", "i4"), ("queued", "?")], align=True)


class _Cells(NamedTuple):
    cells: np.ndarray  # [product state * ages + age] of _CELL
    ages: int
    source_offsets: np.ndarray
    sources: np.ndarray


def longest_wait(rules: Rules, awaited: np.ndarray) -> float:
    """Return the most steps to a system state marked in `awaited`, from the start or from such a state."""
    if rules.mode == OFF:
        rules = _on_the_system_alone(rules)
        reached = reachable(rules.edges.offsets, rules.edges.targets, rules.initial_pairs)
        if (np.diff(rules.edges.offsets)[reached] == 0).any():
            return math.inf
    table = _empty_cells(rules)
    starts = rules.initial_pairs * table.ages
    table.cells["below"][starts] = FREE
    blocked = np.repeat(awaited, len(rules.levels) // len(awaited))
    changed, nowhere = starts, np.zeros_like(blocked)
    while len(changed):
        changed, _ = _refill(rules, table, _following(rules, table, changed), nowhere, True)

    due = np.flatnonzero(table.cells["below"] | table.cells["zero_at"])
    filled, steps = len(due), 0
    while filled:
        changed, emptied = _refill(rules, table, due, blocked, False)
        if len(changed) == 0:
            return math.inf
        due, filled, steps = _following(rules, table, changed), filled - emptied, steps + 1
    return steps


def _on_the_system_alone(rules: Rules) -> Rules:
    """Return rules whose graph is the system itself, because with the shield off every path is a run."""
    exists = rules.successors >= 0
    offsets = np.concatenate([[0], np.cumsum(exists.sum(axis=1))]).astype(np.int32)
    edges = Edges(offsets, rules.successors[exists], np.nonzero(exists)[1].astype(np.int16))
    levels, start = np.zeros(len(exists), np.int32), np.array([rules.initial_state])
    return rules._replace(edges=edges, levels=levels, initial_pairs=start)


def _empty_cells(rules: Rules) -> _Cells:
    size, ages, edges = len(rules.levels), max(rules.max_gap, 1), rules.edges
    what, fix = f"The longest wait on {size:,} product states", "Use a smaller task, or a smaller max_gap"
    limits.require_memory(what, 2 * _CELL.itemsize * size * ages + 12 * len(edges.targets), fix)
    limits.require_operations(what, 200 * len(edges.targets) * ages, fix)
    forward = csr_array((np.ones(len(edges.targets), bool), edges.targets, edges.offsets), shape=(size, size))
    backward = forward.tocsc()
    return _Cells(np.zeros(size * ages, _CELL), ages, backward.indptr, backward.indices)


@kernel
def _following(rules: Rules, table: _Cells, changed: np.ndarray) -> np.ndarray:
    """Return the cells that may be reached in one step from the cells in `changed`."""
    found = []
    for cell in changed:
        state, age = divmod(cell, table.ages)
        for edge in range(rules.edges.offsets[state], rules.edges.offsets[state + 1]):
            target = rules.edges.targets[edge]
            later = age + 1 if rules.max_gap and rules.levels[target] > 0 else 0
            if later < table.ages and not table.cells[target * table.ages + later].queued:
                table.cells[target * table.ages + later].queued = True
                found.append(target * table.ages + later)
    for cell in found:
        table.cells[cell].queued = False
    return np.array(found, np.int64)


@hot
def _arriving(rules: Rules, table: _Cells, state: int, age: int) -> Constraint:
    """Return the union of the constraints with which runs can enter the cell of `state` and `age`."""
    merged = Constraint(0, 0)
    is_any_age = rules.max_gap == 0 or rules.levels[state] == 0
    for slot in range(table.source_offsets[state], table.source_offsets[state + 1]):
        for earlier in range(max(age - 1, 0), table.ages if is_any_age else age):
            constraint = constraint_of(table.cells[table.sources[slot] * table.ages + earlier])
            if not is_empty(constraint):
                merged = either(merged, follow(rules, constraint, earlier, state)[0])
    return merged


@kernel
def _refill(
    rules: Rules, table: _Cells, due: np.ndarray, blocked: np.ndarray, keeps: bool
) -> tuple[np.ndarray, int]:
    """Recompute the `due` cells at once, and return the cells that changed and how many became empty.

    Cells of `blocked` states receive nothing. With `keeps`, a cell also keeps the constraints that it had.
    """
    fresh = np.zeros(len(due), _CELL)
    for place, cell in enumerate(due):
        state, age = divmod(cell, table.ages)
        merged = Constraint(0, 0) if blocked[state] else _arriving(rules, table, state, age)
        if keeps:
            merged = either(merged, constraint_of(table.cells[cell]))
        fresh[place].below, fresh[place].zero_at = merged
    changed, emptied = [], 0
    for place, cell in enumerate(due):
        old, new = table.cells[cell], fresh[place]
        if old.below != new.below or old.zero_at != new.zero_at:
            changed.append(cell)
            emptied += is_empty(constraint_of(new))
            table.cells[cell] = new
    return np.array(changed, np.int64), emptied
