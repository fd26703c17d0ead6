"""Formula progression (Bacchus and Kabanza, 2000): what remains of a formula after each step of a run.

The builtin translator and `Debts` both use it. What remains is in disjunctive normal form: a set of
alternative *ways* to satisfy the formula, each a set of *parts* that must all hold from the next step on. A
part is an integer that packs the index of a subformula with the current first and last step of its bound.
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
_LAST, _FIRST = 2**20, 2**40  # A part is the subformula's index + last * _LAST + first * _FIRST.


def normal(formula: Formula, holds: bool = True) -> Formula:
    """Return the negation normal form of `formula`, or of its negation if `holds` is false.

    The result has `!` only on names, has no `->`, `<->` or `xor`, and writes X as a bounded F or G.
    """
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
    """Return whether the top operator is an unbounded F, U or M, which waits with no deadline."""
    return formula.operator in ("F", "U", "M") and not formula.steps


def lasts(formula: Formula) -> bool:
    """Return whether the top operator is an unbounded G, R or W, which may constrain a run for ever."""
    return formula.operator in ("G", "R", "W") and not formula.steps


def bound_of(part: int) -> tuple[int, int]:
    """Return the first and last step of the bound that is packed in `part`."""
    return part // _FIRST, part % _FIRST // _LAST


class Subformula(NamedTuple):
    operator: str
    operands: tuple[int, ...]
    name: str
    is_bounded: bool
    waits: bool
    is_awaited: bool  # This is true if the subformula waits, or is inside one that waits.


class Progression:
    """Numbers the subformulas of formulas in normal form, and progresses them by one step at a time.

    A step is either one `Letter`, which gives `Ways`, or a whole `Alphabet`, which gives a decision tree with
    `Ways` at its leaves.
    """

    def __init__(self) -> None:
        self._subformulas: list[Subformula] = []
        self._numbers: dict[Subformula, int] = {}
        self._known: dict[tuple[int, Letter | Alphabet], Tree] = {}

    def __getitem__(self, part: int) -> Subformula:
        return self._subformulas[part % _LAST]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def ways_of(self, formula: Formula) -> Ways:
        """Return the ways to satisfy `formula` before the first step."""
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
        """Return False. The translator overrides this, to tell apart copies of a subformula by position."""
        return False

    def after(self, ways: Ways, step: Letter | Alphabet) -> Tree:
        """Return what remains of `ways` after `step`. That is `BROKEN` if the step violates the formula."""
        return self.any(self.all(self._left(part, step) for part in way) for way in ways)

    def _left(self, part: int, step: Letter | Alphabet) -> Tree:
        found = self._known.get((part, step))
        if found is None:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            found = self._known[part, step] = self._unfolded(part, step)
        return found

    def _unfolded(self, part: int, step: Letter | Alphabet) -> Tree:
        """Return what the later steps must satisfy for `part` to hold at this step."""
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
            ):  # X(a U b) has no more of a deadline than a U b has.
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
        """Return the conjunction of `trees`."""
        return _folded(self._both, trees, MET, BROKEN)

    def any(self, trees: Iterable[Tree]) -> Tree:
        """Return the disjunction of `trees`."""
        return _folded(self._either, trees, BROKEN, MET)

    def _both(self, ones: Ways, others: Ways) -> Ways:
        if ones == MET or others == MET:
            return others if ones == MET else ones
        return self.weakest({_without(one | other, self.implies) for one in ones for other in others})

    def _either(self, ones: Ways, others: Ways) -> Ways:
        return self.weakest(ones | others) if ones and others else ones or others

    def weakest(self, ways: set[Way] | Ways) -> Ways:
        """Return `ways` without each way that implies another. Raise `LimitError` if there are too many."""
        if len(ways) > _MOST_WAYS:
            raise LimitError(
                f"Over {_MOST_WAYS} ways to satisfy the formula would have to be followed at once, which is "
                "the limit. Shorten its bounds, or give it fewer alternatives."
            )
        return _without(ways, self._asks_less)

    def _asks_less(self, way: Way, than: Way) -> bool:
        """Return whether the way `than` implies `way`."""
        return all(part in than or any(self.implies(other, part) for other in than) for part in way)

    def implies(self, one: int, other: int) -> bool:
        """Return whether part `one` implies part `other`, as the same subformula with a stricter bound.

        Without this test, each set of running deadlines would be a state of its own.
        """
        return (one - other) % _LAST == 0 and self._bound_implies(one, other)

    def _bound_implies(self, one: int, other: int) -> bool:
        (first, last), (start, end) = bound_of(one), bound_of(other)
        return (
            start <= first and last <= end if self[one].operator in "FU" else first <= start and end <= last
        )


def _only(part: int) -> Ways:
    return frozenset([frozenset([part])])


def _folded(join: Callable[[Ways, Ways], Ways], trees: Iterable[Tree], idle: Ways, decisive: Ways) -> Tree:
    """Combine `trees` with `join`, for which `idle` is the identity and `decisive` the absorbing element."""
    result = idle
    for tree in trees:
        result = tree if result == idle else joined(join, result, tree, decisive)
    return result


def _without(members: Any, replaces: Callable[[Any, Any], bool]) -> frozenset[Any]:
    """Return the members that no other member `replaces`.

    Members are dropped one at a time, so that one of two equivalent members stays.
    """
    kept = set(members)
    for member in members if len(kept) > 1 else ():
        kept.remove(member)
        if not any(replaces(other, member) for other in kept):
            kept.add(member)
    return frozenset(kept)
