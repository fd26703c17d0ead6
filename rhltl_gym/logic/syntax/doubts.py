"""Finds what is legal in a formula, and probably not what was meant."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rhltl_gym.logic.syntax.formula import NAME, TEMPORAL, UNTILS, Formula, conjunction
from rhltl_gym.logic.syntax.grammars import GRAMMARS, PRISM, SPIN, Grammar
from rhltl_gym.logic.syntax.tokens import Token

# For each symbol, this gives how it is read here, what it means elsewhere, and how to write either meaning.
_SYMBOLS = {
    "∪": ("or", "papers often print until so", "U for until, or | for or"),
    "^": ("exclusive or", "it is often typed for ∧", "& for and, or xor for exclusive or"),
    "V": ("release", "it is often typed for ∨", "| for or, or R for release"),
    "-->": ("implication", "in UPPAAL it is leads-to", "G(a -> F b) for leads-to, or -> for implication"),
    "♦": ("eventually", "in papers on past time it is once", "F for eventually, or !a W b for G(a -> ♦ b)"),
}
_LTL2BA_AND, _LTL2BA_OR = ("&&", "/\\"), ("||", "\\/")

# The operators within one pair of brackets are encoded with the characters of _SHAPES, and the result is
# matched against _SURPRISES. The character b stands for one of the grammar's `tightest` spellings.
_SHAPES = {"F": "G", "G": "G", "X": "X", "->": ">", "<->": "&", "xor": "&", "|": "&", "&": "&"}
_SHAPES |= dict.fromkeys(UNTILS, "U")
_SURPRISES = {PRISM.name: "[GXU].*[&>].*[GXU]|U.*U", SPIN.name: "b.*[U&]|[U&].*b|>.*>"}


class ForeignPart(NamedTuple):
    """A formula under another tool's heading, parsed both by that tool's precedence and by Spot's."""

    grammar: Grammar
    tokens: list[Token]
    read: Formula
    as_spot: Formula

    @property
    def may_surprise(self) -> bool:
        """Whether the two readings differ, in a pattern of operators that is unusual for the tool's users."""
        open_groups, groups = [""], []
        for token in self.tokens:
            if token.operator == "(":
                open_groups.append("")
            elif token.operator == ")":
                groups.append(open_groups.pop())
            elif token.text in self.grammar.tightest:
                open_groups[-1] += "b"
            else:
                open_groups[-1] += _SHAPES.get(token.operator or "", "")
        pattern = _SURPRISES[self.grammar.name]
        return self.read != self.as_spot and any(re.search(pattern, group) for group in groups + open_groups)


class Nesting(NamedTuple):
    """Two operators with no brackets between them: `inner` is the top operator of an operand of `outer`.

    `left` and `right` are the operands of `outer`, and `on_left` says which of them has `inner`.
    """

    outer: Token
    inner: Token
    on_left: bool
    left: Formula
    right: Formula

    def readings(self) -> tuple[Formula, Formula]:
        """Return the formula as it was read, and as it would be with the operators grouped the other way."""

        def joined(left: Formula, right: Formula) -> Formula:
            return Formula(self.outer.operator or "", (left, right))

        if self.on_left:
            *kept, nearest = self.left.operands
            other = self.left._replace(operands=(*kept, joined(nearest, self.right)))
        else:
            nearest, *kept = self.right.operands
            other = self.right._replace(operands=(joined(self.left, nearest), *kept))
        return joined(self.left, self.right), other


def split_label(label: str, formula: Formula) -> tuple[str, str]:
    """Return the kind and message of the warning that the symbols in `label` were read as operators."""
    return "ambiguous-symbol", (
        f"The formula was read as {formula}, though {label!r} is a label. For the label write "
        f"{Formula(NAME, name=label)}, and otherwise put spaces round the symbols."
    )


def dropped_tilde(formula: Formula) -> tuple[str, str]:
    """Return the kind and message of the warning that a ~ in LaTeX was read as a space."""
    return "ambiguous-symbol", (
        f"In LaTeX ~ is a space, so the formula was read as {formula}. "
        "Write \\neg for not, or \\, for a space."
    )


