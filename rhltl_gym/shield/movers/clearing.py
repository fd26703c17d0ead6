"""Searches for a clear path, which is a path to a haven on which nobody can get in the agent's way."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.shield.movers.records import BALL, CLEAR, FAR, NO_HAVEN, Graph, Rules, Runs
from rhltl_gym.solvers.games.moves import row_of

_UNKNOWN = -3


@hot
def new_search(runs: Runs, run: int) -> int:
    """A new number with which a search marks what it has met, so that old marks need not be wiped."""
    runs.searches[run] += 1
    return runs.searches[run]


@hot
def widen(graph: Graph, seen: np.ndarray, search: int, spots: np.ndarray, count: int, steps: int) -> int:
    """Extend the list `spots[:count]` by every spot within `steps` of it, and return the new count."""
    done = 0
    for place in range(count):
        seen[spots[place]] = search
    for _ in range(steps):
        stop = count
        for place in range(done, stop):
            for edge in row_of(graph.offsets, spots[place]):
                spot = unsigned(graph.ends[unsigned(edge)])
                if seen[spot] != search:
                    seen[spot], spots[unsigned(count)], count = search, spot, count + 1
        done = stop
    return count


@hot
def ball_behind(rules: Rules, runs: Runs, run: int, spot: int, steps: int) -> int:
    """List in BALL the spots from which `spot` can be reached within `steps`, and return their count."""
    runs.lists[run, BALL, 0] = spot
    return widen(rules.floor.behind, runs.seen[run], new_search(runs, run), runs.lists[run, BALL], 1, steps)


@hot
def is_near(runs: Runs, run: int, spot: int, is_planning: bool) -> bool:
    """Whether a mover is within one step of the spot. If `is_planning`, only anchors count as movers."""
    if is_planning:
        return runs.marks[run, unsigned(spot)].shadows > 0
    return runs.near[run, unsigned(spot)] == runs.standing[run].stamp


@hot
def _mover_within(rules: Rules, runs: Runs, run: int, spot: int, steps: int, is_planning: bool) -> int:
    """The spot of a mover that can reach `spot` within `steps`, or CLEAR if no mover can."""
    standing, behind = runs.standing[run], rules.floor.behind
    if (standing.num_anchors if is_planning else standing.num_movers) == 0:
        return CLEAR
    for place in range(ball_behind(rules, runs, run, spot, steps - 1) if steps > 1 else 1):
        near = widened(runs.lists[run, BALL, place]) if place else spot
        if is_near(runs, run, near, is_planning):
            for edge in row_of(behind.offsets, near):
                mark = runs.marks[run, unsigned(behind.ends[unsigned(edge)])]
                if mark.anchor > 0 if is_planning else mark.stamp == standing.stamp:
                    return widened(behind.ends[unsigned(edge)])
    return CLEAR


@hot
def _at_once(
    rules: Rules, runs: Runs, run: int, state: int, place: int, step: int, is_planning: bool, search: int
) -> int:
    """Judge a node that a path enters at `step`. Return `_UNKNOWN` if that depends on the nodes after it."""
    spot, to_haven = widened(rules.floor.spot_of[unsigned(place)]), rules.to_haven[state, unsigned(place)]
    if step + to_haven > rules.horizon:
        return NO_HAVEN
    if runs.standing[run].num_blocked and runs.marks[run, spot].is_blocked:
        return spot
    mover = _mover_within(rules, runs, run, spot, step, is_planning)
    if mover != CLEAR or to_haven == 0:
        return mover
    memo = runs.memos[run, state, place]
    if memo.search != search:
        memo.search, memo.clear_to, memo.hindered_from = search, 0, FAR
    if step >= memo.hindered_from:
        return widened(memo.hindrance)
    return CLEAR if step <= memo.clear_to else _UNKNOWN


@hot
def _note(runs: Runs, run: int, frame: Any, found: int) -> None:
    """Keep `found` as the spot to blame. A mover wins over a blocked spot, as it may become an anchor."""
    if found >= 0 and (frame.hindrance < 0 or runs.marks[run, frame.hindrance].is_blocked):
        frame.hindrance = found


@hot
def hindrance(
    rules: Rules, runs: Runs, run: int, state: int, place: int, is_planning: bool, search: int
) -> int:
    """What hinders a step into the node: a spot that is in the way, or NO_HAVEN if no haven is in reach.

    The result is CLEAR if the step begins a clear path, whatever the outcomes of the path's moves. The search
    is depth first, with a frame for each node of the path. Calls with the same `search` share their findings.
    """
    script, ways, depth = rules.clock.script, rules.ways, 0
    while True:
        found = _at_once(rules, runs, run, state, place, depth + 1, is_planning, search)
        if found == _UNKNOWN:
            frame, depth = runs.frames[run, depth], depth + 1
            frame.state, frame.place, frame.option, frame.hindrance = state, place, -1, NO_HAVEN
        while depth:
            frame = runs.frames[run, depth - 1]
            if found == CLEAR:
                frame.outcome += 1
            else:
                _note(runs, run, frame, found)
                frame.option, frame.outcome = frame.option + 1, 0
            row = rules.letter_of[frame.place] * script.width + frame.state
            choice = script.offsets[row] + frame.option // ways.num_actions
            move = frame.place * ways.num_actions + frame.option % ways.num_actions
            outcome, memo = ways.offsets[move] + frame.outcome, runs.memos[run, frame.state, frame.place]
            if choice == script.offsets[row + 1]:
                found, memo.hindrance, memo.hindered_from = frame.hindrance, frame.hindrance, depth
                depth -= 1
            elif outcome < ways.offsets[move + 1]:
                state, place = widened(script.targets[choice]), widened(ways.targets[outcome])
                break
            elif frame.outcome:
                found, memo.clear_to, depth = CLEAR, depth, depth - 1
            else:  # The place has no such move.
                found = NO_HAVEN
        if depth == 0:
            return found
