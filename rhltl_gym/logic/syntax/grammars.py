"""The operator precedence of Spot, PRISM, NuSMV and Spin, and the headings that mark each tool's formulas."""

import re
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from rhltl_gym.logic.syntax.formula import BINARY_LEVELS, UNTILS


class Grammar(NamedTuple):
    """The operator precedence of one tool.

    Attributes:
        levels: the binary operators by level of precedence, loosest first.
        groups_right: the operators that are right-associative.
        reach: for a unary operator, the loosest level that its operand may have. An operator that is not
            listed takes only the next operand.
        tightest: the spellings that bind more tightly than any level, whatever their operator, loosest first.
    """

    name: str
    levels: tuple[tuple[str, ...], ...]
    groups_right: tuple[str, ...]
    reach: Mapping[str, int]
    tightest: tuple[str, ...] = ()

    def level(self, operator: str | None, spelling: str) -> int:
        """Return a binary operator's precedence, where higher binds more tightly, or -1 for other tokens."""
        if operator and spelling in self.tightest:
            return len(self.levels) + self.tightest.index(spelling)
        return next((level for level, operators in enumerate(self.levels) if operator in operators), -1)


SPOT = Grammar("Spot", BINARY_LEVELS, ("->", "<->", *UNTILS), {})
PRISM = Grammar(
    "PRISM",
    (UNTILS, ("->",), ("<->",), ("|",), ("xor",), ("&",)),
    ("->",),
    {"X": 1, "F": 1, "G": 1, "never": 1},
)
NUSMV = Grammar("NuSMV", (("->",), ("<->",), ("|", "xor", "xnor"), ("&",), UNTILS), ("->",), {})
# To Spin, a single | or & is arithmetic, as in C.
SPIN = Grammar("Spin", BINARY_LEVELS, (), {}, tightest=("|", "^", "&", "+", "*"))

# These patterns match the heading before a tool's formula, up to its opening bracket if it has one.
_NAMED = r'(?:"[^"\n]*+"\s*+:\s*+)?'
_QUESTION = (
    r'(?:(?P<probability>Pr?|ℙ)|[RST]|LRA)(?: *+\{"[^"\n]*+"\})?[ {_]*+(?P<goal>max|min)?[ {}]*+'
    r"(?:= *+\?|(?P<relation>(?P<inequality>[<>]=?|[≥≤])|=) *+(?P<threshold>[\w.+/%-]++))[\s}]*+"
)
_SQUARE = r"(?=\[(?!\s*+\]))"
# A round bracket may follow only a bound on a probability: P≥0.9 (F a) has a heading, but a R<=3 (b) has
# none.
_ROUND = r"(?(inequality)(?(probability)(?=\()|(?!))|(?!))"
HEADINGS = {
    PRISM.name: re.compile(rf"{_NAMED}(?:{_QUESTION}(?:{_SQUARE}|{_ROUND})|[AE] *+{_SQUARE})"),
    NUSMV.name: re.compile(r"(?:LTLSPEC|INVARSPEC)\b(?:\s++NAME\s++[\w$#-]++\s*+:=)?"),
    SPIN.name: re.compile(r"ltl(?:\s++\w++)?\s*+(?=\{)"),
}
GRAMMARS = {grammar.name: grammar for grammar in (PRISM, NUSMV, SPIN)}


class PrismQuestion(NamedTuple):
    """What a PRISM heading, such as `P>=1` or `Pmax=?`, asks of the formula in its brackets.

    Attributes:
        must_fail: whether the heading asks for the formula's negation, as `P<=0` does.
        problem: why the heading is refused, or "" if it is accepted.
    """

    must_fail: bool = False
    problem: str = ""


def prism_question(heading: str) -> PrismQuestion:
    asked = re.match(_NAMED + _QUESTION, heading)
    if not asked:  # The heading is A or E. For both, the shield makes every run satisfy the formula.
        return PrismQuestion()
    if not asked["probability"]:
        return PrismQuestion(
            problem="this asks PRISM for a reward or a long-run average, and a task is a property of paths. "
            "For Rmin=? [ F a ] write Pmax=? [ F a ], and leave the cost to the task's rewards."
        )
    relation = asked["relation"]
    if not relation and asked["goal"] == "min":
        return PrismQuestion(
            problem="Pmin=? looks for the policy under which the formula is least likely, and the shield "
            "makes a formula hold. To avoid it write Pmax=? [ !(...) ], and to achieve it Pmax=? [ ... ]."
        )
    if not relation:
        return PrismQuestion()
    chance = _chance(asked["threshold"])
    must_fail = relation[0] in "<≤" or (relation == "=" and chance == 0)
    risk = chance if must_fail or chance is None else 1 - chance
    if risk == 0 and relation not in ("<", ">"):
        return PrismQuestion(must_fail)
    keyword = f"risk={risk.normalize():f}" if risk is not None and 0 < risk < 1 else 'risk="least"'
    return PrismQuestion(
        problem="a formula can't hold a probability threshold. The chance that it may fail is the shield's "
        f"risk: write Pmax=? [ {'!(...)' if must_fail else '...'} ] and, where moves are random, give the "
        f"shield or the task file {keyword}."
    )


def _chance(text: str) -> Decimal | None:
    """Return the probability in a text such as "0.9" or "90%", or None if the text is not a number."""
    if not re.fullmatch(r"[\d.]+(?:[eE]-\d\d?)?%?", text):
        return None
    try:
        return Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except InvalidOperation:
        return None