def about(
    formula: Formula, tokens: list[Token], nestings: list[Nesting], foreign_parts: list[ForeignPart]
) -> Iterator[tuple[str, str]]:
    """Yield the kind and message of each warning about a parsed formula, once for a repeated fault."""
    # NuSMV and Spin write release as V, so V is not doubtful under a tool's heading.
    has_heading = any(token.operator in GRAMMARS for token in tokens)
    doubtful = (token for token in tokens if not (has_heading and token.text == "V"))
    for message in dict.fromkeys(filter(None, map(_other_meaning, doubtful))):
        yield "ambiguous-symbol", f"{message} The whole was read as {formula}"
    for reason, nesting in {
        _other_grouping(nesting, formula): nesting for nesting in reversed(nestings)
    }.items():
        if reason:
            read, other = nesting.readings()
            advice = f"Add brackets: write it as it was read, or as {other}"
            yield "ambiguous-grouping", f"Part of the formula was read as {read}, but {reason}. {advice}"
    for part in (part for part in foreign_parts if part.may_surprise):
        yield (
            "ambiguous-grouping",
            (
                f"By {part.grammar.name}'s precedence the formula was read as {part.read}. "
                f"Add brackets: write it as it was read, or as {part.as_spot}"
            ),
        )
    # If ∪ was meant as until, its own warning already names the only fault.
    names = sorted(formula.names - _names_in_time(formula))
    if names and not any(token.text == "∪" for token in tokens):
        yield "first-step-only", _first_step_message(formula, names)


def _other_meaning(token: Token) -> str | None:
    """Return a message if `token` is often written to mean something else than it means here. Else None."""
    if token.text in _SYMBOLS and token.name is None:
        meaning, elsewhere, instead = _SYMBOLS[token.text]
        return f"In the formula, {token.text} was read as {meaning}, but {elsewhere}. Write {instead}."
    if token.bound and token.bound.is_single and token.bound.first and token.operator in ("F", "G"):
        letter, step = token.operator, token.bound.first
        return (
            f"In the formula, {letter}[{step}] was read as step {step} alone. "
            f"Write {letter}[0:{step}] for the steps up to it, or X[{step}] for that one."
        )
    return None


def _other_grouping(nesting: Nesting, whole: Formula) -> str | None:
    """Return a reason why the writer may have meant the other grouping, or None if there is none."""
    outer, inner = nesting.outer, nesting.inner
    if outer.bound or (inner.bound and (inner.operator in UNTILS or inner.bound.last is None)):
        return None  # Such a bound is rewritten with other operators, so the tree no longer follows the text.
    if outer.text in _LTL2BA_OR and inner.text in _LTL2BA_AND:
        return f"ltl2ba gives {inner.text} no precedence over {outer.text}"
    # At the top level, reading `a -> b && c` as `a -> (b && c)` would let a false a switch off the guard c.
    ends_in_and = outer.operator == "->" and inner.text in _LTL2BA_AND and not nesting.on_left
    if ends_in_and and nesting.readings()[0] == whole:
        return f"ltl2ba gives {inner.text} no precedence over {outer.text}"
    if {outer.operator, inner.operator} == {"->", "<->"}:
        return "tools differ on whether -> or <-> binds more tightly"
    if outer.operator in UNTILS and inner.operator in UNTILS:
        return "NuSMV and Spin group such a chain from the left"
    if nesting.on_left and inner.operator in ("G", "F", "never") and outer.operator in UNTILS:
        return f"{inner.text} may be meant to reach past {outer.text}"
    asks = nesting.on_left and inner.operator == "G" and nesting.left.operands[0].operator == NAME
    if asks and outer.operator == "->":
        return "in PRISM G reaches past ->"
    return None


def _names_in_time(formula: Formula) -> frozenset[str]:
    """The names that stand under a temporal operator."""
    if formula.operator in TEMPORAL:
        return formula.names
    return frozenset().union(*map(_names_in_time, formula.operands))


def _first_step_message(formula: Formula, names: list[str]) -> str:
    def under(operator: str) -> Formula:
        clauses = formula.operands if formula.operator == "&" else (formula,)
        return conjunction([c if c.names.isdisjoint(names) else Formula(operator, (c,)) for c in clauses])

    return (
        f"The formula was read as {formula}, which constrains {', '.join(map(repr, names))} at the first "
        f"step only. For every step write {under('G')}, and for some step {under('F')}. "
        f"If the first step is meant, write X[0] {Formula(NAME, name=names[0])} in place of the label."
    )
