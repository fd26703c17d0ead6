"""The syntax tree of an LTL formula."""

import re
from collections.abc import Iterator
from typing import NamedTuple

NAME = "name"
CONSTANTS = ("true", "false")
UNARY = ("!", "X", "F", "G")
UNTILS = ("U", "W", "R", "M")
TEMPORAL = ("X", "F", "G", *UNTILS)
# The levels of precedence run from the loosest to the tightest, as in Spot.
BINARY_LEVELS = (("->", "<->"), ("|",), ("xor",), ("&",), UNTILS)
BINARY = tuple(operator for level in BINARY_LEVELS for operator in level)
CHAINED = ("&", "|")

WORDS = {
    "always": "G",
    "globally": "G",
    "eventually": "F",
    "finally": "F",
    "next": "X",
    "never": "never",
    "not": "!",
    "and": "&",
    "or": "|",
    "xor": "xor",
    "implies": "->",
    "iff": "<->",
    "equivalent": "<->",
    "until": "U",
    "stronguntil": "U",
    "weakuntil": "W",
    "release": "R",
    "true": "true",
    "false": "false",
}


class Formula(NamedTuple):
    """A node of the syntax tree: an operator with its operands, a constant, or a label's name.

    `steps` holds the first and last step of a bounded operator, such as (1, 3) for `F[1:3] a`.
    """

    operator: str
    operands: tuple["Formula", ...] = ()
    name: str = ""
    steps: tuple[int, int] | None = None

    def __str__(self) -> str:
        """Return the formula fully parenthesised, in a form that parses back to the same formula."""
        if self.operator == NAME:
            return _spelled(self.name)
        if self.operator in CONSTANTS:
            return self.operator
        parts = [f"({operand})" if operand.operands else str(operand) for operand in self.operands]
        if self.operator in BINARY:
            return f" {self.operator} ".join(parts)
        if self.steps is None:
            return self.operator + ("" if self.operator == "!" or parts[0][0] == "(" else " ") + parts[0]
        bound = self.steps[0] if self.operator == "X" else f"{self.steps[0]}:{self.steps[1]}"
        return f"{self.operator}[{bound}] {parts[0]}"

    @property
    def names(self) -> frozenset[str]:
        """The label names that occur in the formula."""
        if self.operator == NAME:
            return frozenset([self.name])
        return frozenset().union(*(operand.names for operand in self.operands))

    @property
    def parts(self) -> Iterator["Formula"]:
        """The formula itself and each of its subformulas, in the order of the text."""
        due = [self]
        while due:
            yield (part := due.pop())
            due += reversed(part.operands)

    @property
    def clauses(self) -> tuple["Formula", ...]:
        """The conjuncts of the formula, with G distributed over &. `G(a & b)` has two: `G a` and `G b`."""
        if self.operator == "&":
            return tuple(clause for operand in self.operands for clause in operand.clauses)
        if self.operator == "G":
            return tuple(self._replace(operands=(clause,)) for clause in self.operands[0].clauses)
        return (self,)


def conjunction(parts: list[Formula]) -> Formula:
    return parts[0] if len(parts) == 1 else Formula("&", tuple(parts))


def _spelled(name: str) -> str:
    """Return a label's name as a formula spells it, which is in quotes unless it is a plain word."""
    if re.fullmatch(r"[a-z_][A-Za-z0-9_]*", name) and name.lower() not in WORDS:
        return name
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'
