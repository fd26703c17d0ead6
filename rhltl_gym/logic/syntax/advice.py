"""Advice for error messages, mostly for notation from other logics and tools.

tests/model/test_advice.py tries each fix that is advised.
"""

import re
from collections.abc import Collection

from rhltl_gym.base.checks import suggestion
from rhltl_gym.base.errors import FormulaError, UnknownLabelError
from rhltl_gym.logic.syntax.formula import BINARY, NAME, WORDS, Formula
from rhltl_gym.logic.syntax.spellings import COMMENT, QUOTED, operator_of


def _past(meaning: str, example: str, instead: str) -> str:
    return (
        f"is the past operator '{meaning}', and formulas here look only ahead. For {example} write {instead}"
    )


_ONCE = _past("once", "G(a -> O b)", "!a W b")
_HISTORICALLY = _past("historically", "G(a -> H b)", "G(F a -> b)")
_YESTERDAY = _past("yesterday", "G(a -> Y b)", "!a & G(X a -> b)")
_SINCE = _past("since", "G(a -> (b S c))", "(!a W c) & G(!b -> (!a W c))")
_FINITE = "finite-trace logic (LTLf), and a run here has no last step"
_WEAK_NEXT = f"is the weak next of {_FINITE}. Write X, which then means the same."
_NEXT = "is not known here. Write X for next."
_LAST = (
    f"marks the end of a trace in {_FINITE}. For F(a & last) write F a, and give the env max_visits=1 to end "
    "the episode there."
)
_BRANCHING = (
    "belongs to CTL, which speaks of branching paths. The shield keeps the one path that is taken to an LTL "
    "formula: leave out each A and E, as in G F a for AG AF a. What an E only allows must then happen."
)
_DECLARATION = (
    "begins a declaration of another tool. Give only the property, with numbers for its constants and the "
    "task's labels for its conditions."
)
_PSL = "belongs to PSL, which is not read."
_SEVERAL = "combines results in PRISM. Give one property, such as Pmax=? [ (F a) & (G !b) ]"
_EPSILON = (
    "Such an ε-edge reads no labels, and every edge here must. Give its source a copy of each edge that "
    "leaves its target, and delete it. Or give the formula in place of the automaton."
)


def _table(meanings: dict[str, str]) -> dict[str, str]:
    """Map each word in the space-separated keys of `meanings` to that key's advice."""
    return {word: advice for words, advice in meanings.items() for word in words.split()}


_BEFORE_AN_OPERAND = _table(
    {
        "o oo x nxt ο Ο 〇": _NEXT,
        "g f gf fg": "is not an operator. Write G for always and F for eventually, in capitals.",
        "O": f"may be meant as next: write X. Or it {_ONCE}",
        "P once": _ONCE,
        "H historically": _HISTORICALLY,
        "Y yesterday previous previously prev": _YESTERDAY,
        "Z": _past("weak yesterday", "G(a -> Z b)", "G(X a -> b)"),
        "WX Xw N wnext weaknext weak_next": _WEAK_NEXT,
        "A E AG AF AX EG EF EX AGF AGEF AGAF": _BRANCHING,
        "SPEC CTLSPEC": "begins a CTL property, and the shield takes LTL. Write LTLSPEC, with no A or E.",
        "MODULE VAR DEFINE ASSIGN const label formula mdp dtmc proctype bool byte int": _DECLARATION,
        "FAIRNESS JUSTICE": "asks that a condition hold again and again. For that write G F a",
        "multi filter": _SEVERAL,
    }
)
_BETWEEN_OPERANDS = _table(
    {
        "S since": _SINCE,
        "T triggered trigger": _past("triggered", "G(a -> (b T c))", "G(!c -> (!a W (b & c)))"),
        "v": "is not an operator. Write | for or, or R for release.",
        "u": "is not an operator. Write U for until.",
        "w unless": "is not an operator. Write W for weak until.",
        "r": "is not an operator. Write R for release.",
        "leadsto leads_to": "is not an operator. For a leadsto b write G(a -> F b)",
    }
)
_SYMBOLS = _table(
    {
        "⧫ ◆": _ONCE,
        "■ ◼ ⊟": _HISTORICALLY,
        "⊖": _YESTERDAY,
        "● •": f"is weak next in {_FINITE}: write X. Or it {_YESTERDAY}",
        "~> ⇝ ↝ ⤳": "is leads-to. For a ~> b write G(a -> F b)",
        "° ⊙ ⚬ ⭕ \u20dd": _NEXT,
        "|-> []->": f"{_PSL} For {{a;b}} |-> c write (a & X b) -> X c",
        "|=> []=>": f"{_PSL} For {{a;b}} |=> c write (a & X b) -> X X c",
        "<>->": f"{_PSL} For {{a;b}} <>-> c write a & X b & X c",
        "<>=>": f"{_PSL} For {{a;b}} <>=> c write a & X b & X X c",
    }
)
FOREIGN_SYMBOL = re.compile("|".join(map(re.escape, _SYMBOLS)))
_AUTOMATON = re.compile(r"HOA:|never\s*\{[^}]*:")
# Quotes and comments are matched too, so that a search passes over them.
_PRIMED = re.compile(
    r"""(?P<operand>\w++(?:[-.]\w++)*+|"[^"\n]*+"|\))"""
    r"(?P<primes>(?:['’′⁺]|\^\{?(?:\\prime|\+)\}?)++(?!\w))?"
    rf"|{QUOTED.pattern}|{COMMENT}"
)
_LABELS_COMPARED = re.compile(r"""(\w++)"? *+(?:[=!]?=|≠) *+(?:next *+\( *+|X +)?"?(\w+)""")


