"""Summaries of all the plans that begin at each product state, so that none is ever enumerated.

A plan matters to the shield only through where its zeros are and the level on which it ends. These tables
give a position in a plan as an *offset* from its first state, so a constraint's index i is offset i - 1.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.shield.energy.constraints import Constraint, met_by_ending, met_by_zero
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.solvers.product import Edges
from rhltl_gym.task.task import Task

_SAMPLES = 48
_FEW_STATES = 1000
_SLICE = 4096  # A kernel call handles this many states, so that Ctrl-C can interrupt.


class Plans(NamedTuple):
    near_zero: np.ndarray  # [p]: whether some plan from p has a zero
    lowest_end: np.ndarray  # [p, k]: the lowest last level of the plans whose first zero is at offset k
    first_zeros: np.ndarray  # [p, k]: bit set of the first zeros of the plans that have a zero at offset k
    end_offsets: np.ndarray  # [p]: where p's part of end_levels begins
    end_levels: np.ndarray  # the last levels of the plans with no zero, ascending for each p


@hot
def valid_first_zeros(plans: Plans, constraint: Constraint, first: int) -> int:
    """Return a bit set of the first zeros' offsets in the plans from `first` that meet `constraint`."""
    found = 0
    if plans.near_zero[unsigned(first)]:
        for offset in range(plans.lowest_end.shape[1]):
            if met_by_ending(constraint, plans.lowest_end[first, offset]):
                found |= widened(1) << offset
            if met_by_zero(constraint, offset + 1):
                found |= plans.first_zeros[first, offset]
    return found


@hot
def highest_valid_end(plans: Plans, constraint: Constraint, first: int) -> int:
    """Return the index in `end_levels` of the highest end of a valid plan from `first` with no zero.

    A plan is valid if it meets `constraint`. Returns -1 if there is no such plan.
    """
    slot = plans.end_offsets[unsigned(first)]
    span = plans.end_offsets[unsigned(first + 1)] - slot
    if span == 0 or not met_by_ending(constraint, plans.end_levels[unsigned(slot)]):
        return -1
    while span > 1:
        half = span >> 1
        slot += half * met_by_ending(constraint, plans.end_levels[unsigned(slot + half)])
        span -= half
    return slot


def no_plans() -> Plans:
    """Return empty tables, for the modes that ignore constraints."""
    tables = np.zeros((0, 1), np.int32), np.zeros((0, 1), np.int64)
    return Plans(np.zeros(0, bool), *tables, np.zeros(1, np.int64), np.zeros(0, np.int32))


