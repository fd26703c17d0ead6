"""Makes the mask, which allows the moves that are clear and in time, or else the best of the other moves."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.shield.deadline import tracking
from rhltl_gym.shield.deadline.finite import allow_all
from rhltl_gym.shield.movers import closures, repair
from rhltl_gym.shield.movers.clearing import hindrance, is_near, new_search
from rhltl_gym.shield.movers.memo import RankMemo
from rhltl_gym.shield.movers.records import CLEAR, FAR, NO_HAVEN, Rules, Runs
from rhltl_gym.solvers.games.game import choices
from rhltl_gym.solvers.games.moves import LOST, row_of


@hot
def _try_move(
    rules: Rules, runs: Runs, run: int, ranks: np.ndarray, state: int, action: int, search: int
) -> None:
    """Judge `action` with the automaton going on to `state`, and keep the best result in its record."""
    place, move = runs.standing[run].state, runs.moves[run, action]
    stays, rank, to_haven, found = rules.floor.stays[unsigned(place), action], -1, 0, CLEAR
    for outcome in row_of(rules.ways.offsets, place * rules.ways.num_actions + action):
        target = widened(rules.ways.targets[unsigned(outcome)])
        rank = max(rank, ranks[unsigned(state), unsigned(target)])
        to_haven = max(to_haven, rules.to_haven[unsigned(state), unsigned(target)])
        spot = rules.floor.spot_of[unsigned(target)]
        # Most moves lead to a haven that nobody is near, and such a move needs no search.
        is_quiet = not (runs.standing[run].num_blocked or is_near(runs, run, spot, False))
        if found == CLEAR and not (to_haven == 0 and (stays or is_quiet)):
            found = hindrance(rules, runs, run, state, target, False, search)
    if rank < 0:
        return
    if found == CLEAR:
        move.trial, move.refuge = min(move.trial, rank), min(move.refuge, to_haven + (not stays))
    if rank < move.free or move.hindrance == NO_HAVEN:
        move.free, move.hindrance = min(move.free, rank), found


@hot
def _try_moves(rules: Rules, runs: Runs, run: int) -> tuple[int, int]:
    """Allow the moves that are clear and in time. Return the least rank of any move, and of a clear move."""
    standing, moves, script = runs.standing[run], runs.moves[run], rules.clock.script
    search = new_search(runs, run)
    ranks = runs.ranks[run] if standing.has_own_ranks else rules.clock.ranks
    free, clear = LOST, LOST
    tracking.forget_moves(moves)
    for action in range(len(moves)):
        moves[action].free, moves[action].hindrance, moves[action].refuge = LOST, NO_HAVEN, FAR
    for slot in range(standing.count):
        own_choices = choices(script, standing.letter, runs.tracked[run, slot].state)
        for action in range(len(moves)):
            moves[action].trial = LOST
            for choice in own_choices:
                _try_move(rules, runs, run, ranks, widened(script.targets[unsigned(choice)]), action, search)
            free, clear = min(free, moves[action].free), min(clear, moves[action].trial)
        tracking.admit(moves, runs.tracked[run, slot].left)
    return free, clear


@hot
def _concede(standing: Any, moves: np.ndarray) -> None:
    """If no clear move is in time, allow the clear moves that are least late."""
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
    """How bad the worst outcome of `action` is, for choosing among moves of which none is clear.

    To walk into somebody is worst. Next comes to step beside a mover, and then to leave no haven in reach,
    as a move that breaks the formula does. A missing move gives `FAR`.
    """
    place, harm = runs.standing[run].state, -1
    for outcome in row_of(rules.ways.offsets, place * rules.ways.num_actions + action):
        spot = rules.floor.spot_of[rules.ways.targets[outcome]]
        mark = runs.marks[run, spot]
        danger = 0
        if spot != rules.floor.spot_of[place]:
            if mark.is_blocked or mark.stamp == runs.standing[run].stamp:
                danger += 4
            if is_near(runs, run, spot, False):
                danger += 2
        harm = max(harm, danger)
    if harm < 0:
        return FAR
    return harm + 1 if runs.moves[run, action].hindrance == NO_HAVEN else harm


@hot
def _take_refuge(rules: Rules, runs: Runs, run: int) -> None:
    """For when no clear move leads to a visit: allow the moves that wait in a haven, or head for a haven."""
    standing, moves, least = runs.standing[run], runs.moves[run], FAR
    for action in range(len(moves)):
        least = min(least, moves[action].refuge)
        if moves[action].free == standing.free and moves[action].hindrance >= 0:
            standing.obstacle = moves[action].hindrance
    if standing.free == LOST and standing.has_own_ranks:
        standing.obstacle = repair.obstacle(rules, runs, run)
    standing.waiting, standing.is_cornered, standing.loss = True, least == FAR, rules.clock.tick
    if standing.is_cornered:
        for action in range(len(moves)):
            moves[action].refuge = _harm(rules, runs, run, action)
            least = min(least, moves[action].refuge)
    for action in range(len(moves)):
        moves[action].allowed, moves[action].spare = moves[action].refuge == least, 0


@hot
def survey(rules: Rules, runs: Runs, run: int, memo: RankMemo | None) -> None:
    """Make the mask, and plan round each mover that has been in the way for `patience` steps.

    The mask may be made again before the next step. So the steps that the mask gives up are only noted in
    `loss`, and the next step adds them to the setback.
    """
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
            repair.replan(rules, runs, run, memo)
        standing.free, clear = _try_moves(rules, runs, run)
        if standing.free == LOST and standing.num_anchors and which == closures.LEFT_BEHIND:
            which = closures.MOVED  # With no way round, keep only the anchors that still have a mover.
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
