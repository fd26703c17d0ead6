"""Builds a syntax tree from tokens, in infix notation, in prefix notation or from nested tuples."""

from collections.abc import Collection

from rhltl_gym.base.errors import FormulaError, LimitError, UnknownLabelError
from rhltl_gym.base.limits import MAX_FORMULA_BOUND, MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from rhltl_gym.logic import advice
from rhltl_gym.logic.deadlines import bounded, bounded_until
from rhltl_gym.logic.doubts import ForeignPart, Nesting
from rhltl_gym.logic.formula import BINARY, CHAINED, CONSTANTS, NAME, Formula, conjunction
from rhltl_gym.logic.grammars import GRAMMARS, NUSMV, PRISM, SPOT, Grammar, prism_question
from rhltl_gym.logic.spellings import CLOSING, SYMBOLS, operator_of
from rhltl_gym.logic.tokens import PREFIXES, Token

_LBT_LETTERS = {"i": "->", "e": "<->", "t": "true", "f": "false"}
_ON_ITS_OWN = (
    "{} must stand on its own, with the whole formula inside it. Properties on separate lines must all hold."
)


class Reader:
    def __init__(self, text: str, tokens: list[Token], labels: Collection[str] | None) -> None:
        self.text, self.tokens, self.labels = text, tokens, labels
        self.position = 0
        self.head: Token | None = None  # the operator of what was just read, unless that was in brackets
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
        lines: list[Formula] = []
        while not lines or self.token.text:
            lines.append(self.statement())
            is_ended = self.take(";") or self.token.starts_line or self.token.operator == NUSMV.name
            if self.token.text and not is_ended:
                raise self.expected("an operator such as & or U")
        self.check_size(lines)
        return conjunction(lines)

    def take(self, operator: str) -> bool:
        found = self.token.operator == operator
        self.position += found
        return found

    def error(self, problem: str | UnknownLabelError, token: Token | None = None) -> FormulaError:
        return advice.error_at(self.text, (token or self.token).start, problem)

    def expected(self, what: str) -> FormulaError:
        token, before = self.token, self.tokens[max(self.position - 2, 0) : self.position]
        if token.operator in GRAMMARS:
            return self.error(_ON_ITS_OWN.format(token.text.strip()))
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
        """Advice, if the token at `place` is a word of another logic and an operand follows it."""
        token = self.tokens[place]
        if token.name is None or token.is_quoted:
            return None
        after = self.tokens[place + 1]
        is_applied = after.starts_operand and not (after.starts_line and len(token.text) < 3)
        return advice.on_operator(token.text, is_between) if is_applied else None

    def close(self, opening: Token, inside: Formula) -> Formula:
        closing = CLOSING[opening.text]
        if self.token.text != closing:
            raise self.expected(f"an operator or a closing {'parenthesis' if closing == ')' else closing}")
        self.position, self.head = self.position + 1, None
        return inside

    def check_depth(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            raise LimitError(
                f"The formula's nesting depth is over the limit of {MAX_FORMULA_DEPTH}. "
                "Flatten it, or give an automaton instead."
            )

    def check_size(self, layer: list[Formula]) -> None:
        """A bounded until repeats an operand, so a nest of them is far larger than its text."""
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
                f"this bound is over the limit of {MAX_FORMULA_BOUND} steps, which is Spot's. For a longer "
                "deadline, leave the bound out and give the shield max_gap, the most steps to the next "
                "accepting visit. With random moves, give it mean_gap."
            )
            raise LimitError(str(self.error(problem, token)))
        if (last is not None and first > last) or (token.operator == "X" and first != last):
            raise self.error("write bounds as X[3], F[1:3] or G[1:3], smaller first.", token)

    def at_name(self) -> bool:
        """A label spelled like a unary operator is that operator only if an operand follows on its line."""
        if self.token.name is None or self.token.operator not in PREFIXES:
            return self.token.name is not None
        after = self.tokens[self.position + 1]
        return after.starts_line or not after.starts_operand

    def name(self) -> Formula:
        name = self.token.name or ""
        if self.labels is not None and name not in self.labels:
            after = self.tokens[self.position + 1]
            is_applied = isinstance(self, InfixReader) and after.starts_operand and not after.starts_line
            raise self.error(
                self.foreign_operator(self.position, False)
                or advice.unknown_name(name, self.labels, is_applied)
            )
        self.position += 1
        atom = Formula(NAME, name=name)
        self.take("=1")
        return Formula("!", (atom,)) if self.take("=0") else atom

    def operand(self, depth: int) -> Formula:
        """A name, a constant, a parenthesis, or a unary operator with its operand."""
        self.check_depth(depth)
        token, self.head = self.token, None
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
        self.check_bound(token)
        operator = "<->" if token.operator == "xnor" else token.operator or ""
        if operator == "never":
            operator, operands = "G", (Formula("!", operands),)
        if token.bound is None:
            return Formula(operator, operands)
        if len(operands) == 1:
            return bounded(operator, token.bound, *operands)
        return bounded_until(operator, token.bound, *operands)


