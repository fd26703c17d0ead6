"""A task for episodes that end when it is done, so that no visit may come while something is owed."""

import weakref
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InfeasibleTaskError
from rhltl_gym.base.pickling import altered
from rhltl_gym.logic.monitoring.debt_free import can_owe, debt_free
from rhltl_gym.solvers.energy import DEAD, reachable
from rhltl_gym.solvers.product import Edges, Product
from rhltl_gym.task.task import Task


class NeverDoneError(InfeasibleTaskError):
    """The formula can be satisfied, but only by runs that stay in debt."""


class FinishingTask(Task):
    """The given task, with each visit put off until nothing is owed. Its runs must be out of debt again and
    again, which the shields enforce as they do any visit. It is stored and compared as the given task.

    Attributes:
        origins: for each state of `automaton`, the state of the given task's automaton.
        owes: for each state of `automaton`, whether something is owed. A visit there is the step that pays.
    """

    def __init__(self, given: Task, ends: Collection[Hashable], anywhere: bool = False) -> None:
        """`anywhere` is for a run that may be pushed to states which the start can't reach."""
        system, labelling, read = (
            given.system,
            given.system.labelling,
            frozenset(given.automaton.propositions),
        )
        letters = tuple(sorted({letter & read for letter in labelling.letters}, key=sorted))
        self._given, self.system, self.settings = given, system, given.settings
        self.automaton, self.origins, self.owes, is_visit = debt_free(given.automaton, letters)
        self.product = Product(system, self.automaton)
        columns = np.array([letters.index(letter & read) for letter in labelling.letters])
        accepting = is_visit.T[columns[labelling.letter_of]]
        # A run stays in an end for ever, which settles every debt one way or the other.
        levels = given.levels.reshape(system.num_states, -1)[:, self.origins]
        rows = [index for index, state in enumerate(system.states) if state in ends] if ends else []
        accepting[rows] = (levels[rows] == 0) | (self.owes & (levels[rows] != DEAD))
        self.product.accepting = accepting.ravel()

        edges = self.product.edges(among=levels.ravel() != DEAD)
        reached = _reached_by_steps(edges, self.product.initial)
        differs = self.product.accepting != (levels.ravel() == 0)
        self.changes_visits = anywhere or bool(differs[reached].any())
        if self.changes_visits:
            self._measure()

    def _infeasible(self) -> InfeasibleTaskError:
        return NeverDoneError(
            f"Every run that satisfies {self.formula or 'the automaton'} comes to owe an X or a bound "
            "at each step, so the task is never done."
        )

    @property
    def given(self) -> Task:
        return self._given

    def given_state(self, automaton_state: int) -> int:
        return int(self.origins[automaton_state])

    def starting_at(self, state: Hashable) -> Task:
        return altered(super().starting_at(state), _given=self.given.starting_at(state))

    def with_slip(self, slip: float) -> Task:
        return self.given.with_slip(slip)

    def to_dict(self) -> dict[str, Any]:
        return self.given.to_dict()


def _reached_by_steps(edges: Edges, starts: np.ndarray) -> np.ndarray:
    """For each product state, whether a step can lead to it. The start itself is no visit."""
    first_moves = [edges.targets[edges.offsets[start] : edges.offsets[start + 1]] for start in starts]
    return reachable(edges.offsets, edges.targets, np.unique(np.concatenate(first_moves)).astype(np.int64))


_in_use: "weakref.WeakValueDictionary[tuple[Task, frozenset[Hashable]], Task]" = weakref.WeakValueDictionary()


def finishing(task: Task, ends: Collection[Hashable] = ()) -> Task:
    """`task` itself, if none of its visits can come in debt. The env terminates in the states `ends`."""
    if not can_owe(task.given.automaton):
        return task
    key = (task.given, frozenset(ends))
    found = _in_use.get(key)
    if found is None:
        found = FinishingTask(*key)
        if not found.changes_visits:
            return task.given
        _in_use[key] = found
    return found


def for_max_visits(task: Task, ends: Collection[Hashable] = ()) -> Task:
    try:
        return finishing(task, ends)
    except NeverDoneError as error:
        raise NeverDoneError(
            f"{error} No episode could end by max_visits. Leave that out, and let a time limit end episodes."
        ) from None
