"""The builtin translator beside Spot, and how it grows with a bound."""

import contextlib
import time
import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.patterns import PATTERNS
from benchmarks.rows import Row, seconds_each
from benchmarks.scaling import in_new_process
from machine import forget_peak_memory, megabytes
from rhltl_gym import Automaton, FormulaError, LimitError, Shield, Task, TransitionSystem
from rhltl_gym.logic.translators import spot_process as translation
from rhltl_gym.logic.translators.builtin import translator as builtin

_LONG_BOUNDS = ("GF(a & F[0:{}] b)", "G(a -> F[0:{}] b)", "F(a & F[0:{}] b)")
_TOO_LARGE = (
    "G(a -> X[30] b)",
    "GF(a & X[10000] b)",
    "F[0:1000](a & F[0:1000] b)",
    "G(a -> F[0:10000] b) & G(c -> F[0:10000] d)",
    " & ".join(f"F p{number}" for number in range(30)),
)


def _states(formulas: list[str], translator: str) -> int:
    builtin.translate.cache_clear()
    translation._ask.cache_clear()
    with warnings.catch_warnings(action="ignore"):
        return sum(Automaton.from_formula(formula, translator=translator).num_states for formula in formulas)


def patterns() -> Iterator[Row]:
    formulas = []
    for text in PATTERNS.values():
        with contextlib.suppress(FormulaError):
            _states([text], "builtin")
            formulas.append(text)
    what = f"{len(formulas)} specification patterns, the builtin translator against Spot"
    states = [_states(formulas, name) for name in ("builtin", "spot")]
    yield Row(f"{what}: states", f"{states[0]} against {states[1]}", states[0] / states[1], "x", at_most=1.2)
    ours, spots = seconds_each(
        lambda: bool(_states(formulas, "builtin")), lambda: bool(_states(formulas, "spot")), rounds=1
    )
    yield Row(
        f"{what} and its worker's start: time",
        f"{ours:.2g} against {spots:.2g} s",
        ours / spots,
        "x",
        at_most=1,
    )


def _build(shape: str, bound: int, slip: float) -> tuple[int, float]:
    """The automaton's states, and the seconds from the text to a shield."""
    system = TransitionSystem.from_ascii("@..A.\n.#...\n..#.B\n.....", {"A": "a", "B": "b"}, slip=slip)
    for steps in (10, bound):  # the first loads the kernels
        began = time.process_time()
        task = Task(system, shape.format(steps), translator="builtin")
        Shield(task, round_risk=0.1 if slip else None)
    return task.automaton.num_states, time.process_time() - began


def long_bounds() -> Iterator[Row]:
    for shape in _LONG_BOUNDS:
        for slip in (0.0, 0.1):
            runs = [
                [in_new_process(_build, shape, bound, slip) for bound in (10_000, 1000)] for _ in range(3)
            ]
            (many, slow), (few, fast) = np.median(runs, axis=0)
            what = f"a shield for `{shape.format('n')}` at slip {slip:g}, n = 10,000 against 1,000"
            measured = f"{slow:.2g} against {fast:.2g} s, {many:,.0f} against {few:,.0f} states"
            yield Row(what, measured, slow / fast, "x", at_most=15)


def _refusal(text: str) -> tuple[float, float]:
    """Seconds and added megabytes."""
    forget_peak_memory()
    before, began = megabytes(), time.process_time()
    with contextlib.suppress(LimitError):
        raise RuntimeError(f"{text} gave {Automaton.from_formula(text, translator='builtin')}")
    return time.process_time() - began, megabytes("VmHWM") - before


def refusals() -> Iterator[Row]:
    seconds, memory = np.max([in_new_process(_refusal, text) for text in _TOO_LARGE], axis=0)
    what = f"the builtin translator's slowest refusal of {len(_TOO_LARGE)} formulas that are too large"
    yield Row(what, f"in at most {memory:.0f} MB", seconds, " s", at_most=2)