class InfixReader(Reader):
    grammar = SPOT

    def statement(self) -> Formula:
        heading = self.token
        if heading.operator not in GRAMMARS:
            return self.formula(0)
        self.position += 1
        grammar = GRAMMARS[heading.operator]
        if grammar is NUSMV:
            inside = self.formula_in(grammar)
            return Formula("G", (inside,)) if heading.text.startswith("INVAR") else inside
        question = prism_question(heading.text) if grammar is PRISM else None
        if question and question.problem:
            raise self.error(question.problem, heading)
        opening = self.token
        if not self.take("("):
            raise self.expected("a formula in brackets")
        inside = self.formula_in(grammar)
        self.take(";")
        self.close(opening, inside)
        if self.token.operator in BINARY:
            if self.token.operator != "&" or self.tokens[self.position + 1].operator != heading.operator:
                raise self.error(_ON_ITS_OWN.format(heading.text.strip()))
            self.tokens[self.position] = self.token._replace(operator=";")
        return Formula("!", (inside,)) if question and question.must_fail else inside

    def formula_in(self, grammar: Grammar) -> Formula:
        start, self.grammar = self.position, grammar
        formula = self.formula(0)
        self.grammar = SPOT
        if grammar is not NUSMV:
            tokens = self.tokens[start : self.position]
            as_spot = InfixReader(self.text, [*tokens, self.tokens[-1]], self.labels).all_lines()
            self.foreign_parts.append(ForeignPart(grammar, tokens, formula, as_spot))
        return formula

    def formula(self, depth: int, loosest: int = 0) -> Formula:
        left = self.operand(depth)
        while (level := self.grammar.level(operator := self.token.operator, self.token.text)) >= loosest:
            token, left_head = self.token, self.head
            self.position += 1
            right = self.formula(depth + 1, level + (operator not in self.grammar.groups_right))
            continues = operator in CHAINED and left_head is not None and left_head.operator == operator
            both = self.applied(token, *(left.operands if continues else (left,)), right)
            for inner, on_left in ((left_head, True), (self.head, False)):
                if inner and self.grammar is SPOT:
                    self.nestings.append(Nesting(token, inner, on_left, left, right))
            left, self.head = both, token
        return left

    def operand_of(self, operator: str, depth: int) -> Formula:
        reach = self.grammar.reach.get(operator)
        return self.operand(depth) if reach is None else self.formula(depth, reach)


class PrefixReader(Reader):
    """LBT's `& G F a G ! b`, which may also be written `(& (G F a) (G ! b))` or `and(GF a, G !b)`."""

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
        open_parentheses = 0
        for token in self.tokens[self.position :]:
            open_parentheses += (token.operator == "(") - (token.operator == ")")
            if open_parentheses <= 0 or (open_parentheses == 1 and token.operator == ","):
                break
        return open_parentheses == 1


class TupleReader(Reader):
    """`('until', ('not', 'pit'), 'key')`, with round or square brackets."""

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
