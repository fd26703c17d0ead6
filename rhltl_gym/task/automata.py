"""The automaton that a system runs for a formula."""

from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.translators.choice import checked_translator
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


def automaton_for(
    system: TransitionSystem, formula: str | Automaton, timeout: float | None, translator: str | None = None
) -> Automaton:
    """One that reads each set of labels that `system` has."""
    letters, translator = system.labelling.letters, checked_translator(translator)
    if isinstance(formula, Automaton):
        return formula.for_letters(letters)
    return Automaton.from_formula(
        formula, system.labels, timeout=timeout, translator=translator, letters=letters
    )
