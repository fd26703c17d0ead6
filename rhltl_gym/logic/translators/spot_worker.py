"""The only module that imports Spot. It runs as a process of its own: JSON in, JSON out.

A translation can run for hours in C++ that no signal interrupts, and only a process can be stopped.
It imports nothing else from this package, so it starts quickly, and in any Python from 3.9 that has Spot.
"""

from __future__ import annotations

import contextlib
import faulthandler
import json
import os
import re
import sys
from typing import Any

# The worker prints this first, so that its parent can tell a Python that can't run this file from a Spot that
# crashes.
STARTED = "rhltl-gym worker"
_GRACE_SECONDS = 5


class _Refusal(Exception):
    """An automaton is refused. The exception's text is a key of `_REFUSALS` in spot_process.py."""


def _formula(spot: Any, tree: list[Any]) -> Any:
    operator, subtrees, name, steps = tree
    make = spot.formula
    operands = [_formula(spot, subtree) for subtree in subtrees]
    if operator == "name":
        return make.ap(name)
    if steps:
        return make.nested_unop_range(
            spot.op_X, spot.op_And if operator == "G" else spot.op_Or, *steps, *operands
        )
    if operator in ("&", "|"):
        return (make.And if operator == "&" else make.Or)(operands)
    methods = {"true": "tt", "false": "ff", "!": "Not", "->": "Implies", "<->": "Equiv", "xor": "Xor"}
    return getattr(make, methods.get(operator, operator))(*operands)


def _translate(spot: Any, request: dict[str, Any], *wanted: str) -> Any:
    return spot.translate(_formula(spot, request["formula"]), *wanted, xargs=request["options"] or None)


def _parse(spot: Any, text: str) -> Any:
    options = spot.automaton_parser_options()
    options.raise_errors = True
    options.trust_hoa = False
    # This constructor takes the text itself. spot.automaton() would open it as a file or run it in a shell.
    parser = spot.automaton_stream_parser(text, "automaton", options)
    dictionary = spot.make_bdd_dict()
    automata = []
    try:
        while (parsed := parser.parse(dictionary)).aborted or parsed.aut:
            if parsed.aborted:
                raise _Refusal("aborted")
            automata.append(parsed.aut)
    except Exception as error:
        # Spot 2.13 raises SyntaxError, and 2.16 a class of its own, whose name 2.13 uses for something else.
        if type(error).__name__ != "parse_error":
            raise
        raise SyntaxError(str(error)) from None
    if len(automata) != 1:
        raise SyntaxError(f"the text holds {'more than one' if automata else 'no'} automaton")
    return automata[0]


def _is_state_based_buchi(automaton: Any) -> bool:
    return (
        automaton.is_existential()
        and (automaton.acc().is_buchi() or automaton.acc().is_t())
        and all(len({str(edge.acc) for edge in automaton.out(s)}) <= 1 for s in range(automaton.num_states()))
    )


def _converted(spot: Any, automaton: Any, *wanted: str) -> Any:
    if automaton.is_existential():
        return spot.postprocess(automaton, *wanted)
    automaton.purge_dead_states()  # Spot crashes on an alternating automaton with dead states.
    try:
        return spot.postprocess(automaton, *wanted)
    except RuntimeError:
        raise _Refusal("alternating") from None


def _without(header: str, *items: str) -> str:
    """Disable `items` in an HOA header, by renaming them.

    HOA ignores an unknown header item whose name begins with a small letter.
    """
    for item in items:
        header = header.replace(f"{item}:", f"no-{item}:")
    return header


def _starts(spot: Any, text: str, size: int) -> tuple[list[int], int]:
    """Return the start states of an HOA text and the position of its body, or ([], 0) if they are not found.

    Spot merges several starts into one state. So the header is parsed again with a body in which each state
    only loops: the edges of the merged state then lead to the starts.
    """
    loops = "".join(f"State: {state} [t] {state} " for state in range(size))
    for body in re.finditer("--BODY--", text):
        header = _without(text[: body.start()], "States", "properties")
        with contextlib.suppress(SyntaxError):  # This --BODY-- may be in a comment or a name.
            probe = _parse(spot, f"{header}--BODY-- {loops}--END--")
            if not probe.is_existential():  # The start is a conjunction, such as 0&1.
                break
            return sorted(edge.dst for edge in probe.out(probe.get_init_state_number())), body.start()
    return [], 0


