"""The ways to write an operator, a quoted name and a comment."""

import re
import unicodedata

from rhltl_gym.logic.syntax.formula import WORDS

_SPELLINGS = {
    "!": "! ~ ¬ ∼",
    "&": "& && /\\ * ∧ ∩ ⋀",
    "|": "| || \\/ + ∨ ∪ ⋁",
    "->": "-> --> => ==> → ⟶ ⇒ ⟹ ⊃",
    "<->": "<-> <--> <=> ↔ ⟷ ⇔ ⟺ ≡",
    "xor": "^ ⊕ ⊻",
    "G": "[] □ ◻ ☐ ⬜ ◽ ▢",
    "F": "<> ◇ ◊ ⋄ ♢ ♦ ⬦ ⬨ ⟨⟩",
    "X": "() ○ ◯ ⚪ X[!] ∘ ◦",
    "true": "⊤",
    "false": "⊥",
    "(": "( [ {",
    ")": ") ] }",
    ",": ",",
    ";": ";",
}
SYMBOLS = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings.split()}
SYMBOL = re.compile("|".join([r"\[ +\]", "< +>", *map(re.escape, sorted(SYMBOLS, key=len, reverse=True))]))
CLOSING = {"(": ")", "[": "]", "{": "}"}
QUOTED = re.compile(r""""((?:[^"\\\n]|\\.)*)"|'([^'\n]*)'|[“„]([^”“\n]*)[”“]|‘([^’\n]*)’""")
COMMENT = r"#[^\n]*|//[^\n]*|/\*(?s:.*?)\*/"

_LETTERS = {letter: letter for letter in "GFXUWRM"} | {"V": "R", "1": "true", "0": "false"}
_MATHEMATICAL = re.compile("[\U0001d400-\U0001d7ffℂℊ-ℎℐ-ℒℕℙ-ℝℤℬℭℯ-ℱℳℴ]")


def operator_of(word: str) -> str | None:
    return WORDS.get(word.lower()) or _LETTERS.get(word)


def upright(word: str) -> str:
    """Replace mathematical letters in `word` by plain ones, such as 𝒰 by U. The length doesn't change."""
    return _MATHEMATICAL.sub(lambda letter: unicodedata.normalize("NFKC", letter[0]), word)
