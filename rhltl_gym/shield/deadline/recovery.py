"""The deadline shield after a push. The steps that are left are kept, and grow only to the rank."""

import bisect
from typing import TYPE_CHECKING, Any

from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.deadline.finite import arrive
from rhltl_gym.shield.pushes import Push
from rhltl_gym.solvers.games.moves import LOST

if TYPE_CHECKING:
    from rhltl_gym.shield.deadline.construction import DeadlineTables


def recover(tables: "DeadlineTables", trackers: Any, push: Push) -> tuple["DeadlineTables", float] | None:
    states = [run % tables.task.product.width for run in push.runs]
    if tables.mode != "off" and tables.solver.unhurried.ranks[states, push.state].min() == LOST:
        return None
    if push.left is None:
        stand(tables.rules, trackers, push.state, dict.fromkeys(states, tables.rules.clock.max_gap))
        return tables, 0
    tracked = _after_reading(tables.rules, trackers, push.left) if push.is_tracked else {}
    tables = _timed(tables, states, push.state)
    ranks = tables.rules.clock.ranks[:, push.state]
    in_time = {state: left for state, left in tracked.items() if ranks[state] <= left}
    left = max(push.left, int(ranks[states].min()))
    stand(tables.rules, trackers, push.state, in_time or dict.fromkeys(states, left))
    return tables, left - push.left


def begin_round(tables: "DeadlineTables", trackers: Any) -> tuple["DeadlineTables", float]:
    now, bound = trackers.standing[0], tables.promised.gap_bound
    if bound is None:
        return tables, 0
    if tables.rules.clock.max_gap > bound and tables.task.product.deterministic:
        state, place = int(now["lead"]), int(now["state"])
        tables = _timed(tables, [state], place)  # the bound may be in reach again
        stand(tables.rules, trackers, place, {state: LOST - 1})
        clock = tables.rules.clock
        left = max(bound, int(now["rank"]))
        stand(
            tables.rules._replace(clock=clock._replace(max_gap=min(left, clock.max_gap))),
            trackers,
            place,
            {state: left},
        )
        now["accepting"] = True
    return tables, max(int(now["left"]) - bound, 0)


def stand(rules: Any, trackers: Any, place: int, lefts: dict[int, int]) -> None:
    """Put the run in `place`, with these automaton states and the steps that each has left."""
    tracked = trackers.tracked[0, : len(lefts)]
    tracked["state"], tracked["left"], trackers.standing["count"][0] = [*lefts], [*lefts.values()], len(lefts)
    arrive(rules, trackers, 0, place)


def _after_reading(rules: Any, trackers: Any, most: int) -> dict[int, int]:
    now, lefts = trackers.standing[0], dict[int, int]()
    for state, left, *_ in trackers.tracked[0, : now["count"]].tolist():
        for following in rules.clock.script.following(now["letter"], state):
            lefts[following] = max(lefts.get(following, 0), min(left - 1, most))
    return lefts


def _timed(tables: "DeadlineTables", states: list[int], place: int) -> "DeadlineTables":
    """With `gap_bound` as the deadline or, if no visit that keeps it is sure, the least that serves."""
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