def _read(spot: Any, text: str) -> tuple[Any, list[int] | None]:
    """Return the text's state-based Büchi automaton, and its starts if it keeps several, else None."""
    automaton = _parse(spot, text)
    if automaton.is_existential():
        starts, body = _starts(spot, text, automaton.num_states())
        if len(starts) > 1:
            # With one start, Spot leaves every state as it was written.
            unmerged = _parse(spot, f"{_without(text[:body], 'Start')} Start: {starts[0]} {text[body:]}")
            if _is_state_based_buchi(unmerged) and list(unmerged.ap()) == list(automaton.ap()):
                return unmerged, starts
    if _is_state_based_buchi(automaton):
        return automaton, None
    return _converted(spot, automaton, "Buchi", "SBAcc", "deterministic"), None


def _plain(spot: Any, automaton: Any, initial: list[int] | None) -> dict[str, Any]:
    edges, accepting = [], set()
    for edge in automaton.edges():
        if automaton.acc().accepting(edge.acc):
            accepting.add(edge.src)
        guard = spot.bdd_to_formula(edge.cond, automaton.get_dict())  # Spot gives disjunctive normal form.
        for term in guard if guard.kind() == spot.op_Or else [guard]:
            if not term.is_ff():
                literals = list(term) if term.kind() == spot.op_And else [term]
                required = sorted(part.ap_name() for part in literals if part.kind() == spot.op_ap)
                forbidden = sorted(part[0].ap_name() for part in literals if part.kind() == spot.op_Not)
                edges.append([edge.src, edge.dst, required, forbidden])
    return {
        "num_states": automaton.num_states(),
        "initial": initial or [automaton.get_init_state_number()],
        "accepting": sorted(accepting),
        "propositions": [proposition.ap_name() for proposition in automaton.ap()],
        "edges": edges,
    }


def _parity(spot: Any, request: dict[str, Any]) -> Any:
    options = ("parity max even", "colored", "SBAcc", "deterministic")
    if "formula" in request:
        return _translate(spot, request, *options)
    return _converted(spot, _parse(spot, request["text"]), *options)


def _priorities(automaton: Any) -> list[int]:
    """Return each state's priority. A state with no edge gets -1, which is odd and so rejects."""
    return [
        max((edge.acc.max_set() - 1 for edge in automaton.out(state)), default=-1)
        for state in range(automaton.num_states())
    ]


def answer(request: dict[str, Any]) -> dict[str, Any]:
    try:
        import spot

        spot.automaton_stream_parser, spot.translate  # noqa: B018 (PyPI's unrelated spot has neither)
    except Exception as error:
        return {"missing": f"{type(error).__name__}: {error}"}
    try:
        if request["parity"]:
            automaton, initial = _parity(spot, request), None
        elif "formula" in request:
            automaton, initial = _translate(spot, request, "Buchi", "SBAcc", "deterministic"), None
        else:
            automaton, initial = _read(spot, request["text"])
    except _Refusal as refusal:
        return {"refused": str(refusal)}
    except (SyntaxError, RuntimeError, ValueError, TypeError) as error:
        return {"invalid": str(error).strip()}
    if automaton.num_states() > request["max_states"]:
        return {"too_large": automaton.num_states()}
    priorities = {"priorities": _priorities(automaton)} if request["parity"] else {}
    return {"automaton": _plain(spot, automaton, initial) | priorities}


def _cap_memory(size: int) -> bool:
    """Limit this process to `size` bytes of memory, and return whether a limit is now in force.

    Only Linux is tried. macOS has the same call, but is not known to enforce it.
    """
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError, ValueError):
            import resource

            cap, ceiling = resource.getrlimit(resource.RLIMIT_AS)
            if cap == resource.RLIM_INFINITY or cap > size:
                resource.setrlimit(resource.RLIMIT_AS, (min(size, sys.maxsize), ceiling))
            return True
    return False


def main() -> None:
    print("\n" + STARTED, flush=True)
    request = json.load(sys.stdin)
    here = os.path.dirname(os.path.realpath(__file__))
    sys.path[:] = request["path"] or [folder for folder in sys.path if os.path.realpath(folder) != here]
    # Should the parent be killed, this process still ends. That timer runs even while Spot holds the GIL.
    faulthandler.dump_traceback_later(request["seconds"] + _GRACE_SECONDS, exit=True)
    is_capped = _cap_memory(request["max_bytes"])
    print("\n" + json.dumps(answer(request) | {"is_capped": is_capped}))


if __name__ == "__main__":
    main()
