"""The blockable shield's step, which also counts the steps that others have cost the run."""

from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, widened
from rhltl_gym.shield.deadline import finite, tracking
from rhltl_gym.shield.movers import closures
from rhltl_gym.shield.movers.masks import survey
from rhltl_gym.shield.movers.records import BALL, Rules, Runs
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.solvers.games.passes import steps_from

_NEVER = 2  # After this many steps with no sighting, nobody can tell whether a mover has jumped.


@hot
def _give_time(standing: Any, tracked: np.ndarray, steps: int) -> None:
    """Put off the deadline by `steps`, and add them to the setback."""
    standing.setback += steps
    for slot in range(standing.count):
        tracked[slot].left = min(tracked[slot].left + steps, LOST - 1)


@hot
def arrive(rules: Rules, runs: Runs, run: int, place: int, is_excused: bool) -> None:
    """Put the run in `place`, count a visit, and drop the automaton states that are late.

    Unlike `tracking.arrive`, this makes no mask, and it uses the ranks of a world with no shut node.
    `is_excused` means that the policy did not choose the move. Late states then get the steps that they lack.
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
        left = min(left, clock.max_gap) if standing.accepting else left  # A setback ends with its round.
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
    """Count the step that is being made, and let the automaton read the place that the run leaves."""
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
    """Put the run at the start, with nobody about. The caller must then make the mask with `survey`."""
    standing, nothing = runs.standing[run], runs.lists[run, BALL, :0]
    closures.sight(rules, runs, run, nothing)
    closures.block(runs, run, nothing)
    closures.lift(rules, runs, run, closures.ALL)
    standing.unseen, standing.setback, standing.held, standing.has_own_ranks = _NEVER, 0, 0, False
    tracking.begin(rules.clock, standing, runs.tracked[run])
    arrive(rules, runs, run, rules.start, False)


@hot
def settle(rules: Rules, runs: Runs, run: int, action: int, outcome: int) -> None:
    """Make a move. The caller must then make the mask with `survey`."""
    standing = runs.standing[run]
    leave(rules, runs, run)
    arrive(rules, runs, run, finite.target_of(rules.ways, standing.state, action, outcome), standing.waiting)


@hot
def restart(rules: Rules, runs: Runs, run: int) -> None:
    begin(rules, runs, run)
    survey(rules, runs, run, None)


@hot
def advance(rules: Rules, runs: Runs, run: int, action: int, outcome: int) -> None:
    """Make a move, and make the mask as if the others were still where they were last seen."""
    settle(rules, runs, run, action, outcome)
    survey(rules, runs, run, None)


@hot
def tell(rules: Rules, runs: Runs, run: int, movers: np.ndarray, blocked: np.ndarray) -> None:
    """Record where others are. The caller must then make the mask with `survey`."""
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
    if source.standing[row].has_own_ranks:
        for state in range(source.ranks.shape[1]):
            copy_into(target.ranks[target_row, state], source.ranks[row, state])
            copy_into(target.shut_by[target_row, state], source.shut_by[row, state])