def error_at(text: str, position: int, problem: str | UnknownLabelError) -> FormulaError:
    """Return an error that states `problem` and shows the formula's line, with a caret under `position`."""
    line_start = text.rfind("\n", 0, position) + 1
    line = text[line_start:].partition("\n")[0].replace("\t", " ")
    column = position - line_start
    cut = max(column - 60, 0)
    place = f"column {column + 1}"
    if "\n" in text.strip():
        place = f"line {text.count(chr(10), 0, position) + 1}, {place}"
    place = f"At {place} of the formula: "
    excerpt = f"\n    {line[cut : column + 40]}\n    {' ' * (column - cut)}^"
    if isinstance(problem, UnknownLabelError):
        return problem.reworded(place=place, excerpt=excerpt)
    return FormulaError(place + problem + excerpt)


def nearest_operator(word: str, is_between_operands: bool) -> str:
    """Return " Did you mean ...?" for a misspelt operator word that would fit here, or "" if none is near."""
    fitting = [name for name, operator in WORDS.items() if (operator in BINARY) == is_between_operands]
    return suggestion(word, fitting)


def unknown_name(name: str, labels: Collection[str], is_applied: bool = False) -> UnknownLabelError:
    """Return the error for a name that is not a label, with a guess at what was meant.

    `is_applied` says that an operand follows the name, in which case declaring it as a label would not help.
    """
    # The name may have operators run into it, as in GFbsae.
    bare = name.lstrip("GFX")
    hint = suggestion(name, labels) or suggestion(bare, labels)
    listed = ", ".join(sorted(labels)[:20]) + (", ..." if len(labels) > 20 else "")
    known = f" The labels are: {listed}." if labels else " The system has no labels."
    error = UnknownLabelError(name=name, problem=f"{name!r} is not a label.{hint}")
    if bare.lower() in ("last", "end"):
        return error.reworded(known=known, note=f" The word {_LAST}")
    if re.fullmatch(r"(?:ε|eps|epsilon)_?\d*", name):
        return error.reworded(note=f" It seems to mark a jump in an automaton. {_EPSILON}")
    for operator in ("WX", "o", "O", "H", "Y", "AG", "AF", "EF", "EG"):
        if bare.startswith(operator) and bare.removeprefix(operator) in labels:
            return error.reworded(note=f" As an operator, {operator} {_BEFORE_AN_OPERAND[operator]}")
    if is_applied and (counted := re.fullmatch(r"([GFX]+)_?(\d+)", name)):
        bounded = f"{counted[1]}[{'' if counted[1][-1] == 'X' else '0:'}{counted[2]}]"
        return error.reworded(problem=f"{name!r} is not a label or an operator. For {name} write {bounded}")
    if is_applied:
        hint = nearest_operator(name, is_between_operands=False) or hint
        problem = f"{name!r} is not a label, nor one of the operators ! X F G.{hint}"
        return error.reworded(problem=problem, known=known)
    return error.reworded(known=known, declare=" A label that no state has must still be declared.")


