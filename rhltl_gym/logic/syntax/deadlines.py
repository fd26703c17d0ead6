"""Bounds on temporal operators, as in `F[0:200] goal`: how they are written, and what they stand for."""

import re
from typing import NamedTuple

from rhltl_gym.logic.syntax.formula import NAME, Formula

_RANGE = (
    r"\[\s*+(?P<first>\d++)\s*+(?:(?P<to>:|\.\.|,|to)\s*+(?:(?P<last>\d++)|\$|inf|∞)?\s*+)?!?\s*+"
    r"(?:\]|(?(to)(?P<open>\))|(?!)))"
)
_RELATION = r"(?P<relation>[<>]=?|[=≤≥⩽⩾]) *+(?P<number>\d++)(?!\.\d)"
_BOUND = re.compile(rf"[ \t]*+(?P<brace>\{{ *+)?(?:{_RANGE}|{_RELATION})(?(brace) *+\}})")
# Spot's work doubles with each step of a deadline that can be started again while it runs.
LONGEST_PLAIN_DEADLINE = 16
_DUALS = {"F": "G", "G": "F", "U": "R", "R": "U", "W": "M", "M": "W"}
# For each operand of an operator, F means that it must hold at some step, and G at every step of a stretch.
_DEMANDS = {"F": "F", "G": "G", "U": "GF", "W": "GF", "R": "FG", "M": "FG"}


class Bound(NamedTuple):
    """The steps from `first` to `last`, both included. If `last` is None, the range has no end."""

    first: int
    last: int | None
    is_single: bool = False  # This is true if the bound was written as one number, as in F[3].


def read_bound(text: str, position: int) -> tuple[Bound, int] | None:
    """Return the bound that begins at `position` and the position after it, or None if there is no bound."""
    match = _BOUND.match(text, position)
    if not match:
        return None
    if relation := match["relation"]:
        number = _number(match["number"])
        if relation[0] in "<≤⩽":
            return Bound(0, number - (relation == "<")), match.end()
        return Bound(number + (relation == ">"), number if relation == "=" else None), match.end()
    first = _number(match["first"])
    if not match["to"]:
        return Bound(first, first, is_single=True), match.end()
    return Bound(first, _number(match["last"]) - bool(match["open"]) if match["last"] else None), match.end()


def _number(digits: str) -> int:
    # Python refuses to convert thousands of digits, and ten are already far past the limit.
    return int(digits.lstrip("0")[:10] or "0")


def bounded(operator: str, bound: Bound, operand: Formula) -> Formula:
    """Return the formula that applies X, F or G with `bound` to `operand`."""
    if bound.last is None:
        return _after(bound.first, Formula(operator, (operand,)))
    return Formula(operator, (operand,), steps=(bound.first, bound.last))


def bounded_until(operator: str, bound: Bound, left: Formula, right: Formula) -> Formula:
    """Return a bounded U, W, R or M written with other operators, because Spot has no syntax for it.

    `a U[2:5] b` needs b at a step from 2 to 5, and a at every step before that one.
    """

    def negated(formula: Formula) -> Formula:
        return Formula("!", (formula,))

    if operator == "R":
        return negated(bounded_until("U", bound, negated(left), negated(right)))
    if operator == "W":
        waits, fails = (Formula("&", (part, negated(right))) for part in (left, negated(left)))
        return negated(bounded_until("U", bound, waits, fails))
    if operator == "M":
        return bounded_until("U", bound, right, Formula("&", (left, right)))
    until = Formula("U", (left, right))
    if bound.last is not None:
        until = Formula("&", (until, Formula("F", (right,), steps=(0, bound.last - bound.first))))
    if bound.first == 0:
        return until
    return Formula("&", (Formula("G", (left,), steps=(0, bound.first - 1)), _after(bound.first, until)))


def _after(steps: int, formula: Formula) -> Formula:
    return Formula("X", (formula,), steps=(steps, steps)) if steps else formula


def has_bounds(formula: Formula) -> bool:
    return formula.steps is not None or any(map(has_bounds, formula.operands))


def eased(formula: Formula) -> tuple[Formula, str]:
    """Return an equivalent formula whose long deadlines Spot translates quickly, and Spot's options for it.

    In `G(r -> F[0:50] g)` Spot would track each set of running deadlines. `(F[0:50] g) W g` means the same as
    `F[0:50] g`, but starts a deadline at every step until g, so that the oldest one determines the set.
    """
    options: set[str] = set()

    def rewritten(part: Formula, positive: bool, around: frozenset[str]) -> Formula:
        if part.operator == NAME:
            return part
        meaning = part.operator if positive else _DUALS.get(part.operator, part.operator)
        is_long = part.steps is not None and part.steps[1] - part.steps[0] > LONGEST_PLAIN_DEADLINE
        if part.steps and meaning == "F" and is_long and around and not has_bounds(part.operands[0]):
            options.add("tls-impl=0")  # Otherwise Spot simplifies the formula back.
            if "F" in around:
                # That minimisation is a subset construction over the same sets of deadlines.
                options.add("wdba-minimize=0")
                return part
            first, last = part.steps
            deadline = part._replace(steps=(0, last - first))
            return _after(first, Formula("W" if positive else "M", (deadline, *part.operands)))
        operands = []
        for place, operand in enumerate(part.operands):
            flips = part.operator == "!" or (part.operator == "->" and place == 0)
            demand = {_DEMANDS[meaning][place]} if meaning in _DEMANDS else set()
            operands.append(rewritten(operand, positive != flips, around | demand))
        return part._replace(operands=tuple(operands))

    return rewritten(formula, True, frozenset()), ",".join(sorted(options))
