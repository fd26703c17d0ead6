"""Policy iteration in high-precision decimals, for gains that a float's rounding would hide.

`lower_bounds.py` explains the *leak*, which is also used here.
"""

import decimal
import heapq
from collections.abc import Container
from decimal import Decimal

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.solvers.mdp.model import Mdp

# A row has two special keys. _RISK is the probability of leaving the set of nodes and then failing, and _EXIT
# is the probability of leaving the set.
_RISK, _EXIT = -1, -2
_FIRST_DIGITS, _GUARD_DIGITS = 57, 10
# A kernel does this many operations while Python multiplies and adds two short decimals.
_OPERATIONS_PER_TERM = 400

Row = dict[int, Decimal]  # the probability of moving to each other node, up to a common factor


class _Work:
    """Counts the operations done so far, and raises `LimitError` when they pass the limit.

    The work can't be estimated beforehand, because the number of iterations is unknown.
    """

    def __init__(self, size: int) -> None:
        self._what = f"Choosing among moves of almost equal risk in {size:,} product states"
        self._count = 0.0

    def add(self, terms: int) -> None:
        self._count += terms * (_OPERATIONS_PER_TERM + decimal.getcontext().prec ** 2 / 100)
        if terms > 100:  # Checking the limit takes longer than processing a short row.
            limits.require_operations(self._what, self._count, "Use a smaller model")


def better_choices(
    mdp: Mdp, nodes: list[int], policy: np.ndarray, risks: np.ndarray, tolerance: float
) -> list[int] | None:
    """Return the safest choice for each of `nodes`, or None if no risk can fall by more than `tolerance`.

    All other targets keep their `risks`. The caller must ensure that no policy can stay among `nodes` for
    ever.
    """
    held = {node: int(policy[node]) for node in nodes}
    work = _Work(len(nodes))
    digits = _FIRST_DIGITS
    while True:
        with decimal.localcontext(decimal.Context(digits, Emin=decimal.MIN_EMIN, traps=[])):
            leak = Decimal(10) ** (_GUARD_DIGITS - digits)
            rows = {node: _rows(mdp, node, held, risks, leak) for node in nodes}
            bounds = _optimise(rows, held, leak / 2, work)
            if all(risks[node] - float(bounds[node]) <= tolerance for node in nodes):
                return None
            true = _solve({node: _rows(mdp, node, held, risks, 0)[held[node]] for node in nodes}, work)
            if all(true[node] - bounds[node] <= Decimal(tolerance / 2) for node in nodes):
                return list(held.values())
        digits *= 2


def _rows(
    mdp: Mdp, node: int, inside: Container[int], risks: np.ndarray, leak: Decimal | int
) -> dict[int, Row]:
    """Return the row of each choice of `node`, for repeating the choice until the run leaves the node."""
    rows = {}
    for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
        row = rows[choice] = {_RISK: Decimal(0), _EXIT: Decimal(0)}
        span = slice(mdp.first_outcome[choice], mdp.first_outcome[choice + 1])
        for target, chance in zip(mdp.targets[span].tolist(), mdp.chances[span].tolist(), strict=True):
            if target not in inside:
                row[_EXIT] += Decimal(chance)
                row[_RISK] += Decimal(chance) * Decimal(risks[target])
            elif target != node:
                row[target] = row.get(target, 0) + Decimal(chance)
        row[_EXIT] += leak * _leaving(row)
    return rows


def _optimise(rows: dict[int, dict[int, Row]], held: dict[int, int], tie: Decimal, work: _Work) -> Row:
    """Improve the policy `held` in place until no relative gain exceeds `tie`, and return its risks."""
    while True:
        values, before = _solve({node: dict(rows[node][held[node]]) for node in rows}, work), dict(held)
        for node, own in rows.items():
            costs = {choice: _cost(row, values) for choice, row in own.items()}
            best = min(costs, key=costs.__getitem__)
            if costs[best] < costs[held[node]] * (1 - tie):
                held[node] = best
            values[node] = costs[held[node]]
        work.add(sum(len(row) for own in rows.values() for row in own.values()))
        if held == before:
            return values


def _leaving(row: Row) -> Decimal:
    return sum((chance for key, chance in row.items() if key != _RISK), Decimal(0))


def _cost(row: Row, values: Row) -> Decimal:
    return sum((chance * values[key] for key, chance in row.items()), Decimal(0)) / _leaving(row)


def _solve(rows: dict[int, Row], work: _Work) -> Row:
    """Return each node's risk, by an elimination with no subtraction that overwrites `rows`.

    Nodes with few neighbours are eliminated first, which keeps the rows short.
    """
    sources: dict[int, set[int]] = {key: set() for key in (*rows, _RISK, _EXIT)}
    for node, row in rows.items():
        for key in row:
            sources[key].add(node)
    queue, gone = [(0, node) for node in sorted(rows)], []
    while queue:
        listed, node = heapq.heappop(queue)
        row = rows[node]
        terms = len(row) * (len(sources[node]) + 1)
        if terms > listed:
            heapq.heappush(queue, (terms, node))
            continue
        work.add(terms)
        gone.append(node)
        leaving = _leaving(row)
        for source in sources[node]:
            other = rows[source]
            share = other.pop(node) / leaving
            for key, chance in row.items():
                other[key] = other.get(key, 0) + share * chance
            other.pop(source, None)
        for key in row:
            if key >= 0:
                sources[key] = (sources[key] | sources[node]) - {key, node}
    values = {_RISK: Decimal(1), _EXIT: Decimal(0)}
    for node in reversed(gone):
        values[node] = _cost(rows[node], values)
    return values
