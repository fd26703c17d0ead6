"""Parses the notations that put operators before their operands: prefix notation and nested tuples."""

from rhltl_gym.logic.syntax import advice
from rhltl_gym.logic.syntax.formula import BINARY, CHAINED, CONSTANTS, Formula
from rhltl_gym.logic.syntax.readers import Reader
from rhltl_gym.logic.syntax.spellings import SYMBOLS, operator_of
from rhltl_gym.logic.syntax.tokens import PREFIXES, Token

_LBT_LETTERS = {"i": "->", "e": "<->", "t": "true", "f": "false"}


class PrefixReader(Reader):
    """Parses prefix notation: LBT's `& G F a G ! b`, `(& (G F a) (G ! b))` or `and(GF a, G !b)`."""

    def operand(self, depth: int) -> Formula:
        self.check_depth(depth)
        token = self.token
        is_label = self.labels is not None and token.name in self.labels
        operator = None if is_label else token.operator or _LBT_LETTERS.get(token.text)
        # With no binary operator, a lone t or f is more likely a mistyped label than a constant.
        if operator in CONSTANTS and any(other.operator in BINARY for other in self.tokens):
            self.position += 1
            return Formula(operator)
        if operator not in BINARY:
            return super().operand(depth)
        self.position += 1
        opening = self.token
        is_call = self._at_argument_list() and self.take("(")
        left = self.operand(depth + 1)
        self.take(",")
        both = self.applied(token._replace(operator=operator), left, self.operand(depth + 1))
        return self.close(opening, both) if is_call else both

    def _at_argument_list(self) -> bool:
        """Return whether the current token opens a bracket that has a comma directly inside it."""
        open_parentheses = 0
        for token in self.tokens[self.position :]:
            open_parentheses += (token.operator == "(") - (token.operator == ")")
            if open_parentheses <= 0 or (open_parentheses == 1 and token.operator == ","):
                break
        return open_parentheses == 1


class TupleReader(Reader):
    """Parses nested tuples such as `('until', ('not', 'pit'), 'key')`, with round or square brackets."""

    @staticmethod
    def fits(tokens: list[Token]) -> bool:
        return (
            len(tokens) > 3
            and tokens[0].operator == "("
            and tokens[1].is_quoted
            and tokens[2].operator == ","
        )

    def operand(self, depth: int) -> Formula:
        self.check_depth(depth)
        opening = self.token
        if not self.take("("):
            return self._leaf()
        token, word = self.token, self.token.name or self.token.text
        operator = operator_of(word) or SYMBOLS.get(word)
        if operator not in (*PREFIXES, *BINARY):
            raise self.error(
                advice.on_operator(word, False)
                or advice.on_operator(word, True)
                or f"a nested tuple begins with an operator, such as 'and', 'until' or 'always', "
                f"not {word!r}. To give several formulas, join them with &."
            )
        self.position += 1
        operands = []
        while self.take(",") and self.token.operator != ")":
            operands.append(self.operand(depth + 1))
        self.close(opening, Formula("true"))
        wanted = 1 if operator in PREFIXES else 2
        if len(operands) < wanted or (len(operands) > wanted and operator not in CHAINED):
            raise self.error(
                f"in a nested tuple {word!r} takes {wanted}, not {len(operands)} operands.", token
            )
        return self.applied(token._replace(operator=operator), *operands)

    def _leaf(self) -> Formula:
        token = self.token
        truth = (token.name or token.text).lower()
        if truth in CONSTANTS and token.name not in (self.labels or ()):
            self.position += 1
            return Formula(truth)
        if token.name is None:
            raise self.expected("a label in quotes, or a nested tuple")
        return self.name()
