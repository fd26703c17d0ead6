"""Least risks in exact fractions, by trying every policy, and seeded models that are hard for floats."""

import itertools
import random
from fractions import Fraction

from rhltl_gym import InfeasibleTaskError, Task, TransitionSystem

ENDS = {"goal": [("goal", 1)], "hole": [("hole", 1)]}


def task_of(moves, formula="!hole U goal", **labels):
    """`moves` has a list of tables of chances for each state. The start is 0."""
    table = {state: [(chances, 1) for chances in actions] for state, actions in moves.items()} | ENDS
    names = {"goal": "goal", "hole": "hole"} | {state: name for name, state in labels.items()}
    return Task(TransitionSystem.from_moves(table, 0, names), formula, warn=False)


def chance_of_goal(policy):
    """From state 0. States are taken out one by one, and one that is never left fails."""
    rows = {state: {key: Fraction(chance) for key, chance in row.items()} for state, row in policy.items()}
    rows["start"] = {0: Fraction(1)}
    for state in policy:
        row = rows.pop(state)
        row.pop(state, None)
        total = sum(row.values())
        onward = {key: chance / total for key, chance in row.items()} or {"hole": 1}
        for other in rows.values():
            if share := other.pop(state, 0):
                for key, chance in onward.items():
                    other[key] = other.get(key, 0) + share * chance
    return rows["start"].get("goal", 0)


def exact_least_risk(moves):
    policies = (dict(zip(moves, rows, strict=True)) for rows in itertools.product(*moves.values()))
    return float(1 - max(map(chance_of_goal, policies)))


def rare_moves(seed, most_states=6):
    """Most moves go to one state almost surely, so cycles are rarely left, and often only for another."""
    draw = random.Random(seed)
    size, moves = draw.randint(2, most_states), {}
    for state in range(size):
        moves[state] = []
        for _ in range(draw.randint(1, 2)):
            if draw.random() < 0.2:
                luck = draw.choice([0.5, 0.5 + 1e-8, draw.random()])
                moves[state].append({"goal": luck, "hole": 1 - luck})
                continue
            usual, *others = draw.sample(range(size), 2)
            others = (
                draw.sample([*others, "goal", "hole"], draw.randint(0, 3)) if draw.random() < 0.5 else others
            )
            scale = 10.0 ** -draw.choice([2, 5, 9, 12, 13, 13])
            rare = {other: scale * draw.choice([1, 1.001, 3, 7]) for other in others}
            moves[state].append({usual: 1 - sum(rare.values())} | rare)
    return moves


def rare_tasks(seeds, **sizes):
    for seed in seeds:
        moves = rare_moves(seed, **sizes)
        try:
            yield moves, task_of(moves)
        except InfeasibleTaskError:
            continue
