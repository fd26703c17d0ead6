"""Turns LaTeX into plain notation of the same length, so that an error still points at its place."""

import re
import unicodedata
from collections.abc import Callable, Collection

from rhltl_gym.logic.syntax.spellings import COMMENT, QUOTED, operator_of

_SPELLINGS = {
    "¬": "neg lnot sim",
    "∧": "land wedge cap",
    "∨": "lor vee mid vert",
    "∪": "cup",
    "→": "to rightarrow Rightarrow longrightarrow Longrightarrow implies supset",
    "↔": "leftrightarrow Leftrightarrow longleftrightarrow Longleftrightarrow iff equiv",
    "⊕": "oplus veebar",
    "□": "Box square Square LTLsquare LTLglobally LTLalways",
    "◇": "Diamond diamond lozenge diamondsuit Diamondsuit LTLdiamond LTLfinally LTLeventually",
    "○": "bigcirc circ Circle ocircle fullmoon medcirc LTLcircle LTLnext",
    "U": "LTLuntil",
    "⊤": "top",
    "⊥": "bot perp",
    "≤": "le leq leqslant",
    "≥": "ge geq geqslant",
    "<": "lt langle",
    ">": "gt rangle",
    "∞": "infty",
    "=": "coloneqq triangleq",
    "■": "blacksquare boxminus",
    "⧫": "blacklozenge blackdiamond diamondminus",
    "⊖": "ominus",
    "●": "bullet",
    "⇝": "leadsto rightsquigarrow",
    "": "left right big Big bigg Bigg bigl bigr Bigl Bigr biggl biggr quad qquad displaystyle nonumber notag",
}
_COMMANDS = {name: symbol for symbol, names in _SPELLINGS.items() for name in names.split()}
_STYLE = (
    r"\\(?:math(?:cal|bf|sf|rm|it|tt|bb|scr|frak|bin|rel|op|ord)|text(?:bf|sf|rm|it|tt|sc|normal)?"
    r"|operatorname|mbox|boldsymbol|bm|emph|ensuremath)(?![A-Za-z])"
)
_STYLED = re.compile(
    rf"{_STYLE} *+(?:\{{([^{{}}]*+)\}}|(\w))|\{{ *+\\(?:cal|bf|sf|rm|it|tt)(?![A-Za-z])([^{{}}]*+)\}}"
)
_MOST_NESTED_STYLES = 6
_LAYOUT = r"\\[\\,;:! ()\[\]]|\\(?:begin|end|label|hspace)\{[^{}]*\}|(?<!\\)%[^\n]*|\$|\{\}"
_IS_LATEX = re.compile(r"\\[A-Za-z(\[]|[_^]\{|\$[^$]+\$")
# Inside quotes and comments, the characters that LaTeX acts on are hidden in a private part of Unicode.
_HIDE = {ord(character): 0xF0000 + ord(character) for character in "\\$~%&{}_^"}
_SHOW = {hidden: shown for shown, hidden in _HIDE.items()}


def without_latex(text: str, labels: Collection[str], phrase: str) -> tuple[str, bool]:
    """Return `text` in plain notation, and whether a ~ was dropped that may have been meant as negation.

    `phrase` is a regular expression for the labels that must be left as they are.
    """
    kept = re.compile(rf"{phrase}|{QUOTED.pattern}|{COMMENT}|/\\|\\/")
    plain = kept.sub(lambda match: match[0].translate(_HIDE), text)
    if not _IS_LATEX.search(plain):
        return text, False
    if re.search(r"\\begin\{(?:align|eqnarray|split|array)", plain):
        plain = _replaced(r"(?<!\\)&", lambda _: "", plain)
    plain = _replaced(_LAYOUT, lambda _: "", plain)
    stems = {re.split(r"[_\d]", label)[0] for label in labels}
    plain = _replaced(r"\\([A-Za-z]+)", lambda command: _command(command, stems), plain)
    plain = _replaced(r"(?<!\w)(?:\w|\\[_&%])++", lambda word: word[0].replace("\\", ""), plain)
    plain = plain.replace("\\{", " (").replace("\\}", ") ")
    for _ in range(_MOST_NESTED_STYLES):
        plain = _replaced(_STYLED, _unstyled, _subscripted(plain, labels))
    plain = re.sub(r"[_^](?=\{| *[≤≥<>])", " ", plain)
    # A tilde is a space in LaTeX. A pair of them round a binary operator is surely that.
    spacers = re.sub(r"~ *+(?:[∧∨→↔&|UWRM]|until) *+~", "", plain)
    is_unsure = not re.search("[¬!]", plain) and re.search(r"~ *+[\w(\"'□◇○]", spacers) is not None
    return plain.replace("~", " ").translate(_SHOW), is_unsure


def swallowed_command(text: str) -> str | None:
    r"""Return a LaTeX command, such as \neg, whose start Python or TOML has read as an escape. Else None."""
    for name in (*_COMMANDS, "text", "textbf", "textit", "texttt"):
        escape = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True)).get(name[0])
        if escape and re.search(rf"{escape}{name[1:]}(?![A-Za-z])", text):
            return "\\" + name
    return None


def _replaced(pattern: str | re.Pattern[str], by: Callable[[re.Match[str]], str], text: str) -> str:
    """Substitute like `re.sub`, but pad each replacement on the left to the length of its match."""
    return re.sub(pattern, lambda match: by(match).rjust(len(match[0])), text)


def _set_apart(word: str, match: re.Match[str]) -> str:
    """Return `word` with a space after it, unless a subscript follows or the match has no room for one."""
    has_room = len(word) + 2 <= len(match[0])
    return word + " " if has_room and not match.string.startswith("_", match.end()) else word


def _command(match: re.Match[str], label_stems: Collection[str]) -> str:
    """Return the plain text for a LaTeX command. An unknown one stays, for the tokeniser to report."""
    name = match[1]
    if name in _COMMANDS:
        return _set_apart(_COMMANDS[name], match)
    if name in label_stems or operator_of(name) or re.fullmatch("[GFX]+|[HOSTYZ]|max|min|Pr", name):
        return name
    letter = name.removeprefix("var").upper().replace("LAMBDA", "LAMDA")
    try:
        return unicodedata.lookup(f"GREEK {'CAPITAL' if name[0].isupper() else 'SMALL'} LETTER {letter}")
    except KeyError:
        return match[0]


def _unstyled(match: re.Match[str]) -> str:
    return _set_apart((match[1] or match[2] or match[3] or "").strip(" "), match)


def _subscripted(text: str, labels: Collection[str]) -> str:
    """Rewrite each subscript as part of a name: `r_{1}` becomes r_1, or r1 if only that is a label."""

    def name(match: re.Match[str]) -> str:
        base, index = match[1], match[2] or match[3]
        is_joined = f"{base}_{index}" not in labels and base + index in labels
        return base + index if is_joined else f"{base}_{index}"

    return _replaced(r"(?<![\w\\])(\w+)_(?:\{ *+(\w++) *+\}|([^\W_]++)(?!\w))", name, text)
