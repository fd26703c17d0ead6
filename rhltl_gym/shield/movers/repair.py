"""A run's own ranks, mended where spots have closed or opened. The visits that count stay the same."""

import numpy as np

from rhltl_gym.jit.compiling import hot, widened
from rhltl_gym.shield.movers.clearing import hindrance, new_search, widen
from rhltl_gym.shield.movers.records import CHANGED, CLEAR, Rules, Runs
from rhltl_gym.solvers.games.game import choices
from rhltl_gym.solvers.games.moves import LOST, row_of, worst


@hot
def best_option(rules: Rules, ranks: np.ndarray, state: int, place: int) -> tuple[int, int, int]:
    """The least worst rank after a move, with the automaton's next state and the action."""
    script, least, best_state, best_action = rules.clock.script, LOST, 0, 0
    for choice in choices(script, rules.letter_of[place], state):
        following = widened(script.targets[choice])
        for action in range(rules.ways.num_actions):
            rank = worst(rules.ways, place, action, ranks[following], least)[0]
            if rank < least:
                least, best_state, best_action = rank, following, action
    return least, best_state, best_action


@hot
def _queue(runs: Runs, run: int, queue: int, count: int, state: int, place: int) -> int:
    """Each queue is a ring, with room for every node once."""
    memo = runs.memos[run, state, place]
    if memo.is_queued:
        return count
    memo.is_queued = True
    runs.queues[run, queue, count % runs.queues.shape[2]] = state * runs.memos.shape[2] + place
    return count + 1


@hot
def _spread(rules: Rules, runs: Runs, run: int, suspects: int, open_ones: int) -> None:
    """First each rank that has lost its ground is wiped out. Then ranks fall for as long as any can."""
    script, before, ranks = rules.clock.script, rules.floor.before, runs.ranks[run]
    for phase in range(2):
        done, count = 0, open_ones if phase else suspects
        while done < count:
            state, place = divmod(widened(runs.queues[run, phase, done % ranks.size]), ranks.shape[1])
            done, runs.memos[run, state, place].is_queued, rank = done + 1, False, LOST
            if runs.shut_by[run, state, place] == CLEAR:
                is_visit = rules.clock.ranks[state, place] == 0
                rank = 0 if is_visit else min(best_option(rules, ranks, state, place)[0] + 1, LOST)
            if rank >= ranks[state, place] if phase else rank <= ranks[state, place]:
                continue
            old, ranks[state, place] = ranks[state, place], rank if phase else LOST
            if not phase:
                open_ones = _queue(runs, run, 1, open_ones, state, place)
            for edge in row_of(before.offsets, place):
                earlier = widened(before.ends[edge])
                for back in row_of(script.back_offsets, rules.letter_of[earlier] * script.width + state):
                    source = widened(script.sources[back])
                    its = ranks[source, earlier]
                    may_fall = its > rank + 1 and rules.clock.ranks[source, earlier] < LOST
                    if may_fall if phase else old < its < LOST:
                        count = _queue(runs, run, phase, count, source, earlier)


@hot
def _review(rules: Rules, runs: Runs, run: int) -> tuple[int, int]:
    """Decide again which nodes a clear move could enter, near the changed spots. Queue those that change."""
    floor, spots, seen, count = (
        rules.floor,
        runs.lists[run, CHANGED],
        runs.seen[run],
        runs.standing[run].num_changed,
    )
    count = widen(floor.ahead, seen, new_search(runs, run), spots, count, rules.horizon)
    count = widen(floor.behind, seen, new_search(runs, run), spots, count, rules.horizon - 1)
    search, shut, opened = new_search(runs, run), 0, 0
    for number in range(count):
        for edge in row_of(floor.places.offsets, spots[number]):
            place = widened(floor.places.ends[edge])
            for state in range(rules.clock.script.width):
                if rules.clock.ranks[state, place] < LOST:
                    was_open = runs.shut_by[run, state, place] == CLEAR
                    found = hindrance(rules, runs, run, state, place, True, search)
                    runs.shut_by[run, state, place] = found
                    if was_open and found != CLEAR:
                        shut = _queue(runs, run, 0, shut, state, place)
                    elif found == CLEAR and not was_open:
                        opened = _queue(runs, run, 1, opened, state, place)
    return shut, opened


@hot
def replan(rules: Rules, runs: Runs, run: int) -> None:
    standing = runs.standing[run]
    for number in range(standing.num_changed):
        runs.marks[run, runs.lists[run, CHANGED, number]].is_changed = False
    needs_own = rules.clock.tick > 0 and standing.num_blocked + standing.num_anchors > 0
    if needs_own and not standing.has_own_ranks:
        for state in range(rules.clock.script.width):
            for place in range(len(rules.letter_of)):
                runs.ranks[run, state, place] = rules.clock.ranks[state, place]
                runs.shut_by[run, state, place] = CLEAR
    if needs_own:
        shut, opened = _review(rules, runs, run)
        _spread(rules, runs, run, shut, opened)
    standing.has_own_ranks, standing.num_changed = needs_own, 0


@hot
def obstacle(rules: Rules, runs: Runs, run: int) -> int:
    """With no way round: the spot that closes the best way of the open world."""
    state, place = runs.standing[run].lead, runs.standing[run].state
    while True:
        _, state, action = best_option(rules, rules.clock.ranks, state, place)
        place = worst(rules.ways, place, action, runs.ranks[run, state], LOST)[1]
        if runs.shut_by[run, state, place] != CLEAR:
            return widened(runs.shut_by[run, state, place])
