"""Runs Spot in a subprocess that can be stopped, and returns its automata as plain data."""

import functools
import json
import os
import platform
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import FormulaError, LimitError, MissingDependencyError
from rhltl_gym.logic.syntax.advice import on_automaton
from rhltl_gym.logic.syntax.deadlines import eased, has_bounds
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.translators.spot_worker import STARTED

PYTHON_VARIABLE = "RHLTL_SPOT_PYTHON"

_WORKER = Path(__file__).with_name("spot_worker.py")
_REFUSALS = {
    "aborted": "The text has --ABORT--, with which a tool takes back an automaton that it could not finish. "
    "Run that tool again, or delete each aborted automaton, from its HOA: to its --ABORT--.",
    "alternating": "The automaton is alternating: an edge or a start leads to several states at once, as in "
    "1&2. Spot could not turn it into an ordinary one, and can do so only for weak automata. Give the "
    "formula in its place, or have your tool write a nondeterministic automaton.",
}


class NoSpotError(MissingDependencyError):
    """This Python has no Spot, and no other was named."""


def translate(formula: Formula, timeout: float | None) -> dict[str, Any]:
    return _ask("formula", formula, _seconds(timeout), _other_python())


def read_automaton(text: str, timeout: float | None) -> dict[str, Any]:
    if "\0" in text:
        raise FormulaError("The automaton's text has a NUL character. Decode the file before passing it.")
    return _ask("text", text.lstrip("\ufeff"), _seconds(timeout), _other_python())


def determinise(subject: Formula | str, timeout: float | None) -> dict[str, Any]:
    """Return a deterministic parity automaton for a formula or HOA text, with each state's "priorities"."""
    kind = "text" if isinstance(subject, str) else "formula"
    return _ask(kind, subject, _seconds(timeout), _other_python(), parity=True)


def _seconds(timeout: float | None) -> float:
    if timeout is None:
        timeout = limits.from_environment(limits.TIMEOUT_VARIABLE, limits.TRANSLATION_SECONDS)
    # Waiting on a pipe overflows beyond 24 days.
    return min(checks.positive_number("timeout", timeout), 2e6)


def _other_python() -> str | None:
    """Return the path of the Python that RHLTL_SPOT_PYTHON names, or None if the variable is not set.

    The variable may hold a path, a name on PATH, or the folder of an environment.
    """
    named = os.environ.get(PYTHON_VARIABLE, "").strip()
    if not named:
        return None
    path = os.path.expanduser(named)
    # Links stay unresolved: a virtual environment's Python is a link to one that lacks its packages.
    inside = (("bin", "python"), ("Scripts", "python.exe"), ("python.exe",))
    found = next(filter(None, map(shutil.which, (path, *(os.path.join(path, *end) for end in inside)))), None)
    if found is None:
        raise _other_python_fails(named, "is not a program that can be run")
    return os.path.abspath(found)


def _other_python_fails(python: str, fault: str) -> MissingDependencyError:
    return MissingDependencyError(
        f"{PYTHON_VARIABLE} names {python}, which {fault}. Name a Python, 3.9 or newer, in which "
        "`import spot` works, such as that of a conda environment after: conda install -c conda-forge spot\n"
        f"Without {PYTHON_VARIABLE}, Spot is looked for in this Python."
    )


def _spot_missing(reason: str) -> MissingDependencyError:
    library, version = platform.libc_ver()
    has_wheel = (
        (sys.platform, platform.machine(), library) == ("linux", "x86_64", "glibc")
        and tuple(map(int, version.split(".")[:2])) >= (2, 34)
        and sys.version_info < (3, 14)
    )
    fix = "pip install --force-reinstall spottl" if has_wheel else "conda install -c conda-forge spot"
    if sys.platform == "win32":
        fix = "pip install spottl (inside WSL)"
    return NoSpotError(
        f"This needs Spot ({reason}). On this platform, get it with: {fix}\n"
        f"If another Python has Spot, set the environment variable {PYTHON_VARIABLE} to its path.\n"
        "PyPI's package `spot` is unrelated: if you have it, first run: pip uninstall spot"
    )


