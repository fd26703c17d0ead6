"""How the energy shield recovers from a push, which puts the run where its move could not lead.

From the first push on, the shield keeps `gap_bound` as a deadline. No run of the model misses that deadline,
so the masks stay the same wherever the push has changed nothing. A pair that needs more steps than the
deadline allows gets a negative age.
"""

from typing import Any

import numpy as np

from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.energy.constraints import FREE, Constraint
from rhltl_gym.shield.energy.deadline import least_feasible_gap, steps_to_lasting_zeros
from rhltl_gym.shield.energy.steps_to_zero import NEVER
from rhltl_gym.shield.energy.tracking import Rules, follow, survey
from rhltl_gym.shield.pushes import Push, after_leaving, from_everywhere, resumed

Pairs = dict[int, tuple[Constraint, int]]  # the constraint and the age, by product state

_ANY_PLAN = Constraint(FREE, 0)


def recover(tables: Tables, trackers: Any, push: Push) -> tuple[Tables, float]:
    """Move the first run to where it was found. Return the tables to go on with, and the steps lost."""
    if push.left is None:
        return _track(tables, tables.rules, trackers, dict.fromkeys(push.runs, (_ANY_PLAN, 0))), 0
    rules = _rules_with_deadline(tables, push.runs)
    pairs = _pairs_as_if_moved(tables, rules, trackers, push, push.left) if push.is_tracked else {}
    left = push.left
    if not pairs:
        pairs, left = _fastest_pairs(tables, rules, push.runs, left)
    return _track(tables, rules, trackers, pairs), left - push.left


def begin_round(tables: Tables, trackers: Any) -> tuple[Tables, float]:
    """Return the tables for the round after a visit, and by how many steps it may exceed `gap_bound`."""
    if (bound := tables.promised.gap_bound) is None:
        return tables, 0
    # The promised bound may be feasible again from this visit.
    if tables.rules.max_gap > bound and tables.task.product.deterministic:
        runs = tables.product_states(trackers)
        rules = _rules_with_deadline(tables, runs)
        tables = _track(tables, rules, trackers, _fastest_pairs(tables, rules, runs, 0)[0])
    return tables, max(tables.rules.max_gap - int(trackers.standing["age"][0]) - bound, 0)


def _rules_with_deadline(tables: Tables, runs: list[int]) -> Rules:
    """Return the rules with `gap_bound` as their deadline.

    The deadline is longer if the product states `runs` reach no visit from which `gap_bound` can be kept.
    """

    def serving(max_gap: int) -> Rules | None:
        task, plans = tables.task, tables.rules.plans
        steps = tables.spare(max_gap, lambda: steps_to_lasting_zeros(from_everywhere(task), plans, max_gap))
        if steps is None or (steps.when_free[runs] == NEVER).all():
            return None
        return tables.rules._replace(max_gap=max_gap, deadline=steps)

    bound = tables.promised.gap_bound
    rules = serving(bound) or serving(max(tables.rules.max_gap, bound))
    rules = rules or serving(least_feasible_gap(resumed(tables.task, runs), tables.rules.plans))
    assert rules is not None
    return rules


def _pairs_as_if_moved(tables: Tables, rules: Rules, trackers: Any, push: Push, most: int) -> Pairs:
    """Return the pairs that would follow if the push were an ordinary move, with at most `most` steps left.

    The result is empty if the shield would not allow such a move.
    """
    now, width = trackers.standing[0], tables.task.product.width
    found = Pairs()
    deadline: Any = tables.promised.gap_bound if tables.promised is tables else tables.rules.max_gap
    for pair in np.sort(trackers.pairs[0, 0, : now["count"]], order="age"):
        left = min(deadline - int(pair["age"]) - 1, most)
        constraint = Constraint(int(pair["below"]), int(pair["zero_at"]))
        for each in after_leaving(tables.task, int(now["state"]), [int(pair["state"]) % width]):
            if (first := push.state * width + each) in push.runs:
                after, age, _ = follow(rules, constraint, rules.max_gap - left - 1, first)
                if any(after):
                    found.setdefault(first, (after, age))
    return found


def _fastest_pairs(tables: Tables, rules: Rules, runs: list[int], left: int) -> tuple[Pairs, int]:
    """Return pairs for `runs` under the constraints of their fastest plans, and the round's steps left.

    The steps left are `left`, or more if even the fastest plan needs more.
    """
    needs = {run: -int(steps) for run in runs if (steps := rules.deadline.when_free[run]) != NEVER}
    left = max(left, min(need if rules.levels[run] else 0 for run, need in needs.items()))
    pairs = Pairs()
    for run, need in needs.items():
        if rules.levels[run] == 0:
            pairs[run] = _ANY_PLAN, rules.max_gap - max(tables.promised.gap_bound, need)
        elif need <= left:
            after = follow(rules, _ANY_PLAN, rules.max_gap - need - 1, run)[0]
            pairs[run] = after if any(after) else _ANY_PLAN, rules.max_gap - left
    return pairs, left


def _track(tables: Tables, rules: Rules, trackers: Any, pairs: Pairs) -> Tables:
    """Make the first run track `pairs`, and return a copy of `tables` that uses `rules`."""
    for place, (state, (constraint, age)) in enumerate(pairs.items()):
        trackers.pairs[0, 0, place] = constraint.zero_at, state, constraint.below, age
    now = trackers.standing[0]
    now["state"], now["count"] = next(iter(pairs)) // tables.task.product.width, len(pairs)
    survey(rules, trackers, 0)
    return altered(tables.keeping(tables.promised), rules=rules)
