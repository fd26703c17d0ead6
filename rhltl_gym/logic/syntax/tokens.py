"""Splits a formula into tokens. Labels are recognised first, so `Fire` is never `F ire`."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rhltl_gym.logic.syntax.advice import FOREIGN_SYMBOL, error_at, on_character
from rhltl_gym.logic.syntax.deadlines import Bound, read_bound
from rhltl_gym.logic.syntax.formula import CONSTANTS, TEMPORAL, UNARY
from rhltl_gym.logic.syntax.grammars import HEADINGS, NUSMV
from rhltl_gym.logic.syntax.latex import without_latex
from rhltl_gym.logic.syntax.spellings import COMMENT, QUOTED, SYMBOL, SYMBOLS, operator_of, upright

PREFIXES = (*UNARY, "never")

_WORD = re.compile(r"\w+")
_SIMPLE_PHRASE = re.compile(r"\w+(?:[-. ]\w+)+")
_TRUTH = re.compile(r"[=!]?= *+(?:(1|true\b)|0|false\b)(?!\d)", re.IGNORECASE)
_DEFINITION = re.compile(r"^ *+[φϕψΦΨ𝜑𝜙𝜓]\w*+ *+(?::=|=|≔|≜)(?![01>=])", re.MULTILINE)


class Token(NamedTuple):
    """A token of a formula, with its position in the text.

    A word can be both an `operator` and a label's `name`, like a room called G, and the parser then picks by
    context. A tool's heading, such as `LTLSPEC`, has the name of its grammar as its operator.
    """

    start: int
    text: str
    operator: str | None = None
    name: str | None = None
    bound: Bound | None = None
    starts_line: bool = False

    @property
    def starts_operand(self) -> bool:
        return self.name is not None or self.operator in (*PREFIXES, *CONSTANTS, "(")

    @property
    def is_quoted(self) -> bool:
        return self.name is not None and QUOTED.fullmatch(self.text) is not None


class Tokeniser:
    """Splits the text of a formula into tokens.

    With `freely`, it also recognises labels that contain symbols, such as bed_&_bath, and reads `GF a` as
    operators even where F or GF is a label. Some texts can be read both with and without `freely`.
    """

    def __init__(self, text: str, labels: Collection[str] | None, freely: bool) -> None:
        self.given, self.labels, self.freely = text, labels, freely
        self.phrases = self._phrases()
        spellings = (re.escape(phrase).replace("'", "['’]") for phrase in self.phrases)
        phrase = rf"(?:{'|'.join(spellings)})(?!\w)" if self.phrases else "(?!)"
        self.phrase = re.compile(rf"[GFX]*?{phrase}")
        text, self.dropped_tilde = without_latex(text, labels or (), phrase if freely else "(?!)")
        self.text = _DEFINITION.sub(lambda match: " " * len(match[0]), text)
        self.is_nusmv = HEADINGS[NUSMV.name].search(text) is not None
        comment = COMMENT + r"|--(?!>)[^\n]*" if self.is_nusmv else COMMENT
        self.blank = re.compile(rf"(?:(?!{phrase})(?:[\s\u200b\ufeff\ufe0e\ufe0f]|{comment}|\.\s*+\Z))*")

    def _phrases(self) -> dict[str, str]:
        """Map the spelling of each label in the text that is not one word, like pick-up, to the label.

        The longest spelling comes first.
        """
        text = self.given.replace("’", "'").replace("\\", "")
        found = {}
        for label in self.labels or ():
            spelled = label.replace("’", "'")
            if spelled.replace("\\", "") not in text or _WORD.fullmatch(label):
                continue
            if _WORD.search(label) if self.freely else _SIMPLE_PHRASE.fullmatch(label):
                found[spelled] = label
        return dict(sorted(found.items(), key=lambda item: -len(item[0])))

    def tokens(self) -> list[Token]:
        """Return the tokens, followed by an empty token that marks the end."""
        tokens: list[Token] = []
        position = 0
        while (start := self._end_of_blank(position)) < len(self.text):
            found, end = self._read(start)
            found[0] = found[0]._replace(starts_line="\n" in self.text[position:start])
            if found[0].starts_operand and not found[0].starts_line:
                tokens[-1:] = self._as_operators(tokens[-1]) if tokens else []
            *before, last = self._as_operators(found[-1])
            bound = read_bound(self.text, end) if last.operator in (*TEMPORAL, "never") else None
            # Where F is a label, F=1 says that it holds.
            if bound and not (found[-1].name and _TRUTH.match(self.text, self._end_of_blank(end))):
                found[-1:], end = [*before, last._replace(name=None, bound=bound[0])], bound[1]
            tokens += found
            position = end
        return [*tokens, Token(position, "")]

    def _end_of_blank(self, position: int) -> int:
        blank = self.blank.match(self.text, position)
        return blank.end() if blank else position

    def _read(self, start: int) -> tuple[list[Token], int]:
        """Return the tokens of the word or symbol at `start`, and the position after it."""
        text = self.text
        for grammar, heading in HEADINGS.items():
            match = heading.match(text, start)
            if match and not (grammar == NUSMV.name and self._is_label(match[0])):
                return [Token(start, match[0], grammar)], match.end()
        if match := self.phrase.match(text, start):
            return list(self._phrase(match[0], start)), match.end()
        if match := QUOTED.match(text, start):
            name = re.sub(r"\\(.)", r"\1", match[match.lastindex or 1])
            return [Token(start, match[0], None, name)], match.end()
        if match := _TRUTH.match(text, start):
            holds = bool(match[1]) != match[0].startswith("!")
            return [Token(start, match[0], "=1" if holds else "=0")], match.end()
        if not FOREIGN_SYMBOL.match(text, start) and (match := SYMBOL.match(text, start)):
            return [Token(start, match[0], SYMBOLS[match[0].replace(" ", "")])], match.end()
        if match := _WORD.match(text, start):
            return list(self._styled_word(match[0], start)), match.end()
        raise error_at(self.given, start, on_character(text, start, self.labels))

    def _is_label(self, word: str) -> bool:
        return self.labels is not None and word in self.labels

    def _phrase(self, text: str, start: int) -> Iterator[Token]:
        spelled = text.replace("’", "'")
        cut = next(cut for cut in range(len(text)) if spelled[cut:] in self.phrases)
        yield from _letters(text[:cut], start)
        label = text[cut:] if self._is_label(text[cut:]) else self.phrases[spelled[cut:]]
        yield Token(start + cut, text[cut:], None, label)

    def _styled_word(self, word: str, start: int) -> Iterator[Token]:
        """Yield the tokens of a word in which mathematical capitals may be operators, as in a𝒰b."""
        plain = upright(word)
        if plain == word or self._is_label(word) or self._is_label(word.lstrip("GFX")):
            yield from self._word(word, start)
        elif self._is_label(plain) or operator_of(plain):
            yield from self._word(plain, start)
        else:
            cuts = [0]
            for at, letter in enumerate(plain):
                if letter in "GFXUWRM" and letter != word[at]:
                    if self._is_label(plain[at:]):  # The rest is a label, as in 𝐆𝐅𝐺𝑜𝑎𝑙.
                        cuts.append(at)
                        break
                    cuts += [at, at + 1]
            for first, end in zip(cuts, [*cuts[1:], len(word)], strict=True):
                yield from self._word(plain[first:end], start + first) if first < end else ()

    def _word(self, word: str, start: int) -> Iterator[Token]:
        operator = "xnor" if word == "xnor" and self.is_nusmv else operator_of(word)
        if operator or self._is_label(word):
            yield Token(start, word, operator, word if self._is_label(word) else None)
            return
        # GFa is split into G F a, at the longest ending that is a label.
        run = len(word) - len(word.lstrip("GFX"))
        endings = (cut for cut in range(1, run + 1) if self._is_label(word[cut:]))
        cut = next(endings, run if self.labels is None or run == len(word) else 0)
        yield from _letters(word[:cut], start)
        if word[cut:]:
            yield Token(start + cut, word[cut:], None, word[cut:])

    def _as_operators(self, token: Token) -> list[Token]:
        """With `freely`, split a label such as F or GF into operators. Return other tokens unchanged."""
        if not self.freely or token.operator or not token.name or token.text.strip("GFX"):
            return [token]
        first, *rest = _letters(token.text, token.start)
        return [first._replace(starts_line=token.starts_line), *rest]


def _letters(operators: str, start: int) -> list[Token]:
    return [Token(start + offset, letter, letter) for offset, letter in enumerate(operators)]