def on_prime(text: str, labels: Collection[str] | None) -> FormulaError | None:
    """Return an error if a text that did not parse marks the next step with a prime, as in a'. Else None.

    The whole text is searched, because the tokeniser may have taken the prime for a quote.
    """
    for match in _PRIMED.finditer(text):
        if not match["primes"] or any(match[0].replace("’", "'") in label for label in labels or ()):
            continue
        word = match["operand"].strip('"')
        name = word if labels is not None and word in labels else word.lstrip("GFX")
        if word == ")":
            written = operand = "(...)"
        elif name in labels if labels is not None else name and not operator_of(word):
            written, operand = name, str(Formula(NAME, name=name))
        else:
            continue
        nexts = "X " * len(re.findall("['’′⁺^]", match["primes"]))
        problem = (
            "a mark after an operand is not read, and the next step is X before it. "
            f"For {written}{match['primes']} write ({nexts}{operand})"
        )
        return error_at(text, match.start("primes"), problem)
    return None


def on_operator(word: str, is_between_operands: bool) -> str | None:
    """Return advice if `word`, which stands where an operator would, is a known mistake. Else None."""
    table = _BETWEEN_OPERANDS if is_between_operands else _BEFORE_AN_OPERAND
    found = (table.get(form) for form in (word, word.lstrip("GFX"), word.lower() if len(word) > 3 else ""))
    return next((f"{word} {advice}" for advice in found if advice), None)


def on_character(text: str, position: int, known: Collection[str] | None) -> str | UnknownLabelError:
    """Return the problem to report when no token begins at `position`. `known` holds the labels, if given."""
    character, labels = text[position], known or ()
    if symbol := FOREIGN_SYMBOL.match(text, position):
        return f"{symbol[0]} {_SYMBOLS[symbol[0]]}"
    if _AUTOMATON.search(text):
        return (
            "this is an automaton. Read it with Automaton.from_hoa, or name its file as a task's automaton."
        )
    if command := re.match(r"\\[A-Za-z]+", text[position:]):
        return (
            f"the LaTeX command {command[0]} is not known. Write its operator, such as G or &, or its label."
        )
    first_word = re.match(r"\W*(\w*)", text)
    if first_word and len(first_word[1]) > 3 and (advice := on_operator(first_word[1], False)):
        return advice
    if arrow := re.match(r"(<)? *+[-−–—=]++ *+>", text[position:]):
        return f"{arrow[0]} is not an operator. Write {arrow[1] or ''}-> with a plain hyphen and no space."
    if re.match(r"<-(?![\d.])|[←⇐]", text[position:]):
        return "an implication goes from left to right. For a <- b write b -> a"
    if character == "?" and ":" in text[position:]:
        return "a choice by ? and : is not read. For a ? b : c write ((a & b) | (!a & c))"
    for pair in _LABELS_COMPARED.finditer(text):
        if pair.start() < position < pair.end() and pair[1] in labels and pair[2] in labels:
            is_equal = "!" not in pair[0] and "≠" not in pair[0]
            sign, operator = ("=", "<->") if is_equal else ("!=", "xor")
            return f"labels are compared by an operator. For a {sign} b write (a {operator} b)"
    if character in "=<>≤≥≠":
        return (
            "a formula can't compare values. Put a label on the states where the comparison holds, and use "
            "that. A bound on steps is a whole number, as in F<=8 a."
        )
    before = re.split(r"[\s()!&|]", text[:position])[-1]
    word = before + re.split(r"[\s()!&|]", text[position:])[0]
    if character == "." and word.partition(".")[2] in labels:
        bare = Formula(NAME, name=word.partition(".")[2])
        return UnknownLabelError(name=word, problem=f"{word!r} is not a label. For {word} write {bare}")
    if before and suggestion(word, labels):
        return unknown_name(word, labels)
    if character in "\"'“„‘":
        hint = ' A name with a quote in it goes in "double quotes".' if before else ""
        return f"this quote is never closed.{hint}"
    if character in "-−" and not before:
        return f"{character!r} is not part of LTL. Write ! for not, and -> for implication."
    problem = f"{character!r} is not part of LTL. Take it out, or write one of ! & | -> <-> X F G U for it."
    if known is None or any(character in label for label in labels):
        problem += " Put an unusual name in quotes."
    return problem


def on_automaton(text: str, complaint: str) -> str:
    """Return a line that explains Spot's `complaint` about an automaton's text, or "" if none is known."""
    is_bare = re.search(
        "missing label for this edge|previous edge has no label|not enough transitions", complaint
    )
    if is_bare or re.search(r"\[\s*(?:ε|eps|epsilon)?\s*\] *\d", text):
        return (
            f"\nAn edge has no guard, as the epsilon moves of a limit-deterministic automaton do. {_EPSILON}"
        )
    if text.strip() and not re.search("HOA:|never", text):
        return "\nAn automaton's text begins with HOA: or never. This may be a formula, or a file's name."
    return ""
