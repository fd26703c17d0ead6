"""The shield's step, for any kind of moves. A run tracks each automaton state that is still in time, with the
most steps that it has `left`, and allows what any of them allows.
"""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.options import LARGEST_GAP
from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.solvers.games.game import Script, choices
from rhltl_gym.solvers.games.moves import LOST, worst

TRACKED = np.dtype([("state", "i4"), ("left", "i4"), ("earlier_state", "i4"), ("earlier_left", "i4")])
# `rank` is that of the worst outcome, and `spare` the steps that would then be left over. Both are the best
# among the tracked states that allow the move or, if none does, among them all. `trial` is scratch space.
MOVE_FIELDS = [("rank", "i8"), ("spare", "i8"), ("trial", "i8"), ("allowed", "?")]
# `rank` is the least among the tracked states, of which `lead` is one that has it, and `left` the most.
STANDING_FIELDS = [
    *((name, "i8") for name in ("state", "letter", "count", "lead", "rank", "left")),
    *((name, "?") for name in ("accepting", "violated")),
]
MOVE, STANDING = np.dtype(MOVE_FIELDS, align=True), np.dtype(STANDING_FIELDS, align=True)


def default_gap(least_gap: int) -> int:
    return min(2 * least_gap, LARGEST_GAP)


class Clock(NamedTuple):
    """With no deadline, `max_gap` is `NO_DEADLINE` and a step takes no time: `tick` is 0."""

    script: Script
    ranks: np.ndarray  # of a `Solution`
    max_gap: int
    tick: int


def most_tracked(script: Script) -> int:
    is_deterministic = len(script.initial) <= 1 and np.diff(script.offsets).max() <= 1
    return 1 if is_deterministic else script.width


@hot
def begin(clock: Clock, standing: Any, tracked: np.ndarray) -> None:
    """This and `read` are followed by `arrive`."""
    standing.count = len(clock.script.initial)
    for slot, state in enumerate(clock.script.initial):
        tracked[slot].state, tracked[slot].left = state, clock.max_gap


@hot
def read(clock: Clock, standing: Any, tracked: np.ndarray) -> None:
    """Move the automaton on the letter of the place being left, and count the step."""
    count = 0
    for slot in range(standing.count):
        tracked[slot].earlier_state, tracked[slot].earlier_left = tracked[slot].state, tracked[slot].left
    for slot in range(standing.count):
        left = tracked[slot].earlier_left - clock.tick
        for choice in choices(clock.script, standing.letter, tracked[slot].earlier_state):
            state, new = clock.script.targets[choice], 0
            while new < count and tracked[new].state != state:
                new += 1
            tracked[new].left = left if new == count else max(left, tracked[new].left)
            tracked[new].state, count = state, max(count, new + 1)
    standing.count = count


@hot
def try_moves(
    script: Script, ranks: np.ndarray, ways: Any, place: int, letter: int, state: int, moves: np.ndarray
) -> int:
    """Set each move's `trial` to its worst rank from one automaton state, and return that state's rank."""
    least = 0 if script.is_won[unsigned(letter), unsigned(state)] else LOST
    for action in range(len(moves)):
        moves[action].trial = least
    for choice in choices(script, letter, state):
        following = script.targets[choice]
        for action in range(len(moves)):
            rank = worst(ways, place, action, ranks[unsigned(following)], LOST)[0]
            moves[action].trial, least = min(moves[action].trial, rank), min(least, rank)
    return min(least + 1, LOST)


@hot
def forget_moves(moves: np.ndarray) -> None:
    for action in range(len(moves)):
        moves[action].allowed, moves[action].rank, moves[action].spare = False, LOST, -LOST


@hot
def admit(moves: np.ndarray, left: int) -> None:
    """Take in the trials of an automaton state that has `left` steps."""
    for action in range(len(moves)):
        move = moves[action]
        spare = -LOST if move.trial == LOST else left - 1 - move.trial
        if spare >= 0 and move.allowed:
            move.rank, move.spare = min(move.rank, move.trial), max(move.spare, spare)
        elif spare > move.spare:
            move.allowed, move.rank, move.spare = spare >= 0, move.trial, spare


@hot
def arrive(
    clock: Clock, ways: Any, place: int, letter: int, standing: Any, tracked: np.ndarray, moves: np.ndarray
) -> None:
    """Stand in `place` of `ways`, which has `letter`: count a visit, drop what is late, and make the mask.

    Where the run ends won, every move is allowed. Where nothing is in time, none is, and it is `violated`.
    """
    forget_moves(moves)
    kept, standing.letter, standing.accepting, standing.rank, standing.left = 0, letter, False, LOST, 0
    for slot in range(standing.count):
        state, left = widened(tracked[slot].state), widened(tracked[slot].left)
        rank = try_moves(clock.script, clock.ranks, ways, place, letter, state, moves)
        if clock.script.is_visit[unsigned(letter), unsigned(state)] and rank <= clock.max_gap:
            left, standing.accepting = clock.max_gap, True
        if rank <= left:
            tracked[kept].state, tracked[kept].left, kept = state, left, kept + 1
            if rank < standing.rank:
                standing.lead, standing.rank = state, rank
            standing.left = max(standing.left, left)
            admit(moves, left)
    standing.count, standing.violated = kept, kept == 0


@hot
def spare_after(
    clock: Clock, ways: Any, place: int, action: int, standing: Any, tracked: np.ndarray
) -> tuple[int, int]:
    """For a move that has no place in the mask: its `spare`, which is below 0 if it is masked, and `rank`."""
    most, rank = -LOST, LOST
    for slot in range(standing.count):
        for choice in choices(clock.script, standing.letter, tracked[slot].state):
            following = clock.script.targets[choice]
            trial = worst(ways, place, action, clock.ranks[unsigned(following)], LOST)[0]
            if trial < LOST and tracked[slot].left - 1 - trial > most:
                most, rank = tracked[slot].left - 1 - trial, trial
    return most, rank


@hot
def best_move(moves: np.ndarray) -> int:
    """The allowed move whose worst outcome has the least rank."""
    best = 0
    for action in range(1, len(moves)):
        if moves[action].allowed and (not moves[best].allowed or moves[action].rank < moves[best].rank):
            best = action
    return best
