"""Parses infix notation, with the precedence of Spot or of the tool that a heading names."""

from rhltl_gym.logic.syntax.doubts import ForeignPart, Nesting
from rhltl_gym.logic.syntax.formula import BINARY, CHAINED, Formula
from rhltl_gym.logic.syntax.grammars import GRAMMARS, NUSMV, PRISM, SPOT, Grammar, prism_question
from rhltl_gym.logic.syntax.readers import ON_ITS_OWN, Reader


class InfixReader(Reader):
    grammar, is_infix = SPOT, True

    def statement(self) -> Formula:
        """Parse one whole formula, which may be under a PRISM, NuSMV or Spin heading."""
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
                raise self.error(ON_ITS_OWN.format(heading.text.strip()))
            self.tokens[self.position] = self.token._replace(operator=";")
        return Formula("!", (inside,)) if question and question.must_fail else inside

    def formula_in(self, grammar: Grammar) -> Formula:
        """Parse a formula by the precedence of `grammar`. For PRISM and Spin, record Spot's reading too."""
        start = self.position
        self.grammar = grammar
        formula = self.formula(0)
        self.grammar = SPOT
        if grammar is not NUSMV:
            tokens = self.tokens[start : self.position]
            as_spot = InfixReader(self.text, [*tokens, self.tokens[-1]], self.labels).all_lines()
            self.foreign_parts.append(ForeignPart(grammar, tokens, formula, as_spot))
        return formula

    def formula(self, depth: int, loosest: int = 0) -> Formula:
        """Parse by precedence climbing, up to the first operator whose level is below `loosest`."""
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