def summarise_plans(task: Task, horizon: int) -> Plans:
    size = len(task.levels)
    search = _Search(np.zeros(size, np.int64), np.empty((2, size), np.int32), np.zeros(2, np.int64))
    expected_ends = _require_room(task, horizon, search)

    lowest_end, first_zeros = _zero_tables(task.edges, task.levels, horizon)
    end_offsets = np.zeros(size + 1, np.int64)
    end_levels = np.empty(int(1.1 * expected_ends) + size, np.int32)
    done = 0
    while done < size:
        stop = min(done + _SLICE, size)
        done = _fill_ends(task.edges, task.levels, horizon, search, done, stop, end_offsets, end_levels)
        if done < stop:
            _require_memory(task, horizon, len(end_levels))
            end_levels.resize(len(end_levels) * 5 // 4 + size, refcheck=False)
    end_levels.resize(end_offsets[-1], refcheck=False)
    return Plans(np.count_nonzero(first_zeros, axis=1) > 0, lowest_end, first_zeros, end_offsets, end_levels)


def _describe(task: Task, horizon: int) -> tuple[str, str]:
    what = f"A shield with horizon {horizon} on {len(task.levels):,} product states"
    return what, "Use a shorter horizon or a smaller task"


def _require_memory(task: Task, horizon: int, num_ends: float) -> None:
    what, fix = _describe(task, horizon)
    limits.require_memory(what, 4 * num_ends + (16 * horizon + 60) * len(task.levels), fix)


def _require_room(task: Task, horizon: int, search: "_Search") -> float:
    """Estimate the size of `end_levels` from a sample of states, and return the estimate.

    Raises `LimitError` if the tables would take too much memory or time.
    """
    candidates = np.flatnonzero((task.levels > 0) & (task.levels != DEAD))
    # A rough estimate will do for a small task, and an adapter may need one at each reset.
    if len(candidates) < _FEW_STATES:
        sample = candidates[len(candidates) // 2 :][:1]
    else:
        sample = np.random.default_rng(0).permutation(candidates)[:_SAMPLES]
    scale = len(candidates) / max(len(sample), 1)
    offsets, ends = np.zeros(len(task.levels) + 1, np.int64), np.empty(len(task.levels), np.int32)
    num_ends = 0.0
    for first in sample.tolist():
        _fill_ends(task.edges, task.levels, horizon, search, first, first + 1, offsets, ends)
        num_ends += scale * offsets[first + 1]
        offsets[first + 1] = 0
    _require_memory(task, horizon, num_ends)
    what, fix = _describe(task, horizon)
    operations = scale * search.counters[_EDGES_SEEN] + len(task.edges.targets) * horizon**2 / 2
    limits.require_operations(what, operations, fix)
    return num_ends


class _Search(NamedTuple):
    """Scratch space for a breadth-first search."""

    stamps: np.ndarray
    layers: np.ndarray
    counters: np.ndarray


_STAMP, _EDGES_SEEN = 0, 1


@hot
def _sort(values: np.ndarray) -> None:
    """Sort `values` in place by Shellsort, because numba's own sort takes two seconds to compile."""
    gap = len(values)
    while gap > 1:
        gap = gap // 4 | 1
        for last in range(gap, len(values)):
            value, place = values[unsigned(last)], last
            while place >= gap and values[unsigned(place - gap)] > value:
                values[unsigned(place)] = values[unsigned(place - gap)]
                place -= gap
            values[unsigned(place)] = value


@hot
def _ends_of(
    edges: Edges, levels: np.ndarray, horizon: int, search: _Search, first: int, ends: np.ndarray
) -> int:
    """Write to `ends` the distinct last levels of the plans from `first` with no zero. Return their count."""
    stamps, layers, counters = search
    layers[0, 0], count = first, 1
    for depth in range(horizon - 1):
        counters[_STAMP] += 1
        stamp, found, side = counters[_STAMP], 0, depth & 1
        for place in range(count):
            state = layers[side, place]
            counters[_EDGES_SEEN] += edges.offsets[state + 1] - edges.offsets[state]
            for edge in range(edges.offsets[state], edges.offsets[state + 1]):
                target = edges.targets[edge]
                if stamps[target] != stamp and levels[target] > 0:
                    stamps[target], layers[1 - side, found] = stamp, target
                    found += 1
        count = found
    for place in range(count):
        ends[place] = levels[layers[(horizon - 1) & 1, place]]
    _sort(ends[:count])
    distinct = 0
    for place in range(count):
        if place == 0 or ends[place] != ends[distinct - 1]:
            ends[distinct] = ends[place]
            distinct += 1
    return distinct


@hot
def _fill_ends(
    edges: Edges,
    levels: np.ndarray,
    horizon: int,
    search: _Search,
    start: int,
    stop: int,
    end_offsets: np.ndarray,
    end_levels: np.ndarray,
) -> int:
    """Fill in the end levels of the states from `start` up to `stop`, as far as `end_levels` has room.

    Returns the first state that was not filled in, which is `stop` if there was room for all.
    """
    for first in range(start, stop):
        used = end_offsets[first]
        if used + len(levels) > len(end_levels):
            return first
        if 0 < levels[first] < DEAD:
            used += _ends_of(edges, levels, horizon, search, first, end_levels[used:])
        end_offsets[first + 1] = used
    return stop


def _lowest_successor(edges: Edges, values: np.ndarray) -> np.ndarray:
    lowest = np.empty_like(values)
    _fill_lowest(edges, values, lowest)
    return lowest


@hot
def _fill_lowest(edges: Edges, values: np.ndarray, lowest: np.ndarray) -> None:
    for state in range(len(values)):
        least = DEAD
        for edge in range(edges.offsets[state], edges.offsets[state + 1]):
            least = min(least, values[edges.targets[edge]])
        lowest[state] = least


@hot
def _fill_first_zeros(edges: Edges, levels: np.ndarray, first_zeros: np.ndarray) -> None:
    for offset in range(first_zeros.shape[1]):
        for state in range(len(levels)):
            later = 0
            if offset > 0:
                for edge in range(edges.offsets[state], edges.offsets[state + 1]):
                    later |= first_zeros[edges.targets[edge], offset - 1]
            is_zero = levels[state] == 0
            first_zeros[state, offset] = int(offset == 0 or later != 0) if is_zero else later << 1


def _zero_tables(edges: Edges, levels: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tables `lowest_end` and `first_zeros` of `Plans`."""
    lowest_end = np.empty((len(levels), horizon), np.int32)
    is_zero = levels == 0
    # This holds the lowest level that a plan can reach in the steps that remain after its first zero.
    after_zero = levels
    for offset in reversed(range(horizon)):
        ends = np.where(is_zero, after_zero, np.int32(DEAD))
        for _ in range(offset):
            ends = _lowest_successor(edges, ends)
            ends[is_zero] = DEAD
        lowest_end[:, offset] = ends
        after_zero = _lowest_successor(edges, after_zero)
    first_zeros = np.empty((len(levels), horizon), np.int64)
    _fill_first_zeros(edges, levels, first_zeros)
    return lowest_end, first_zeros
