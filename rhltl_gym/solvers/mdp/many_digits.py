"""Policy iteration in decimals, for gains lost in a float's rounding. `lower_bounds.py` has the leak."""

import decimal
import heapq
from collections.abc import Container
from decimal import Decimal

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.solvers.mdp.model import Mdp

_RISK, _EXIT = -1, -2  # keys of a row: the chance of leaving the nodes and then failing, and of leaving them
_FIRST_DIGITS, _GUARD_DIGITS = 57, 10
_OPERATIONS_PER_TERM = 400  # of a kernel, in the time that Python takes to multiply and add short decimals

Row = dict[int, Decimal]  # the chance of each other node, up to a common factor


class _Work:
    """How many policies it will take is not known beforehand, so the work is counted as it is done."""

    def __init__(self, size: int) -> None:
        self._what, self._count = f"Choosing among moves of almost equal risk in {size:,} product states", 0.0

    def add(self, terms: int) -> None:
        self._count += terms * (_OPERATIONS_PER_TERM + decimal.getcontext().prec ** 2 / 100)
        if terms > 100:  # asking takes longer than a short row does
            limits.require_operations(self._what, self._count, "Use a smaller model")


def better_choices(
    mdp: Mdp, nodes: list[int], policy: np.ndarray, risks: np.ndarray, tolerance: float
) -> list[int] | None:
    """The safest choices of `nodes`, or None if none lower their `risks` by more than `tolerance`.

    All other targets keep their risks. No policy may be able to stay among the nodes for ever.
    """
    held, work, digits = {node: int(policy[node]) for node in nodes}, _Work(len(nodes)), _FIRST_DIGITS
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
    """Of each choice, repeated until it leaves its node."""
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
    """Improve `held` until no choice gains more than the share `tie`, and return its risks."""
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
    """Elimination with no subtraction. Nodes with few neighbours go first, which keeps the rows short."""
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
