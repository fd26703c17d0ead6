"""Carries a formula along a run (Bacchus and Kabanza, 2000), for the builtin translator and for debts.

What is left of a formula is a set of *ways* to satisfy it, each a set of *parts* that must all hold from the
next step on. A part is a number, which packs a subformula with its bound as that stands now.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.syntax.decisions import Alphabet, Letter, Tree, joined
from rhltl_gym.logic.syntax.formula import CONSTANTS, NAME, Formula

Way = frozenset[int]
Ways = frozenset[Way]

MET: Ways = frozenset([frozenset()])
BROKEN: Ways = frozenset()

_DUALS = {"true": "false", "&": "|", "F": "G", "U": "R", "M": "W"}
_DUALS |= {dual: operator for operator, dual in _DUALS.items()}
_MOST_WAYS = 500
_MOST_REMEMBERED = 50_000
_LAST, _FIRST = 2**20, 2**40  # what a step of each end of its bound adds to a part


def normal(formula: Formula, holds: bool = True) -> Formula:
    """With `!` on names alone, no `->`, `<->` or `xor`, and X as an F with bounds."""
    operator, operands, steps = formula.operator, formula.operands, formula.steps
    if operator == NAME:
        return formula if holds else Formula("!", (formula,))
    if operator == "!":
        return normal(operands[0], not holds)
    if operator == "->":
        return normal(Formula("|", (Formula("!", operands[:1]), operands[1])), holds)
    if operator in ("<->", "xor"):
        both_ways = Formula("&", (Formula("->", operands), Formula("->", operands[::-1])))
        return normal(both_ways, holds == (operator == "<->"))
    if operator == "X":
        operator, steps = "F", steps or (1, 1)
    parts = tuple(normal(operand, holds) for operand in operands)
    if steps and (steps[1] == 0 or parts[0].operator in CONSTANTS):
        return parts[0]
    return Formula(operator if holds else _DUALS[operator], parts, steps=steps)


def waits(formula: Formula) -> bool:
    """Whether something must come, with no deadline."""
    return formula.operator in ("F", "U", "M") and not formula.steps


def lasts(formula: Formula) -> bool:
    """Whether something may have to hold for ever."""
    return formula.operator in ("G", "R", "W") and not formula.steps


def bound_of(part: int) -> tuple[int, int]:
    return part // _FIRST, part % _FIRST // _LAST


class Subformula(NamedTuple):
    operator: str
    operands: tuple[int, ...]
    name: str
    is_bounded: bool
    waits: bool
    is_awaited: bool  # it waits, or stands under something that does


class Progression:
    """The parts of some formulas in normal form. A step is one `Letter`, or a whole `Alphabet` at once."""

    def __init__(self) -> None:
        self._subformulas: list[Subformula] = []
        self._numbers: dict[Subformula, int] = {}
        self._known: dict[tuple[int, Letter | Alphabet], Tree] = {}

    def __getitem__(self, part: int) -> Subformula:
        return self._subformulas[part % _LAST]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def ways_of(self, formula: Formula) -> Ways:
        """Before the first step."""
        return _only(self._part(formula, False))

    def _part(self, formula: Formula, is_awaited: bool) -> int:
        is_awaited = self._is_awaited(formula, is_awaited)
        operands = tuple(self._part(operand, is_awaited) for operand in formula.operands)
        found = Subformula(
            formula.operator, operands, formula.name, bool(formula.steps), waits(formula), is_awaited
        )
        if found not in self._numbers:
            self._numbers[found] = len(self._subformulas)
            self._subformulas.append(found)
        first, last = formula.steps or (0, 0)
        return self._numbers[found] + first * _FIRST + last * _LAST

    def _is_awaited(self, formula: Formula, is_inside: bool) -> bool:
        """Only a translator needs to tell two copies of a subformula apart by where they stand."""
        return False

    def after(self, ways: Ways, step: Letter | Alphabet) -> Tree:
        """What is left after the step. Nothing is, if the step breaks the formula."""
        return self.any(self.all(self._left(part, step) for part in way) for way in ways)

    def _left(self, part: int, step: Letter | Alphabet) -> Tree:
        found = self._known.get((part, step))
        if found is None:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            found = self._known[part, step] = self._unfolded(part, step)
        return found

    def _unfolded(self, part: int, step: Letter | Alphabet) -> Tree:
        """The ways in which the next steps can make `part` true at this one."""
        operator, operands, name, is_bounded, *_ = self[part]
        if operator in CONSTANTS:
            return MET if operator == "true" else BROKEN
        if operator in (NAME, "!"):
            name, yes, no = (name, MET, BROKEN) if operator == NAME else (self[operands[0]].name, BROKEN, MET)
            return step.whether(name, yes, no) if isinstance(step, Alphabet) else yes if name in step else no
        later = _only(part)
        if is_bounded:
            first, last = bound_of(part)
            if (
                first == last == 1 and self[operands[0]].waits
            ):  # X(a U b) has no more of a deadline than a U b
                return _only(operands[0])
            if first > 0:
                return _only(part - _FIRST - _LAST)
            if last == 0:
                return self._left(operands[-1], step)
            later = _only(part - _LAST)
        now = [self._left(operand, step) for operand in operands]
        if operator in ("U", "W"):
            return self.any([now[1], self.all([now[0], later])])
        if operator in ("R", "M"):
            return self.all([now[1], self.any([now[0], later])])
        return (self.all if operator in "&G" else self.any)(now if operator in "&|" else [*now, later])

    def all(self, trees: Iterable[Tree]) -> Tree:
        return _folded(self._both, trees, MET, BROKEN)

    def any(self, trees: Iterable[Tree]) -> Tree:
        return _folded(self._either, trees, BROKEN, MET)

    def _both(self, ones: Ways, others: Ways) -> Ways:
        if ones == MET or others == MET:
            return others if ones == MET else ones
        return self.weakest({_without(one | other, self.implies) for one in ones for other in others})

    def _either(self, ones: Ways, others: Ways) -> Ways:
        return self.weakest(ones | others) if ones and others else ones or others

    def weakest(self, ways: set[Way] | Ways) -> Ways:
        if len(ways) > _MOST_WAYS:
            raise LimitError(
                f"Over {_MOST_WAYS} ways to satisfy the formula would have to be followed at once, which is "
                "the limit. Shorten its bounds, or give it fewer alternatives."
            )
        return _without(ways, self._asks_less)

    def _asks_less(self, way: Way, than: Way) -> bool:
        return all(part in than or any(self.implies(other, part) for other in than) for part in way)

    def implies(self, one: int, other: int) -> bool:
        """As far as their bounds alone show. Without this, each set of running deadlines would be a state."""
        return (one - other) % _LAST == 0 and self._bound_implies(one, other)

    def _bound_implies(self, one: int, other: int) -> bool:
        (first, last), (start, end) = bound_of(one), bound_of(other)
        return (
            start <= first and last <= end if self[one].operator in "FU" else first <= start and end <= last
        )


def _only(part: int) -> Ways:
    return frozenset([frozenset([part])])


def _folded(join: Callable[[Ways, Ways], Ways], trees: Iterable[Tree], idle: Ways, decisive: Ways) -> Tree:
    result = idle
    for tree in trees:
        result = tree if result == idle else joined(join, result, tree, decisive)
    return result


def _without(members: Any, replaces: Callable[[Any, Any], bool]) -> frozenset[Any]:
    """Those that no other replaces. They go one by one, so that of two equivalent ones one stays."""
    kept = set(members)
    for member in members if len(kept) > 1 else ():
        kept.remove(member)
        if not any(replaces(other, member) for other in kept):
            kept.add(member)
    return frozenset(kept)
