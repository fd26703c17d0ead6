"""Rewrites traced expressions to equivalent ones whose intervals are narrower."""

import functools
import math

from rhltl_gym.tracing.operations import Operations
from rhltl_gym.tracing.values import Op

_LARGEST_BRANCH = 24  # The most nodes of a branch that is copied. Nested choices would double the size.
_DEEPEST_SEAM = 12


def without_seam(operations: Operations, output: int, period: float) -> int:
    """Return a node that equals `output` up to whole periods, with the wrapping to one period removed.

    An interval that crosses the point where the axis wraps would otherwise widen to the whole period.
    """
    nodes = operations.nodes

    def is_period(value: float | None) -> bool:
        return value is not None and math.isclose(abs(value), period, rel_tol=1e-14)

    @functools.cache
    def plain(number: int, depth: int) -> int:
        op, *rest = nodes[number]
        if depth > _DEEPEST_SEAM:
            return number
        if op in (Op.REMAINDER, Op.FMOD) and is_period(operations.value(rest[1])):
            return plain(rest[0], depth + 1)
        if op == Op.ARCTAN2 and is_period(2 * math.pi):
            sine, cosine = nodes[rest[0]], nodes[rest[1]]
            if sine[0] == Op.SIN and cosine == (Op.COS, sine[1]):
                return plain(sine[1], depth + 1)
        if op in (Op.ADD, Op.SUBTRACT):
            if is_period(operations.value(rest[1])):
                return plain(rest[0], depth + 1)
            if op == Op.ADD and is_period(operations.value(rest[0])):
                return plain(rest[1], depth + 1)
            left, right = (plain(each, depth + 1) for each in rest)
            return _sum(operations, op, left, right, operations.lines[number])
        if op == Op.WHERE:
            yes, no = (plain(each, depth + 1) for each in rest[1:])
            # Equal branches make the condition needless, unless it might be NaN when they are not.
            sides = [side for side in operations.operands(rest[0]) if operations.value(side) is None]
            if yes == no and all(plain(side, depth + 1) == yes for side in sides):
                return yes
            return operations.apply(op, rest[0], yes, no, line=operations.lines[number])
        return number

    return plain(output, 0)


def _sum(operations: Operations, op: Op, left: int, right: int, line: str) -> int:
    """Add or subtract two nodes, simplifying `(a + c) - c` and `(a - c) + c` to `a` for a constant c.

    This keeps the interval of an angle that doesn't change from widening.
    """
    for whole, shift in [(left, right), (right, left)] if op == Op.ADD else [(left, right)]:
        inner, parts = operations.nodes[whole][0], operations.operands(whole)
        if operations.value(shift) is not None and {op, inner} == {Op.ADD, Op.SUBTRACT}:
            if parts[1] == shift:
                return parts[0]
            if inner == Op.ADD and parts[0] == shift:
                return parts[1]
    return operations.apply(op, left, right, line=line)


def with_narrow_branches(operations: Operations, outputs: list[int]) -> list[int]:
    """Rewrite `outputs` so that each branch of a `where` sees only the values for which it is chosen.

    For example, `where(a < 1, f(a), g(a))` becomes `where(a < 1, f(minimum(a, 1)), g(maximum(a, 1)))`.
    """
    new: dict[int, int] = {}
    for number in operations.needed(outputs):
        op, operands = operations.nodes[number][0], [new[each] for each in operations.operands(number)]
        if op == Op.WHERE and operations.nodes[operands[0]][0] in (Op.LESS, Op.LESS_EQUAL):
            small, large = operations.operands(operands[0])
            for side, bound, cuts in (
                (small, large, (Op.MINIMUM, Op.MAXIMUM)),
                (large, small, (Op.MAXIMUM, Op.MINIMUM)),
            ):
                if operations.value(bound) is not None and operations.value(side) is None:
                    operands[1:] = (
                        _replaced(operations, branch, side, operations.apply(cut, side, bound))
                        for branch, cut in zip(operands[1:], cuts, strict=True)
                    )
        new[number] = operations.apply(op, *operands, line=operations.lines[number]) if operands else number
    return [new[number] for number in outputs]


def _replaced(operations: Operations, output: int, old: int, new: int) -> int:
    """Return a copy of `output` with the node `old` replaced by `new`, or `output` if it is too large."""
    between, due = {output}, [output]
    while due and len(between) <= _LARGEST_BRANCH:
        fresh = {each for each in operations.operands(due.pop()) if each > old and operations.operands(each)}
        due += fresh - between
        between |= fresh
    if due:
        return output
    changed = {old: new}
    for number in sorted(between):
        operands = operations.operands(number)
        if not changed.keys().isdisjoint(operands):
            operands = tuple(changed.get(each, each) for each in operands)
            changed[number] = operations.apply(
                operations.nodes[number][0], *operands, line=operations.lines[number]
            )
    return changed.get(output, output)
