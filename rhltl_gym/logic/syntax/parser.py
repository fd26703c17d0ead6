"""Reads a formula, in whichever notation it is written."""

import contextlib
import json
import reprlib
from collections.abc import Collection
from typing import Any, NamedTuple

from rhltl_gym.base.errors import FormulaError, LimitError
from rhltl_gym.base.limits import MAX_FORMULA_LENGTH
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import normalised
from rhltl_gym.logic.syntax import advice, assumptions, doubts
from rhltl_gym.logic.syntax.formula import BINARY, Formula
from rhltl_gym.logic.syntax.infix import InfixReader
from rhltl_gym.logic.syntax.latex import swallowed_command
from rhltl_gym.logic.syntax.prefix import PrefixReader, TupleReader
from rhltl_gym.logic.syntax.readers import Reader
from rhltl_gym.logic.syntax.tokens import Tokeniser


class _Reading(NamedTuple):
    formula: Formula
    warnings: list[tuple[str, str]]


def parse_formula(text: str, labels: Collection[str] | None = None) -> Formula:
    """Parse `text` into a syntax tree. Whole formulas on separate lines are joined by &.

    If `labels` is given, every name must be one of them. Text that is legal, but probably not what was meant,
    gives a `TaskWarning`.

    >>> str(parse_formula("[]<>a and never Fire", ["a", "Fire"]))
    '(G(F a)) & (G(!"Fire"))'
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise LimitError(
            f"The formula's length is {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Shorten it, or give an automaton instead."
        )
    plain = normalised(text).replace("\r\n", "\n").replace("\r", "\n")
    assumptions.refuse_sections(plain, labels or ())
    try:
        reading = _best_reading(plain, labels)
    except FormulaError as error:
        if command := swallowed_command(text):
            raise FormulaError(
                f"The formula has lost the backslash of {command}, which was read as an escape. Put LaTeX in "
                "a raw string in Python, r\"...\", and in 'single quotes' in a task file."
            ) from error
        assumptions.refuse_keywords(plain, labels or ())
        raise advice.on_prime(plain, labels) or error from None
    for kind, message in (*reading.warnings, *assumptions.doubts_about(plain, reading.formula)):
        warn(kind, message)
    return reading.formula


def text_of_tuple(nested: Any) -> str:
    """Turn a nested tuple, such as `("until", ("not", "pit"), "key")`, into text for `parse_formula`."""
    if isinstance(nested, tuple | list) and len(nested) > 1 and isinstance(nested[0], str):
        with contextlib.suppress(TypeError, ValueError, RecursionError):
            return json.dumps(nested, ensure_ascii=False)
    raise FormulaError(
        f"Expected a formula as a string or a nested tuple of strings, or an Automaton, "
        f"not {reprlib.repr(nested)}."
    )


def _best_reading(text: str, labels: Collection[str] | None) -> _Reading:
    """Parse `text` with its symbols as operators or, only if that fails, as parts of labels."""
    try:
        reading = _read(Tokeniser(text, labels, freely=False))
    except FormulaError:
        reading = None
    free = Tokeniser(text, labels, freely=True)
    if reading is None:
        return _read(free)
    if free.phrases:
        with contextlib.suppress(FormulaError, LimitError):
            if split := _read(free).formula.names - reading.formula.names:
                reading.warnings.insert(0, doubts.split_label(min(split), reading.formula))
    return reading


def _read(tokeniser: Tokeniser) -> _Reading:
    """Parse the tokens as a nested tuple if they look like one, and otherwise as infix or else as prefix."""
    tokens = tokeniser.tokens()
    if len(tokens) == 1:
        raise FormulaError("The formula is empty. Write one such as: GF base & G !unsafe")
    kinds = (TupleReader,) if TupleReader.fits(tokens) else (InfixReader, PrefixReader)
    failures: list[tuple[Reader, FormulaError]] = []
    for kind in kinds:
        reader = kind(tokeniser.given, list(tokens), tokeniser.labels)
        try:
            formula = reader.all_lines()
        except FormulaError as error:
            failures.append((reader, error))
            continue
        warnings = list(doubts.about(formula, tokens, reader.nestings, reader.foreign_parts))
        if tokeniser.dropped_tilde:
            warnings.insert(0, doubts.dropped_tilde(formula))
        return _Reading(formula, warnings)
    (first, first_error), (last, last_error) = failures[0], failures[-1]
    meant_as_prefix = first.token.operator in BINARY and last.position > first.position
    raise last_error if meant_as_prefix else first_error
