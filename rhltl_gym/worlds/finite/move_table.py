"""Converts a table of moves between named states to the arrays of a transition system."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set, Sized
from typing import Any

import numpy as np

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import LimitError, MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.worlds.finite.outcomes import Outcomes, checked_chances
from rhltl_gym.worlds.labels import Labelling, label_set

Move = tuple[Hashable | Mapping[Any, float] | Set[Any], float] | None


def read_moves(
    moves: Mapping[Any, Sequence[Move]],
    initial: Hashable,
    state_labels: Mapping[Any, Any],
    labels: Iterable[str],
) -> tuple[np.ndarray, np.ndarray, Labelling, int, Outcomes | None, frozenset[int]]:
    """Check the arguments of `TransitionSystem.from_moves`, and convert them to arrays.

    Returns the successors, the weights, the labelling, the start's index, the outcomes (None if no move is
    given as a dict or a set), and the numbers of the moves that lead to a set of several states.
    """
    index = {state: number for number, state in enumerate(moves)}
    if not isinstance(initial, Hashable) or initial not in index:
        hint = checks.suggestion(str(initial), map(str, index))
        raise MapError(f"The start {initial!r} is not one of the {len(index):,} states.{hint}")
    busiest = max(moves, key=lambda state: len(moves[state]))
    shape = (len(index), max(len(moves[busiest]), 1))
    if shape[1] > limits.MAX_ACTIONS:
        raise LimitError(
            f"State {busiest!r} would need {shape[1]:,} actions, and the limit is "
            f"{limits.MAX_ACTIONS:,}. Split it into several states."
        )
    limits.require_memory("The table of moves", 12 * shape[0] * shape[1], "Use a smaller graph")
    successors, weights = np.full(shape, -1, np.int32), np.zeros(shape)
    random_moves, set_moves = {}, set()
    for state, number in index.items():
        for action, move in enumerate(moves[state]):
            if move is None:
                continue
            target, weight = move
            if isinstance(target, Set) and not _is_state(target, index):
                members = _members(target, index, state, action)
                if len(members) > 1:
                    set_moves.add(number * shape[1] + action)
                target = dict.fromkeys(members, 1 / len(members))
            for named in target if isinstance(target, Mapping) else [target]:
                if not _is_state(named, index):
                    fix = "For several outcomes, write a set." if isinstance(named, list) else "Add it."
                    raise MapError(f"{state!r} leads to {named!r}, which is not a state. {fix}")
            if isinstance(target, Mapping):
                chances = checked_chances(target, state, action)
                random_moves[number * shape[1] + action] = {index[k]: p for k, p in chances.items()}
                target = max(chances, key=chances.__getitem__)
            if not checks.is_real(weight) or weight <= 0:
                raise MapError(
                    f"The edge from {state!r} to {target!r} has the weight {weight!r}. "
                    "Give it a finite weight above 0."
                )
            successors[number, action], weights[number, action] = index[target], weight
    _warn_of_unknown_states(state_labels, index)
    label_sets = (label_set(state_labels.get(state), f"state {state!r}") for state in index)
    labelling = Labelling.of_states(label_sets, label_set(labels, "the system"))
    outcomes = Outcomes.of_rows(successors, random_moves) if random_moves else None
    return successors, weights, labelling, index[initial], outcomes, frozenset(set_moves)


def _is_state(name: Any, index: Mapping[Hashable, int]) -> bool:
    return isinstance(name, Hashable) and name in index


def _members(targets: Set[Any], index: Mapping[Hashable, int], state: Hashable, action: int) -> list[Any]:
    """Check a set of target states, and return it as a list in the order of the states.

    A set's own order would change from one process to the next.
    """
    move = f"Action {action} of state {state!r}"
    if not targets:
        raise MapError(f"{move} leads to an empty set. Name a state, or write None in place of the move.")
    if unknown := sorted(repr(target) for target in targets if not _is_state(target, index)):
        whole = ", and nor is the set itself" if isinstance(targets, Hashable) else ""
        raise MapError(f"{move} leads to a set with {unknown[0]}, which is not a state{whole}. Add it.")
    return sorted(targets, key=index.__getitem__)


def _is_given(labels: Any) -> bool:
    return len(labels) > 0 if isinstance(labels, Sized) else labels is not None


def _warn_of_unknown_states(state_labels: Mapping[Any, Any], states: Mapping[Hashable, int]) -> None:
    unknown = [key for key, labels in state_labels.items() if key not in states and _is_given(labels)]
    if unknown:
        others = f", nor are {len(unknown) - 1:,} other keys" if len(unknown) > 1 else ""
        warn(
            "unknown-state",
            f"The key {unknown[0]!r} of the labels is not a state{others}, so no state got "
            f"{state_labels[unknown[0]]!r} from it.{checks.suggestion(str(unknown[0]), map(str, states))} "
            f"Write each key as it stands in the moves, such as {next(iter(states))!r}.",
        )
