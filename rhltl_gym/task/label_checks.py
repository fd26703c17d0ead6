"""Warns of labels in a formula that hold nowhere, or in fewer states than the user probably meant."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from rhltl_gym.base.errors import UnknownLabelError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.solvers.energy import reachable
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


def warn_of_idle_labels(system: TransitionSystem, automaton: Automaton) -> None:
    """Warn of the automaton's labels that are unused, unreachable or apparently misplaced or misspelt.

    This takes one pass over the system's moves.
    """
    labelling = system.labelling
    used = frozenset().union(*labelling.letters)
    met = frozenset().union(*(labelling.letters[letter] for letter in _reachable_letters(system)))
    for name in automaton.propositions:
        if name not in used:
            warn(
                "unused-label",
                f"No state has the label {name!r}, so it is false everywhere. "
                + (_where_else(system, name) or "Put it on a state, or take it out of the formula."),
            )
        elif name not in met:
            example = system.states[int(labelling.states_with(name).argmax())]
            warn(
                "unreachable-label",
                f"The label {name!r} is only on states that no move enters on any run from the start, such "
                f"as {example!r}, so it is always false. If a move into such a state sends the agent "
                "elsewhere, as over a cliff, let that move lead to the labelled state in the model.",
            )
        elif (mention := system.mentions.get(name.casefold())) and mention.is_meant_as_label:
            warn("stray-label", f"Node {mention.node!r} doesn't have the label {name!r}. {mention}")
    _warn_of_lookalikes(system, [name for name in automaton.propositions if name in used])


def _reachable_letters(system: TransitionSystem) -> np.ndarray:
    successors = system.support.successors
    offsets = np.arange(system.num_states + 1, dtype=np.int64) * successors.shape[1]
    targets = np.where(successors < 0, np.int32(system.initial), successors).ravel()
    reached = reachable(offsets, targets, np.array([system.initial], np.int64))
    return np.flatnonzero(np.bincount(system.labelling.letter_of[reached]))


def _warn_of_lookalikes(system: TransitionSystem, read: list[str]) -> None:
    """Warn of labels such as "Unsafe" or "dock; unsafe" on states that lack the formula's label "unsafe"."""
    for name in read:
        lacking = frozenset().union(*(letter for letter in system.labelling.letters if name not in letter))
        # A map's legend is typed by hand, so a space there is part of a name, and a and A may well differ.
        key, is_typed = name.casefold(), system.grid is not None
        for label in sorted(label for label in lacking.difference(read) if key in label.casefold()):
            if label.casefold() == key:
                if len(name) > 1 or not is_typed:
                    warn(
                        "label-case",
                        f"Letter case counts, so the states with {label!r} don't have the label {name!r}. "
                        "Spell both alike or, if they do differ, rename one.",
                    )
            elif _contains_item(label.casefold(), key, by_spaces=not is_typed):
                warn(
                    "joined-labels",
                    f"{label!r} was read as one label, so its states don't have the label {name!r}. Give "
                    "several labels as a list or, in a GraphML file, with commas between them. If it is one "
                    "name, join its words with _.",
                )


def _contains_item(label: str, name: str, by_spaces: bool) -> bool:
    """Whether `name` stands in `label` with nothing, or punctuation, on each side."""
    gap = "" if by_spaces else " *"
    item = re.compile(rf"(?:^|[^\w{'' if by_spaces else ' '}-]){gap}{re.escape(name)}(?!{gap}[\w-])")
    return item.search(label) is not None


def _where_else(system: TransitionSystem, name: str) -> str:
    """Return a message on where else `name` occurs in the system and how to make it a label, or ""."""
    key = name.casefold()
    if mention := system.mentions.get(key):
        return str(mention)
    for label in sorted(frozenset().union(*system.labelling.letters)):
        if _contains_item(label.casefold(), key, by_spaces=True):
            return f"Some states have {label!r}, which is another label. Correct one of the two."
    for state in () if system.grid else system.states:
        if isinstance(state, str) and state.casefold() == key:
            return (
                f"{state!r} is a node's id, and an id is not a label. Give the node the label: in a task "
                f"file or from_networkx, with {name} = [{state!r}] in regions."
            )
    return ""


@contextlib.contextmanager
def pointing_at_mentions(system: TransitionSystem) -> Iterator[None]:
    """Extend an UnknownLabelError with where else the system has that name, if it does."""
    try:
        yield
    except UnknownLabelError as error:
        if place := _where_else(system, error.name):
            # Declaring the name would only leave it false everywhere.
            raise error.reworded(declare=f" {place}") from None
        raise
