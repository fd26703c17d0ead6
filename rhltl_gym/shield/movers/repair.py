"""Repairs a run's own ranks after nodes have shut or opened. The visits that count stay the same."""

import numpy as np

from rhltl_gym.jit.compiling import hot, widened
from rhltl_gym.shield.movers.clearing import hindrance, new_search, widen
from rhltl_gym.shield.movers.memo import RankMemo, recall, remember
from rhltl_gym.shield.movers.records import CHANGED, CLEAR, Rules, Runs
from rhltl_gym.solvers.games.game import choices
from rhltl_gym.solvers.games.moves import LOST, row_of, worst


@hot
def best_option(rules: Rules, ranks: np.ndarray, state: int, place: int) -> tuple[int, int, int]:
    """A node's best move: the rank of its worst outcome, the automaton's next state, and the action."""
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
    """Queue a node unless it is queued already, and return the new count. A queue is a ring buffer."""
    memo = runs.memos[run, state, place]
    if memo.is_queued:
        return count
    memo.is_queued = True
    runs.queues[run, queue, count % runs.queues.shape[2]] = state * runs.memos.shape[2] + place
    return count + 1


@hot
def _spread(rules: Rules, runs: Runs, run: int, suspects: int, open_ones: int) -> None:
    """Carry the changes of `_review` to all the ranks that depend on them.

    Phase 0 starts from the `suspects` nodes in queue 0, and sets to `LOST` each rank that no move supports
    any longer. Phase 1 starts from those nodes and from the `open_ones` in queue 1, and lowers ranks until no
    rank can fall.
    """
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
                    source_rank = ranks[source, earlier]
                    may_fall = source_rank > rank + 1 and rules.clock.ranks[source, earlier] < LOST
                    if may_fall if phase else old < source_rank < LOST:
                        count = _queue(runs, run, phase, count, source, earlier)


@hot
def _review(rules: Rules, runs: Runs, run: int) -> tuple[int, int]:
    """Decide again which of the nodes near the changed spots are shut.

    Nodes that have shut go into queue 0, and nodes that have opened into queue 1. Returns the two counts.
    """
    floor, spots, seen = rules.floor, runs.lists[run, CHANGED], runs.seen[run]
    count = runs.standing[run].num_changed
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
def _empty_queue(runs: Runs, run: int, queue: int, count: int) -> None:
    for node in runs.queues[run, queue, :count]:
        state, place = divmod(widened(node), runs.memos.shape[2])
        runs.memos[run, state, place].is_queued = False


@hot
def replan(rules: Rules, runs: Runs, run: int, memo: RankMemo | None) -> None:
    """Bring the run's own ranks up to date with the spots that have changed."""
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
        if recall(memo, runs.shut_by[run], runs.ranks[run]):
            _empty_queue(runs, run, 0, shut)
            _empty_queue(runs, run, 1, opened)
        else:
            _spread(rules, runs, run, shut, opened)
            remember(memo, runs.shut_by[run], runs.ranks[run])
    standing.has_own_ranks, standing.num_changed = needs_own, 0


@hot
def obstacle(rules: Rules, runs: Runs, run: int) -> int:
    """For a run with no way round: the first spot in the way of the path that is best with no node shut."""
    state, place = runs.standing[run].lead, runs.standing[run].state
    while True:
        _, state, action = best_option(rules, rules.clock.ranks, state, place)
        place = worst(rules.ways, place, action, runs.ranks[run, state], LOST)[1]
        if runs.shut_by[run, state, place] != CLEAR:
            return widened(runs.shut_by[run, state, place])
