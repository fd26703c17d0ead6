"""Records where the movers and the blocked spots are, and which movers a run plans round.

A change to the blocked spots or the anchors is listed under `CHANGED`, for `repair.replan` to act on.
"""

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.shield.movers.clearing import ball_behind, new_search
from rhltl_gym.shield.movers.records import (
    ANCHORS,
    BLOCKED,
    CHANGED,
    NEARBY,
    ON_ITS_SPOT,
    Rules,
    Runs,
)
from rhltl_gym.solvers.games.moves import row_of

# Which anchors `lift` removes: those whose mover has gone away, those with no mover on the very spot, or all.
LEFT_BEHIND, MOVED, ALL = range(3)


@hot
def sight(rules: Rules, runs: Runs, run: int, movers: np.ndarray) -> None:
    """Record a sighting, in which `movers` are the spots that have a mover."""
    standing, ahead = runs.standing[run], rules.floor.ahead
    standing.stamp, standing.unseen, standing.num_movers = standing.stamp + 1, 0, len(movers)
    stamp, near = standing.stamp, runs.near[run]
    for spot in movers:
        runs.marks[run, unsigned(spot)].stamp = stamp
        for edge in row_of(ahead.offsets, spot):
            near[unsigned(ahead.ends[unsigned(edge)])] = stamp


@hot
def _change(runs: Runs, run: int, spot: int) -> None:
    standing, mark = runs.standing[run], runs.marks[run, spot]
    if not mark.is_changed:
        mark.is_changed, runs.lists[run, CHANGED, standing.num_changed] = True, spot
        standing.num_changed += 1


@hot
def block(runs: Runs, run: int, spots: np.ndarray) -> None:
    """Record that `spots` are blocked, and that every other spot is not."""
    standing, listed, search, count = runs.standing[run], runs.lists[run, BLOCKED], new_search(runs, run), 0
    for spot in spots:
        runs.seen[run, spot] = search
    for number in range(standing.num_blocked):
        old = listed[number]
        if runs.seen[run, old] == search:
            listed[count], count = old, count + 1
        else:
            runs.marks[run, old].is_blocked = False
            _change(runs, run, old)
    for spot in spots:
        if not runs.marks[run, spot].is_blocked:
            runs.marks[run, spot].is_blocked, listed[count], count = True, spot, count + 1
            _change(runs, run, spot)
    standing.num_blocked = count


@hot
def _cast_shadow(rules: Rules, runs: Runs, run: int, spot: int, amount: int) -> None:
    """Add `amount` to the count of anchors at each spot within one step of `spot`."""
    for edge in row_of(rules.floor.ahead.offsets, spot):
        runs.marks[run, rules.floor.ahead.ends[edge]].shadows += amount
    _change(runs, run, spot)


@hot
def anchor(rules: Rules, runs: Runs, run: int, spot: int) -> None:
    """Plan round the mover on `spot` from now on. Nothing happens if the spot has no mover."""
    standing, mark = runs.standing[run], runs.marks[run, spot]
    if mark.stamp == standing.stamp and not mark.anchor:
        mark.anchor, runs.lists[run, ANCHORS, standing.num_anchors] = ON_ITS_SPOT, spot
        standing.num_anchors += 1
        _cast_shadow(rules, runs, run, spot, 1)


@hot
def _is_still_taken(rules: Rules, runs: Runs, run: int, spot: int) -> bool:
    """Whether the anchor on `spot` should stay.

    The anchor stays while a mover is within one step of it. It also stays if the spot has gone out of sight
    with the mover still on it, or else a detour would be given up as soon as it led away from the mover.
    """
    standing, mark, ahead = runs.standing[run], runs.marks[run, spot], rules.floor.ahead
    for edge in row_of(ahead.offsets, spot):
        if runs.marks[run, ahead.ends[edge]].stamp == standing.stamp:
            mark.anchor = ON_ITS_SPOT if mark.stamp == standing.stamp else NEARBY
            return True
    if mark.anchor != ON_ITS_SPOT:
        return False
    ball_behind(rules, runs, run, widened(rules.floor.spot_of[standing.state]), 2 * rules.horizon)
    return runs.seen[run, spot] != runs.searches[run]


@hot
def lift(rules: Rules, runs: Runs, run: int, which: int) -> None:
    """Remove anchors. `which` is `LEFT_BEHIND`, `MOVED` or `ALL`."""
    standing, listed, count = runs.standing[run], runs.lists[run, ANCHORS], 0
    for number in range(standing.num_anchors):
        spot = widened(listed[number])
        if which == LEFT_BEHIND:
            is_kept = _is_still_taken(rules, runs, run, spot)
        else:
            is_kept = which == MOVED and runs.marks[run, spot].stamp == standing.stamp
        if is_kept:
            listed[count], count = spot, count + 1
        else:
            runs.marks[run, spot].anchor = 0
            _cast_shadow(rules, runs, run, spot, -1)
    standing.num_anchors = count
