"""The part of parsing that all notations share: names, unary operators, limits and errors."""

from collections.abc import Collection

from rhltl_gym.base.errors import FormulaError, LimitError, UnknownLabelError
from rhltl_gym.base.limits import MAX_FORMULA_BOUND, MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from rhltl_gym.logic.syntax import advice
from rhltl_gym.logic.syntax.deadlines import bounded, bounded_until
from rhltl_gym.logic.syntax.doubts import ForeignPart, Nesting
from rhltl_gym.logic.syntax.formula import CONSTANTS, NAME, Formula, conjunction
from rhltl_gym.logic.syntax.grammars import GRAMMARS, NUSMV
from rhltl_gym.logic.syntax.spellings import CLOSING
from rhltl_gym.logic.syntax.tokens import PREFIXES, Token

ON_ITS_OWN = (
    "{} must stand on its own, with the whole formula inside it. Properties on separate lines must all hold."
)


class Reader:
    """The base class of the recursive-descent parsers, with one subclass for each notation.

    Attributes:
        position: the index of the current token.
        head: the top operator of the formula that was just read, or None if that was a name, a constant or in
            brackets.
        nestings, foreign_parts: what doubts.py needs to warn of an ambiguous grouping.
    """

    is_infix = False

    def __init__(self, text: str, tokens: list[Token], labels: Collection[str] | None) -> None:
        self.text, self.tokens, self.labels = text, tokens, labels
        self.position = 0
        self.head: Token | None = None
        self.nestings: list[Nesting] = []
        self.foreign_parts: list[ForeignPart] = []

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def formula(self, depth: int) -> Formula:
        return self.operand(depth)

    def statement(self) -> Formula:
        return self.formula(0)

    def all_lines(self) -> Formula:
        """Parse all the tokens, and return the conjunction of the formulas that lines or `;` separate."""
        lines: list[Formula] = []
        while not lines or self.token.text:
            lines.append(self.statement())
            is_ended = self.take(";") or self.token.starts_line or self.token.operator == NUSMV.name
            if self.token.text and not is_ended:
                raise self.expected("an operator such as & or U")
        self.check_size(lines)
        return conjunction(lines)

    def take(self, operator: str) -> bool:
        """Consume the current token if it is `operator`, and return whether it was."""
        found = self.token.operator == operator
        if found:
            self.position += 1
        return found

    def error(self, problem: str | UnknownLabelError, token: Token | None = None) -> FormulaError:
        return advice.error_at(self.text, (token or self.token).start, problem)

    def expected(self, what: str) -> FormulaError:
        """Return the error that `what` was expected at the current token, with any advice that fits."""
        token, before = self.token, self.tokens[max(self.position - 2, 0) : self.position]
        if token.operator in GRAMMARS:
            return self.error(ON_ITS_OWN.format(token.text.strip()))
        problem = f"expected {what}, but found {repr(token.text) if token.text else 'the end'}."
        for place, is_between in ((self.position, True), (self.position - 1, False)):
            if foreign := self.foreign_operator(place, is_between):
                is_label = self.tokens[place].name in (self.labels or ())
                return self.error(
                    f"{problem} As an operator, {foreign}" if is_label else foreign, self.tokens[place]
                )
        if token.text == "^" and before and before[-1].operator in ("X", "F", "G"):
            problem += " Write X[3] for three steps ahead, and F[0:3] or G[0:3] for the steps up to it."
        if token.name and token.name not in (self.labels or ()):
            problem += advice.nearest_operator(token.name, is_between_operands=True)
        if twofold := [near.text for near in (*before, token) if near.name and near.operator]:
            problem += f' Where {twofold[0]} is the label and not the operator, write "{twofold[0]}".'
        return self.error(problem)

    def foreign_operator(self, place: int, is_between: bool) -> str | None:
        """Return advice if the token at `place` is another logic's operator and an operand follows it."""
        token = self.tokens[place]
        if token.name is None or token.is_quoted:
            return None
        after = self.tokens[place + 1]
        is_applied = after.starts_operand and not (after.starts_line and len(token.text) < 3)
        return advice.on_operator(token.text, is_between) if is_applied else None

    def close(self, opening: Token, inside: Formula) -> Formula:
        """Consume the bracket that closes `opening`, and return `inside`."""
        closing = CLOSING[opening.text]
        if self.token.text != closing:
            raise self.expected(f"an operator or a closing {'parenthesis' if closing == ')' else closing}")
        self.position += 1
        self.head = None
        return inside

    def check_depth(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            raise LimitError(
                f"The formula's nesting depth is over the limit of {MAX_FORMULA_DEPTH}. "
                "Flatten it, or give an automaton instead."
            )

    def check_size(self, layer: list[Formula]) -> None:
        """Raise `LimitError` if the syntax trees in `layer` are too deep or have too many nodes.

        A bounded until repeats an operand, so nested ones make a tree far larger than its text.
        """
        height = size = 0
        while layer:
            self.check_depth(height)
            if (size := size + len(layer)) > 2 * MAX_FORMULA_LENGTH:
                raise LimitError(
                    f"With its bounds written out, the formula is over the limit of "
                    f"{2 * MAX_FORMULA_LENGTH:,} operators and names. Nest fewer bounded untils."
                )
            height, layer = height + 1, [operand for part in layer for operand in part.operands]

    def check_bound(self, token: Token) -> None:
        if token.bound is None:
            return
        first, last, _ = token.bound
        if max(first, last or 0) > MAX_FORMULA_BOUND:
            problem = (
                f"this bound is over the limit of {MAX_FORMULA_BOUND:,} steps. For a longer "
                "deadline, leave the bound out and give the shield max_gap, the most steps to the next "
                "accepting visit. With random moves, give it mean_gap."
            )
            raise LimitError(str(self.error(problem, token)))
        if (last is not None and first > last) or (token.operator == "X" and first != last):
            raise self.error("write bounds as X[3], F[1:3] or G[1:3], smaller first.", token)

    def at_name(self) -> bool:
        """Return whether the current token is to be read as a name.

        A label that is spelled like a unary operator is that operator only if an operand follows on its line.
        """
        if self.token.name is None or self.token.operator not in PREFIXES:
            return self.token.name is not None
        after = self.tokens[self.position + 1]
        return after.starts_line or not after.starts_operand

    def name(self) -> Formula:
        name = self.token.name or ""
        if self.labels is not None and name not in self.labels:
            after = self.tokens[self.position + 1]
            is_applied = self.is_infix and after.starts_operand and not after.starts_line
            raise self.error(
                self.foreign_operator(self.position, False)
                or advice.unknown_name(name, self.labels, is_applied)
            )
        self.position += 1
        atom = Formula(NAME, name=name)
        self.take("=1")
        return Formula("!", (atom,)) if self.take("=0") else atom

    def operand(self, depth: int) -> Formula:
        """Parse a name, a constant, a formula in brackets, or a unary operator with its operand."""
        self.check_depth(depth)
        token = self.token
        self.head = None
        if self.at_name():
            return self.name()
        if not token.operator or not token.starts_operand:
            raise self.expected("a label, a parenthesis or one of ! X F G")
        self.position += 1
        if token.operator in CONSTANTS:
            return Formula(token.operator)
        if token.operator == "(":
            return self.close(token, self.formula(depth + 1))
        inside = self.operand_of(token.operator, depth + 1 + (token.operator == "never"))
        self.head = token
        return self.applied(token, inside)

    def operand_of(self, operator: str, depth: int) -> Formula:
        return self.operand(depth)

    def applied(self, token: Token, *operands: Formula) -> Formula:
        """Return the formula that applies the operator of `token`, with any bound, to `operands`."""
        self.check_bound(token)
        operator = "<->" if token.operator == "xnor" else token.operator or ""
        if operator == "never":
            operator, operands = "G", (Formula("!", operands),)
        if token.bound is None:
            return Formula(operator, operands)
        if len(operands) == 1:
            return bounded(operator, token.bound, *operands)
        return bounded_until(operator, token.bound, *operands)
