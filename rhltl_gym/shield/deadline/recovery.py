"""How a deadline shield goes on after a push, which is a step that its model did not allow.

A run keeps the steps that it had left. If those are too few for a visit, the run is given just as many as a
visit needs, and the difference is the round's *setback*. The finite, the blockable and the continuous shield
all count the step with `tracking.read`, and share the helpers at the top of this file. `lefts` always maps
each automaton state to its steps left.
"""

import bisect
from typing import TYPE_CHECKING, Any

from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.deadline.finite import arrive
from rhltl_gym.shield.deadline.tracking import Clock, read, try_moves
from rhltl_gym.shield.pushes import Push
from rhltl_gym.solvers.games.moves import LOST

if TYPE_CHECKING:
    from rhltl_gym.shield.deadline.construction import DeadlineTables


def lefts_of(standing: Any, tracked: Any) -> dict[int, int]:
    """The automaton states that a run tracks, each with its steps left."""
    return {state: left for state, left, *_ in tracked[: standing["count"]].tolist()}


def track(standing: Any, tracked: Any, lefts: dict[int, int]) -> None:
    """Make a run track just these automaton states. The caller must then make the mask."""
    standing["count"] = len(lefts)
    tracked["state"][: len(lefts)], tracked["left"][: len(lefts)] = list(lefts), list(lefts.values())


def least_rank(clock: Clock, ways: Any, place: int, letter: int, states: list[int], moves: Any) -> int:
    """The steps to the next visit from the best of these automaton states. The mask stays as it is."""
    ranks = (try_moves(clock.script, clock.ranks, ways, place, letter, state, moves) for state in states)
    return min(ranks, default=LOST)


def recover(tables: "DeadlineTables", trackers: Any, push: Push) -> tuple["DeadlineTables", float] | None:
    """`Tables.recover` for the finite shield."""
    states = [run % tables.task.product.width for run in push.runs]
    if tables.mode != "off" and tables.solver.unhurried.ranks[states, push.state].min() == LOST:
        return None
    if push.left is None:
        _stand(tables.rules, trackers, push.state, dict.fromkeys(states, tables.rules.clock.max_gap))
        return tables, 0
    tables = _with_deadline_in_reach(tables, states, push.state)
    ranks, now, tracked = tables.rules.clock.ranks[:, push.state], trackers.standing[0], trackers.tracked[0]
    in_time = {}
    if push.is_tracked:
        read(tables.rules.clock, now, tracked)
        lefts = {state: min(left, max(push.left, 0)) for state, left in lefts_of(now, tracked).items()}
        in_time = {state: left for state, left in lefts.items() if ranks[state] <= left}
    left = max(push.left, int(ranks[states].min()))
    _stand(tables.rules, trackers, push.state, in_time or dict.fromkeys(states, left))
    return tables, left - push.left


def begin_round(tables: "DeadlineTables", trackers: Any) -> tuple["DeadlineTables", float]:
    """`Tables.begin_round` for the finite shield. It goes back to the promised deadline as soon as it can."""
    now, bound = trackers.standing[0], tables.promised.gap_bound
    if bound is None:
        return tables, 0
    if tables.rules.clock.max_gap > bound and tables.task.product.deterministic:
        state, place = int(now["lead"]), int(now["state"])
        tables = _with_deadline_in_reach(tables, [state], place)
        rules, clock = tables.rules, tables.rules.clock
        left = max(bound, least_rank(clock, rules.ways, place, now["letter"], [state], trackers.moves[0]))
        # A visit sets the steps left to the clock's `max_gap`, which must not give this round more.
        clock = clock._replace(max_gap=min(left, clock.max_gap))
        _stand(rules._replace(clock=clock), trackers, place, {state: left})
        now["accepting"] = True
    return tables, max(int(now["left"]) - bound, 0)


def _stand(rules: Any, trackers: Any, place: int, lefts: dict[int, int]) -> None:
    """Put the run in `place` with `lefts`, and make the mask."""
    track(trackers.standing[0], trackers.tracked[0], lefts)
    arrive(rules, trackers, 0, place)


def _with_deadline_in_reach(tables: "DeadlineTables", states: list[int], place: int) -> "DeadlineTables":
    """Tables with a deadline that one of `states` can keep from `place`.

    The first choice is the promised deadline, the second is the current one, and the last is the least longer
    deadline that can be kept.
    """
    solver = tables.solver

    def ranks(max_gap: int) -> Any:
        return tables.spare(max_gap, lambda: solver.within(max_gap).ranks)

    def serves(max_gap: int) -> bool:
        return bool(ranks(max_gap)[states, place].min() < LOST)

    gaps = [tables.promised.gap_bound, max(tables.rules.clock.max_gap, tables.promised.gap_bound)]
    if (max_gap := next(filter(serves, gaps), None)) is None:
        max_gap = bisect.bisect_left(range(solver.unhurried.longest), True, lo=gaps[-1], key=serves)
    clock = tables.rules.clock._replace(ranks=ranks(max_gap), max_gap=max_gap)
    return altered(tables.keeping(tables.promised), rules=tables.rules._replace(clock=clock))
