"""From a formula to a state-based Büchi automaton as plain data. Its only choice is one jump, for FG."""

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
    """With `letters`, the automaton accepts no run that has any other set of the formula's names."""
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
    """If long deadlines multiply, their first steps show that, before each is counted to its end."""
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
    """A state gets an accepting copy if a marked move on a cycle enters it. So no visit comes in passing."""
    require_room(0, len(machine.moves) * len(alphabet.letters or ()))
    cycles = Cycles(machine)
    needed = {2 * target + mark for _, target, mark in cycles.inner}
    mixed = cycles.states_in(cycles.accepting & cycles.rejecting)

    def copy_for(move: int) -> int:
        """A move from another component takes a copy that is there, unless that is a visit not yet earned."""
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
        for copy in copies:  # which grows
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