def _how_to_simplify(subject: Formula | str) -> str:
    if isinstance(subject, str):
        return "Give a smaller automaton, or a state-based Büchi one, which needs no conversion"
    if has_bounds(subject):
        return (
            "Shorten the formula's bounds, which multiply the automaton's states, or leave them out and "
            "give the shield max_gap (mean_gap with random moves)"
        )
    return "Simplify the formula: each clause like G(r -> F g) can double the automaton"


def _run_worker(request: dict[str, Any], python: str | None, simplify: str) -> dict[str, Any]:
    # With -E, the other Python ignores this one's PYTHONPATH and PYTHONHOME.
    command = [python, "-E"] if python else [sys.executable, "-P"]
    try:
        # run() kills the worker on a timeout and on Ctrl-C.
        worker = subprocess.run(
            [*command, str(_WORKER)],
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=request["seconds"],
        )
    except subprocess.TimeoutExpired:
        raise LimitError(
            f"Spot did not finish within the time limit of {request['seconds']:g} seconds. {simplify}. Or "
            f"allow more seconds with timeout= or the environment variable {limits.TIMEOUT_VARIABLE}."
        ) from None
    except OSError as error:
        if python is None:
            raise
        raise _other_python_fails(python, f"could not be started ({error.strerror})") from None
    last_words = worker.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if python and STARTED.encode() not in worker.stdout.splitlines():
        raise _other_python_fails(python, f"could not run Spot's worker ({last_words or 'no answer'})")
    if worker.returncode != 0:
        raise LimitError(f"Spot stopped with code {worker.returncode} ({last_words}). {simplify}.")
    reply = json.loads(worker.stdout.splitlines()[-1])
    if not reply.pop("is_capped") and "missing" not in reply:
        warnings.warn(
            "Spot's memory can't be capped on this platform, so only the time limit stops a formula that is "
            f"too large. If memory is short, lower {limits.TIMEOUT_VARIABLE}.",
            RuntimeWarning,
            stacklevel=1,
        )
    return reply


@functools.lru_cache(maxsize=256)
def _ask(
    kind: str, subject: Formula | str, seconds: float, python: str | None, parity: bool = False
) -> dict[str, Any]:
    """Have the worker translate a formula or read a text, and return the automaton or raise its error."""
    if not python and "spot" in sys.modules and not hasattr(sys.modules["spot"], "translate"):
        raise _spot_missing("the module called spot is something else")
    given, options = eased(subject) if isinstance(subject, Formula) else (subject, "")
    request = {
        kind: given,
        "options": options,
        "parity": parity,
        "path": None if python else [os.fspath(folder) for folder in sys.path],
        "seconds": seconds,
        "max_states": limits.MAX_AUTOMATON_STATES,
        "max_bytes": int(limits.MAX_BYTES * max(limits.from_environment(limits.FACTOR_VARIABLE, 1.0), 1.0)),
    }
    simplify = _how_to_simplify(subject)
    reply = _run_worker(request, python, simplify)
    if "missing" in reply:
        reason = reply["missing"]
        raise _other_python_fails(python, f"has no Spot ({reason})") if python else _spot_missing(reason)
    if "refused" in reply:
        raise FormulaError(_REFUSALS[reply["refused"]])
    if "invalid" in reply:
        complaint = reply["invalid"][:2000]
        if isinstance(subject, Formula):
            raise FormulaError(f"Spot can't read this formula:\n{complaint}")
        cause = on_automaton(subject, complaint)
        raise FormulaError(f"Spot can't read this as one HOA automaton or never claim:\n{complaint}{cause}")
    if "too_large" in reply:
        raise LimitError(
            f"The automaton would need {reply['too_large']:,} states, and the limit is "
            f"{limits.MAX_AUTOMATON_STATES:,}. {simplify}."
        )
    return reply["automaton"]
