"""The mask: the moves that are clear and in time or, if there are none, the best of the rest."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.shield.deadline import tracking
from rhltl_gym.shield.deadline.finite import allow_all
from rhltl_gym.shield.movers import closures, repair
from rhltl_gym.shield.movers.clearing import hindrance, is_near, new_search
from rhltl_gym.shield.movers.records import CLEAR, FAR, NO_HAVEN, Rules, Runs
from rhltl_gym.solvers.games.game import choices
from rhltl_gym.solvers.games.moves import LOST, row_of


@hot
def _try_move(
    rules: Rules, runs: Runs, run: int, ranks: np.ndarray, state: int, action: int, search: int
) -> None:
    """With the automaton going on to `state`."""
    place, move = runs.standing[run].state, runs.moves[run, action]
    stays, rank, to_haven, found = rules.floor.stays[unsigned(place), action], -1, 0, CLEAR
    for outcome in row_of(rules.ways.offsets, place * rules.ways.num_actions + action):
        target = widened(rules.ways.targets[unsigned(outcome)])
        rank = max(rank, ranks[state, unsigned(target)])
        to_haven = max(to_haven, rules.to_haven[state, unsigned(target)])
        if found == CLEAR and not (stays and to_haven == 0):
            found = hindrance(rules, runs, run, state, target, False, search)
    if rank < 0:
        return
    if found == CLEAR:
        move.trial, move.refuge = min(move.trial, rank), min(move.refuge, to_haven + (not stays))
    if rank < move.free or move.hindrance == NO_HAVEN:
        move.free, move.hindrance = min(move.free, rank), found


@hot
def _try_moves(rules: Rules, runs: Runs, run: int) -> tuple[int, int]:
    """Returns the least rank of all moves, and that of the clear ones."""
    standing, moves, script, search = (
        runs.standing[run],
        runs.moves[run],
        rules.clock.script,
        new_search(runs, run),
    )
    ranks = runs.ranks[run] if standing.has_own_ranks else rules.clock.ranks
    free, clear = LOST, LOST
    tracking.forget_moves(moves)
    for action in range(len(moves)):
        moves[action].free, moves[action].hindrance, moves[action].refuge = LOST, NO_HAVEN, FAR
    for slot in range(standing.count):
        for action in range(len(moves)):
            moves[action].trial = LOST
            for choice in choices(script, standing.letter, runs.tracked[run, slot].state):
                _try_move(rules, runs, run, ranks, widened(script.targets[unsigned(choice)]), action, search)
            free, clear = min(free, moves[action].free), min(clear, moves[action].trial)
        tracking.admit(moves, runs.tracked[run, slot].left)
    return free, clear


@hot
def _concede(standing: Any, moves: np.ndarray) -> None:
    """If no clear move is in time, allow those that are least late."""
    most = -LOST
    for action in range(len(moves)):
        most = max(most, moves[action].spare)
    if most < 0:
        standing.loss = -most
        for action in range(len(moves)):
            if moves[action].spare > -LOST:
                moves[action].spare -= most
                moves[action].allowed = moves[action].spare == 0


@hot
def _harm(rules: Rules, runs: Runs, run: int, action: int) -> int:
    """For when nothing is clear. To break the formula is better than to walk into somebody."""
    place, harm = runs.standing[run].state, -1
    for outcome in row_of(rules.ways.offsets, place * rules.ways.num_actions + action):
        spot = rules.floor.spot_of[rules.ways.targets[outcome]]
        mark = runs.marks[run, spot]
        is_taken = mark.is_blocked or mark.stamp == runs.standing[run].stamp
        harm = max(
            harm, (spot != rules.floor.spot_of[place]) * (4 * is_taken + 2 * is_near(runs, run, spot, False))
        )
    return FAR if harm < 0 else harm + (runs.moves[run, action].hindrance == NO_HAVEN)


@hot
def _take_refuge(rules: Rules, runs: Runs, run: int) -> None:
    """No clear move leads to a visit, so wait in a haven, or make for one."""
    standing, moves, least = runs.standing[run], runs.moves[run], FAR
    for action in range(len(moves)):
        least = min(least, moves[action].refuge)
        if moves[action].free == standing.free and moves[action].hindrance >= 0:
            standing.obstacle = moves[action].hindrance
    if standing.free == LOST and standing.has_own_ranks:
        standing.obstacle = repair.obstacle(rules, runs, run)
    standing.waiting, standing.is_cornered, standing.loss = True, least == FAR, rules.clock.tick
    for action in range(len(moves) if standing.is_cornered else 0):
        moves[action].refuge = _harm(rules, runs, run, action)
        least = min(least, moves[action].refuge)
    for action in range(len(moves)):
        moves[action].allowed, moves[action].spare = moves[action].refuge == least, 0


@hot
def survey(rules: Rules, runs: Runs, run: int) -> None:
    """Make the mask. It may be made again before the next step, so that step is what books a loss."""
    standing, moves = runs.standing[run], runs.moves[run]
    standing.loss, standing.waiting, standing.is_cornered, standing.obstacle = 0, False, False, -1
    if len(rules.levels) or standing.violated:
        allow_all(rules.ways, standing.state, moves)
        return
    which, has_anchored = closures.LEFT_BEHIND, False
    while True:
        if standing.num_anchors:
            closures.lift(rules, runs, run, which)
        if standing.num_changed:
            repair.replan(rules, runs, run)
        standing.free, clear = _try_moves(rules, runs, run)
        if standing.free == LOST and standing.num_anchors and which == closures.LEFT_BEHIND:
            which = closures.MOVED  # with no way round, only those who really are there count
            continue
        if standing.free < clear and standing.held >= rules.patience and rules.clock.tick:
            for action in range(len(moves)):
                if moves[action].free == standing.free and moves[action].hindrance >= 0:
                    closures.anchor(rules, runs, run, moves[action].hindrance)
        if not standing.num_changed:
            break
        has_anchored = True
    standing.is_held, standing.rank = standing.free < clear or clear == LOST, min(standing.free + 1, LOST)
    if clear == LOST:
        _take_refuge(rules, runs, run)
    else:
        _concede(standing, moves)
        standing.held = 0 if has_anchored else standing.held
