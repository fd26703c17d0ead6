"""Detects specifications made of assumptions and guarantees, which must not be read as one conjunction.

They are not read as an implication either: the agent could then meet the task by breaking an assumption.
"""

import re
from collections.abc import Collection, Iterator

from rhltl_gym.logic.syntax.advice import error_at
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.syntax.grammars import HEADINGS, NUSMV
from rhltl_gym.logic.syntax.spellings import COMMENT, QUOTED

_ADVICE = (
    "If the map or the env keeps the assumptions, give the guarantees alone. Otherwise write one formula, "
    "(assumptions) -> (guarantees), which the agent may also meet by breaking an assumption."
)
_REFUSAL = (
    "this is a specification with assumptions and guarantees, as for GR(1) synthesis, and it doesn't ask "
    f"that both hold. {_ADVICE} Leave out the headings, and write X for next."
)
_BRACKETED_SECTION = re.compile(r"^[ \t]*+\[((?:ENV|SYS)_[A-Z]++)\][ \t]*+$", re.MULTILINE)  # slugs, Anzu
_KEYWORD = re.compile(  # gr1c, TLSF, Spectra, Acacia
    r"(?:^|[;{}])[ \t]*+((?:env|sys)_?(?:init|trans|goals?|safety|prog|liveness)?(?= *+[:=])"
    r"|(?:assumptions?|assume|asm|guarantees?|gar)\b)",
    re.MULTILINE | re.IGNORECASE,
)
_REMARK = re.compile(rf"(?P<comment>{COMMENT}|--(?!>)[^\n]*|(?<!\\)%[^\n]*)|{QUOTED.pattern}")
_ASSUMED = re.compile(r"assum(?:e|ptions?)|env(?:ironment)?(?:init|trans|goals?)?")
_IN_TITLES = re.compile(
    r"the|o[fn]|init(?:ial)?|trans(?:itions?)?|goals?|safety|liveness|fairness|justice|spec|ltl(?:spec)?|name"
)
_NAMED_PART = re.compile(r"(?:[φϕψΦΨ𝜑𝜙𝜓]|phi|psi)[_^{]*+(?:\\\w++\{)?(?:e|env)\}*+ *+(?::=|=|≔|≜)")


def refuse_sections(text: str, labels: Collection[str]) -> None:
    """Raise `FormulaError` for the assume-guarantee formats that would otherwise parse.

    These are the sections of slugs, and the pair of LTLSPECs of LTLMoP.
    """
    code = _code(text)
    _refuse_first(_BRACKETED_SECTION, text, labels)
    if sum(len(heading.findall(code)) for heading in HEADINGS.values()) < 2:
        return
    for remark in _remarks(text):
        if _is_title(remark[0]):
            raise error_at(text, remark.start(), _REFUSAL)
    # A JTLV file may have no comment to go by. Its first LTLSPEC is about the module e, the environment, and
    # its second about the module s, the system.
    of_env = re.search(r"\be\.\w", code)
    if of_env and re.search(r"\bs\.\w", code) and len(HEADINGS[NUSMV.name].findall(code)) == 2:
        raise error_at(text, of_env.start(), _REFUSAL)


def refuse_keywords(text: str, labels: Collection[str]) -> None:
    """Raise `FormulaError` if a text that did not parse has a keyword such as `assume` or `env_init`."""
    _refuse_first(_KEYWORD, text, labels)


def doubts_about(text: str, formula: Formula) -> Iterator[tuple[str, str]]:
    """Yield a warning's kind and message if the text speaks of assumptions and was read as a conjunction.

    In the plain notation all lines must hold, whatever a comment calls them.
    """
    if formula.operator != "&":
        return
    remarks = [remark[0] for remark in _remarks(text)]
    said = " ".join(remarks).lower()
    names_both = "assum" in said and "guarantee" in said
    if names_both or "assumption" in said or any(map(_is_title, remarks)) or _NAMED_PART.search(text):
        problem = f"The text speaks of assumptions, and all its parts were read as demands: {formula}."
        yield "assumption-as-demand", f"{problem} {_ADVICE}"


def _code(text: str) -> str:
    """Return `text` with its comments replaced by spaces."""
    return _REMARK.sub(lambda match: " " * len(match[0]) if match["comment"] else match[0], text)


def _refuse_first(heading: re.Pattern[str], text: str, labels: Collection[str]) -> None:
    for match in heading.finditer(_code(text)):
        if match[1] not in labels:
            raise error_at(text, match.start(1), _REFUSAL)


def _remarks(text: str) -> Iterator[re.Match[str]]:
    """Yield the comments in `text`, and then the tools' headings, which may name their formulas."""
    yield from (match for match in _REMARK.finditer(text) if match["comment"])
    for heading in HEADINGS.values():
        yield from heading.finditer(text)


def _is_title(remark: str) -> bool:
    """Return whether a comment or heading is only a title for the assumptions, such as "env goals"."""
    words = re.findall("[a-z]+", re.sub(r'^("[^"]*").*', r"\1", remark).lower())
    meant = [word for word in words if not _IN_TITLES.fullmatch(word)]
    return bool(meant) and all(map(_ASSUMED.fullmatch, meant))
