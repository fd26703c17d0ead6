"""The syntax tree of an LTL formula."""

import re
from collections.abc import Iterator
from typing import NamedTuple

NAME = "name"
CONSTANTS = ("true", "false")
UNARY = ("!", "X", "F", "G")
UNTILS = ("U", "W", "R", "M")
TEMPORAL = ("X", "F", "G", *UNTILS)
# Loosest first, as in Spot.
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
    """An operator with its operands, or a name. `steps` bounds an X, F or G, as in `F[1:3] a`."""

    operator: str
    operands: tuple["Formula", ...] = ()
    name: str = ""
    steps: tuple[int, int] | None = None

    def __str__(self) -> str:
        """Fully parenthesised, in a form that reads back as the same formula."""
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
        if self.operator == NAME:
            return frozenset([self.name])
        return frozenset().union(*(operand.names for operand in self.operands))

    @property
    def parts(self) -> Iterator["Formula"]:
        """Itself and each subformula, in the order of the text."""
        due = [self]
        while due:
            yield (part := due.pop())
            due += reversed(part.operands)

    @property
    def clauses(self) -> tuple["Formula", ...]:
        """The parts that must all hold. `G(a & b)` has two: `G a` and `G b`."""
        if self.operator == "&":
            return tuple(clause for operand in self.operands for clause in operand.clauses)
        if self.operator == "G":
            return tuple(self._replace(operands=(clause,)) for clause in self.operands[0].clauses)
        return (self,)


def conjunction(parts: list[Formula]) -> Formula:
    return parts[0] if len(parts) == 1 else Formula("&", tuple(parts))


def _spelled(name: str) -> str:
    if re.fullmatch(r"[a-z_][A-Za-z0-9_]*", name) and name.lower() not in WORDS:
        return name
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'
