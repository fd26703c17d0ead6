"""A run's steps, and the account of what others have cost it."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, widened
from rhltl_gym.shield.deadline import finite, tracking
from rhltl_gym.shield.movers import closures
from rhltl_gym.shield.movers.masks import survey
from rhltl_gym.shield.movers.records import BALL, Rules, Runs
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.solvers.games.passes import steps_from

_NEVER = 2  # steps since a sighting: too many to tell whether a mover has jumped


@hot
def _give_time(standing: Any, tracked: np.ndarray, steps: int) -> None:
    standing.setback += steps
    for slot in range(standing.count):
        tracked[slot].left = min(tracked[slot].left + steps, LOST - 1)


@hot
def arrive(rules: Rules, runs: Runs, run: int, place: int, is_excused: bool) -> None:
    """As `tracking.arrive`, by the ranks of the open world, and with no mask. After a move that was not the
    policy's choice, what is late is given the time.
    """
    clock, standing, tracked = rules.clock, runs.standing[run], runs.tracked[run]
    standing.state, letter, kept, late = place, widened(rules.letter_of[place]), 0, 0
    if len(rules.levels):
        finite.watch(rules, standing, tracked, runs.moves[run])
        return
    standing.letter, standing.accepting, standing.rank, standing.left = letter, False, LOST, 0
    for slot in range(standing.count):
        rank = steps_from(clock.script, rules.onward, place, letter, tracked[slot].state)
        if clock.script.is_visit[letter, tracked[slot].state] and rank <= clock.max_gap:
            tracked[slot].left, standing.accepting = clock.max_gap, True
        elif is_excused and rank < LOST:
            late = max(late, rank - tracked[slot].left)
    _give_time(standing, tracked, late)
    for slot in range(standing.count):
        state, left = widened(tracked[slot].state), widened(tracked[slot].left)
        left = min(left, clock.max_gap) if standing.accepting else left  # no setback outlives its round
        rank = steps_from(clock.script, rules.onward, place, letter, state)
        if rank <= left:
            tracked[kept].state, tracked[kept].left, kept = state, left, kept + 1
            standing.left = max(standing.left, left)
            if rank < standing.rank:
                standing.lead, standing.rank = state, rank
    standing.count, standing.violated = kept, kept == 0
    if standing.accepting:
        standing.held = 0
        closures.lift(rules, runs, run, closures.ALL)


@hot
def leave(rules: Rules, runs: Runs, run: int) -> None:
    """Book the step that is being made."""
    standing = runs.standing[run]
    standing.setback, standing.unseen = 0 if standing.accepting else standing.setback, standing.unseen + 1
    _give_time(standing, runs.tracked[run], standing.loss)
    # An agent that backs off and tries again is still being held up.
    standing.calm = 0 if standing.is_held else standing.calm + 1
    if standing.free < standing.held_at or standing.calm > 2 * rules.horizon:
        standing.held = 0
    if standing.is_held:
        standing.held_at = standing.held_at if standing.held else standing.free
        standing.held += 1
    tracking.read(rules.clock, standing, runs.tracked[run])


@hot
def begin(rules: Rules, runs: Runs, run: int) -> None:
    """Go to the start, with nobody about. This and `settle` leave the mask to `survey`."""
    standing, nothing = runs.standing[run], runs.lists[run, BALL, :0]
    closures.sight(rules, runs, run, nothing)
    closures.block(runs, run, nothing)
    closures.lift(rules, runs, run, closures.ALL)
    standing.unseen, standing.setback, standing.held, standing.has_own_ranks = _NEVER, 0, 0, False
    tracking.begin(rules.clock, standing, runs.tracked[run])
    arrive(rules, runs, run, rules.start, False)


@hot
def settle(rules: Rules, runs: Runs, run: int, action: int, outcome: int) -> None:
    standing = runs.standing[run]
    leave(rules, runs, run)
    arrive(rules, runs, run, finite.target_of(rules.ways, standing.state, action, outcome), standing.waiting)


@hot
def restart(rules: Rules, runs: Runs, run: int) -> None:
    begin(rules, runs, run)
    survey(rules, runs, run)


@hot
def advance(rules: Rules, runs: Runs, run: int, action: int, outcome: int) -> None:
    """The others are taken to be where they were last seen."""
    settle(rules, runs, run, action, outcome)
    survey(rules, runs, run)


@hot
def tell(rules: Rules, runs: Runs, run: int, movers: np.ndarray, blocked: np.ndarray) -> None:
    closures.sight(rules, runs, run, movers)
    closures.block(runs, run, blocked)


@hot
def report(rules: Rules, runs: Runs, run: int, energies: np.ndarray, facts: Any) -> None:
    standing = runs.standing[run]
    finite.report(rules, runs, run, energies, facts)
    facts.setback, facts.waiting, facts.obstacle = standing.setback, standing.waiting, standing.obstacle


@hot
def copy_run(rules: Rules, source: Runs, row: int, target: Runs, target_row: int) -> None:
    finite.copy_run(rules, source, row, target, target_row)
    copy_into(target.near[target_row], source.near[row])
    copy_into(target.marks[target_row], source.marks[row])
    for listed in range(BALL):
        copy_into(target.lists[target_row, listed], source.lists[row, listed])
    for state in range(source.ranks.shape[1] if source.standing[row].has_own_ranks else 0):
        copy_into(target.ranks[target_row, state], source.ranks[row, state])
        copy_into(target.shut_by[target_row, state], source.shut_by[row, state])
