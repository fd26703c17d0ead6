"""Judges the builtin translator: its automata by Spot, and the least risks through them by Storm.

It needs the extra `test`, and takes a few minutes.
"""

import argparse
import collections
import contextlib
import itertools
import random
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from benchmarks.patterns import PATTERNS  # noqa: E402
from fragment_formulas import (  # noqa: E402 (the tests' own judges)
    LETTERS,
    chooses_at_most_once,
    for_storm,
    least_risk,
    parsed,
    random_formula,
    spot_agrees,
)
from rhltl_gym import Automaton, FormulaError, LimitError  # noqa: E402
from rhltl_gym.logic.syntax.formula import Formula  # noqa: E402
from small_mdps import random_system, storms_probability  # noqa: E402


def verdict_on_language(formula: Formula, letters: list[frozenset[str]] | None = None) -> str:
    try:
        automaton = Automaton.from_formula(formula, translator="builtin", letters=letters)
    except LimitError:
        return "refused as too large"
    except FormulaError:
        return "outside the fragment"
    if not spot_agrees(automaton, letters):
        return f"WRONG language: {formula}, on {letters}"
    if not chooses_at_most_once(automaton):
        return f"WRONG choices: {formula}"
    return "equivalent, " + ("with one jump" if automaton.good_for_mdps else "and deterministic")


def verdict_on_risk(seed: int) -> str:
    """Most formulas are certain or hopeless on a model, so each model takes the first that is neither."""
    system = random_system(seed)
    for attempt in itertools.count():
        formula = random_formula(1000 * seed + attempt, is_timed=seed % 3 == 0)
        risk = least_risk(system, formula)
        if (is_open := 1e-9 < risk < 1 - 1e-9) or attempt >= 30:
            # Storm 2.0 can't read back some of the automata that it makes.
            with contextlib.suppress(RuntimeError) if attempt < 60 else contextlib.nullcontext():
                chance = storms_probability(system, for_storm(formula))
                break
    if abs(1 - risk - chance) > 1e-7:
        return f"WRONG risk: {formula}, on model {seed}"
    return "the same least risk, " + ("between 0 and 1" if is_open else "0 or 1")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formulas", type=int, default=5000)
    parser.add_argument("--models", type=int, default=300)
    arguments = parser.parse_args()
    seeds = range(arguments.formulas)
    groups = {
        "patterns": (verdict_on_language(parsed(text)) for text in PATTERNS.values()),
        "random formulas": (verdict_on_language(random_formula(seed)) for seed in seeds),
        "random formulas, on some sets of labels": (
            verdict_on_language(random_formula(seed), random.Random(seed).sample(LETTERS, 2 + seed % 4))
            for seed in seeds[::5]
        ),
        "random models": map(verdict_on_risk, range(arguments.models)),
    }
    is_wrong = False
    for name, verdicts in groups.items():
        counts = collections.Counter(verdicts)
        print(name, *(f"{count:>8,} {kind}" for kind, count in sorted(counts.items())), sep="\n", flush=True)
        is_wrong |= any(kind.startswith("WRONG") for kind in counts)
    return is_wrong


if __name__ == "__main__":
    sys.exit(main())
