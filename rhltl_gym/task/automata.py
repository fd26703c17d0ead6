"""Gets the automaton of a formula for a given system."""

from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.translators.choice import checked_translator
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


def automaton_for(
    system: TransitionSystem, formula: str | Automaton, timeout: float | None, translator: str | None = None
) -> Automaton:
    """Return an automaton for `formula` that can read each set of labels that occurs in `system`."""
    letters, translator = system.labelling.letters, checked_translator(translator)
    if isinstance(formula, Automaton):
        return formula.for_letters(letters)
    return Automaton.from_formula(
        formula, system.labels, timeout=timeout, translator=translator, letters=letters
    )
