"""Says why nothing satisfies a task."""

import contextlib

import numpy as np

from rhltl_gym.base.errors import FormulaError, LimitError
from rhltl_gym.base.sparse import csr_array
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.syntax.formula import Formula, conjunction
from rhltl_gym.solvers.energy import compute_energies, on_cycles, reachable
from rhltl_gym.solvers.product import Product
from rhltl_gym.task.automata import automaton_for
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


def explain_infeasible(
    system: TransitionSystem, formula: str | Automaton, *, timeout: float | None = None
) -> str | None:
    """Return an explanation of why no run of `system` satisfies `formula`, or None if some run does.

    The explanation names a minimal set of conflicting clauses: dropping any one of them ends the conflict.
    """
    formula = automaton_for(system, formula, timeout)
    if _is_feasible(system, formula):
        return None
    system = system.support
    sources, actions = np.nonzero(system.successors >= 0)
    arcs = (sources, system.successors[sources, actions])
    reached, recurs = _reached_and_recurring(system.num_states, arcs, [system.initial])
    if not recurs.any():
        return "Every path from the start runs into a dead end, and a run must go on for ever."

    contradicts = False
    with contextlib.suppress(LimitError):  # The automaton may be too large over all sets of labels.
        contradicts = accepts_nothing(formula.for_letters(None))
    translator = "builtin" if formula.translator == "builtin" else None
    letters = None if contradicts else system.labelling.letters

    def still_fails(clauses: list[Formula]) -> bool:
        try:
            automaton = Automaton.from_formula(
                conjunction(clauses), timeout=timeout, translator=translator, letters=letters
            )
        except (FormulaError, LimitError):
            if translator is None:
                raise
            return False  # half of a bounded until may be outside the fragment
        return accepts_nothing(automaton) if contradicts else not _is_feasible(system, automaton)

    conflict = list(dict.fromkeys(formula.formula.clauses)) if formula.formula else []
    for clause in list(conflict):
        others = [other for other in conflict if other != clause]
        if others and still_fails(others):
            conflict = others
    listed = "".join(f"\n    {clause}" for clause in conflict)
    if contradicts:
        if not conflict:
            return "The automaton accepts no word at all, on any map."
        return f"The formula contradicts itself, on any map. This can never hold:{listed}"

    names = conjunction(conflict).names if conflict else formula.propositions
    notes = [_label_note(name, system.labelling.states_with(name), reached, recurs) for name in sorted(names)]
    if not conflict:
        verdict = "The automaton accepts no run of this map."
    elif len(conflict) == 1:
        verdict = f"This clause can't hold on this map:{listed}"
    else:
        verdict = f"These clauses conflict on this map:{listed}"
    return "\n".join([*filter(None, notes), verdict])


def _label_note(name: str, has_label: np.ndarray, reached: np.ndarray, recurs: np.ndarray) -> str:
    if not has_label.any():
        return f"The label {name!r} can't be reached: no state has it."
    if not (has_label & reached).any():
        return f"The label {name!r} can't be reached from the start."
    return "" if (has_label & recurs).any() else f"The label {name!r} can't be reached again and again."


def _is_feasible(system: TransitionSystem, automaton: Automaton) -> bool:
    product = Product(system, automaton)
    return bool(np.isfinite(compute_energies(product)[product.initial]).any())


def accepts_nothing(automaton: Automaton) -> bool:
    sources, targets = np.array([edge[:2] for edge in automaton.edges], int).reshape(-1, 2).T
    _, recurs = _reached_and_recurring(automaton.num_states, (sources, targets), list(automaton.initial))
    return not recurs[list(automaton.accepting)].any()


def _reached_and_recurring(
    size: int, arcs: tuple[np.ndarray, np.ndarray], starts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    graph = csr_array((np.ones(len(arcs[0])), arcs), shape=(size, size))
    reached = reachable(graph.indptr, graph.indices, np.array(starts, np.int64))
    return reached, reached & on_cycles(graph)
