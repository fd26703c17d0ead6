"""Translates a formula to a state-based Büchi automaton, as plain data.

The automaton is deterministic, apart from a single jump if the formula has FG clauses.
"""

import functools
from typing import Any

from rhltl_gym.base.errors import LimitError
from rhltl_gym.base.garbage import no_garbage_collection
from rhltl_gym.logic.syntax.decisions import Alphabet, Letter, leaves
from rhltl_gym.logic.syntax.formula import NAME, Formula
from rhltl_gym.logic.translators.builtin.breakpoint import machine_of
from rhltl_gym.logic.translators.builtin.combining import Product, after_a_jump
from rhltl_gym.logic.translators.builtin.effort import Effort, require_room
from rhltl_gym.logic.translators.builtin.fragment import Clauses, clauses_of
from rhltl_gym.logic.translators.builtin.machines import DEAD, Cycles, Machine, reduced

_LONG_BOUND, _PROBED_STEPS = 2000, 200


@functools.lru_cache(maxsize=32)
@no_garbage_collection()
def translate(formula: Formula, letters: frozenset[Letter] | None = None) -> dict[str, Any]:
    """Return the automaton of `formula` as plain data.

    With `letters`, the automaton rejects every run that has any other set of the formula's names.
    """
    clauses = clauses_of(formula)
    # Names that stand close together are asked about together, which keeps the trees small.
    names = list(dict.fromkeys(part.name for part in formula.parts if part.operator == NAME))
    listed = None if letters is None or len(letters) == 2 ** len(names) else sorted(letters, key=sorted)
    alphabet = Alphabet(names, listed)
    try:
        _probe_long_bounds([*clauses.now, *clauses.in_the_end], alphabet)
        automaton = _with_accepting_states(_machine(clauses, alphabet), alphabet)
    except RecursionError:
        raise LimitError(
            f"A step would depend on too many of the formula's {len(names):,} labels at once, which is past "
            "the builtin translator's limit. Give the states that mean the same one label."
        ) from None
    return automaton | {"translator": "builtin", "good_for_mdps": bool(clauses.in_the_end), "letters": listed}


def _probe_long_bounds(clauses: list[Formula], alphabet: Alphabet) -> None:
    """Raise `LimitError` early if the product of the clauses with long bounds grows too fast.

    The first steps of the product show that, before each clause's machine is built to the end of its bound.
    """
    long = [it for it in clauses if any(part.steps and part.steps[1] > _LONG_BOUND for part in it.parts)]
    if len(long) > 1:
        effort = Effort()
        Product([machine_of(it, alphabet, effort, _PROBED_STEPS) for it in long], effort).explored(False)


def _machine(clauses: Clauses, alphabet: Alphabet) -> Machine:
    effort = Effort()
    # Goals take their turns first, so that a round ends when the answers to requests are in.
    machines = [reduced(machine_of(it, alphabet, effort)) for it in sorted(clauses.now, key=_is_no_goal)]
    if clauses.in_the_end:
        safe = Product([reduced(machine_of(it, alphabet, effort)) for it in clauses.in_the_end], effort)
        machines.append(after_a_jump(safe.machine(), alphabet.spare_question))
    return Product(machines, effort, last_jumps=bool(clauses.in_the_end)).machine()


def _is_no_goal(clause: Formula) -> bool:
    return clause.operator != "G" or clause.operands[0].operator != "F"


def _with_accepting_states(machine: Machine, alphabet: Alphabet) -> dict[str, Any]:
    """Convert a machine with marked moves to the data of an automaton with accepting states.

    A state gets an accepting copy only if a marked move on a cycle enters it. So a state that a run passes
    only once gives no visit. Copies are encoded like moves: twice the state, plus 1 if accepting.
    """
    require_room(0, len(machine.moves) * len(alphabet.letters or ()))
    cycles = Cycles(machine)
    needed = {2 * target + mark for _, target, mark in cycles.inner}
    mixed = cycles.states_in(cycles.accepting & cycles.rejecting)

    def copy_for(move: int) -> int:
        """Return the copy that `move` enters.

        A move from another component uses a copy that exists anyway, unless that would give an unearned
        visit.
        """
        if move in needed or move & 1:
            return move if move in needed else move - 1
        return move + 1 if move + 1 in needed and move >> 1 not in mixed else move

    start = int(1 in needed and 0 not in needed)
    cases = [
        [
            (yes, no, [copy_for(it) for it in leaves(rest) if it != DEAD])
            for yes, no, rest in alphabet.cases(tree)
        ]
        for tree in machine.moves
    ]
    # The states before the jump come first: of two targets, the lower is the one that waits.
    copies, seen = [start], {start}
    for choices in (1, 2):
        for copy in copies:  # The loop appends to this list.
            for target in (target for _, _, targets in cases[copy >> 1] for target in targets[:choices]):
                if target not in seen:
                    seen.add(target)
                    copies.append(target)
    require_room(len(copies), 0)
    number = {copy: place for place, copy in enumerate(copies)}
    return {
        "num_states": len(copies),
        "initial": [0],
        "accepting": [number[copy] for copy in copies if copy & 1],
        "edges": [
            (number[copy], number[target], required, forbidden)
            for copy in copies
            for required, forbidden, targets in cases[copy >> 1]
            for target in targets
        ],
    }
