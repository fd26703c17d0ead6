"""Shares one model and its shields among the episodes whose models would differ only in their start."""

import functools
from collections.abc import Hashable
from typing import Any

import cachetools
import numpy as np
from scipy.sparse import csgraph

from rhltl_gym.base.errors import GapTooSmallError
from rhltl_gym.base.options import MAX_GAP, are_rivals
from rhltl_gym.base.pickling import altered
from rhltl_gym.base.sparse import csr_array
from rhltl_gym.discovery.model import Model
from rhltl_gym.logic.monitoring.debt_free import can_owe
from rhltl_gym.shield.shield import Shield
from rhltl_gym.task.finishing import NeverDoneError, finishing, for_max_visits
from rhltl_gym.task.task import Task
from rhltl_gym.wrappers.deadline import UNDONE, fitting_gaps, or_be_cut_short, visits_ahead
from rhltl_gym.wrappers.terms import Terms

# The cache's capacity and a shield's overhead are in product states and edges, of some 30 bytes each.
_ROOM, _OVERHEAD = 4_000_000, 500
# One layout needs several models if its starts can't reach each other. A reset looks through them all, so
# their number is limited.
_MOST_OF_A_LAYOUT = 16


class SharedModel:
    """A model, with the shields that have been built for its starts.

    The deadline, and whether visits wait until the formula owes nothing, depend on what a start can reach. So
    both are chosen for each start, and starts with the same choices share a shield.
    """

    def __init__(
        self, model: Model, task: Task, terms: Terms, name: str, has_one_start: bool, steps: int | None
    ) -> None:
        """`steps` is the time limit, in which the deadline of a task that can be finished must fit."""
        self.model, self._task, self._terms, self._name = model, task, terms, name
        options = terms.options
        gaps = [name for name in vars(options) if name == MAX_GAP.name or are_rivals(name, MAX_GAP.name)]
        self._has_gap = any(options.can_keep(name, task) for name in gaps)
        self._steps = steps if not gaps and options.can_keep(MAX_GAP.name, task) else None
        self._needs_common_gap = not (gaps or has_one_start)
        self._can_owe = can_owe(task.automaton)
        # This holds the given task and the finishing task, each with its `visits_ahead`.
        self._tasks: dict[type, tuple[Task, bytes]] = {}
        self._choices: dict[int, tuple[Task, list[Any]]] = {}
        self._common_gaps: dict[Task, int | None] = {}
        self._shields: dict[tuple[Task, int | None], Shield] = {}

    @property
    def size(self) -> int:
        """The memory that the shields take, counted in product states and edges."""
        tasks = (shield.task for shield in self._shields.values())
        return sum(len(task.levels) + len(task.edges.targets) + _OVERHEAD for task in tasks)

    def start_for(self, found: Hashable) -> int | None:
        """Return the index of the env's state `found`, or None if that start needs another model."""
        system = self.model.system
        own = system.states[system.initial]
        if found == self.model.aliases.get(own, own):
            return system.initial
        # Which moves a reduced model leaves out depends on its start.
        return None if self.model.left_out else self._other_starts.get(found)

    @functools.cached_property
    def _other_starts(self) -> dict[Hashable, int]:
        """The index of each state in the start's strongly connected component, by the state's name.

        These states all reach the same states, so this model serves each of them.
        """
        system = self.model.system.support
        sources, actions = np.nonzero(system.successors >= 0)
        arcs = sources, system.successors[sources, actions]
        graph = csr_array((np.ones(len(sources), bool), arcs), (system.num_states,) * 2)
        _, parts = csgraph.connected_components(graph, connection="strong")
        starts = {system.states[n]: n for n in np.flatnonzero(parts == parts[system.initial]).tolist()}
        return {state: n for state, n in starts.items() if state not in self.model.aliases}

    def shield_from(self, start: int) -> Shield:
        """Return a shield that has been reset to the state with the index `start`."""
        state, steps = self.model.system.states[start], self._steps
        # If the formula can owe something, the choice depends on the start itself. Otherwise it depends only
        # on the kinds of visit ahead, so more starts can share it.
        case = start if self._can_owe else self._ahead(self._task, start)
        if case not in self._choices:
            self._choices[case] = self._choose(self._task.starting_at(state), start)
        task, gaps = self._choices[case]
        for max_gap in gaps:
            try:
                if (task, max_gap) not in self._shields:
                    self._shields[task, max_gap] = self._terms.shield(task.starting_at(state), max_gap)
                shield = self._shields[task, max_gap]
                shield.reset(state)
                # To the user, the task of an episode's shield starts where the episode does.
                return altered(shield, task=shield.tables.task, _own_tables=shield.tables)
            except GapTooSmallError as error:
                if max_gap is None:
                    raise
                least = error.least
        terminates = bool(self.model.own_limit and self.model.own_limit.terminates)
        raise GapTooSmallError(
            f"The task takes at least {least - max_gap + steps} steps, and {self._name} is cut short after "
            f"{steps}. Raise its time limit{or_be_cut_short(least, terminates)}.",
            least,
        )

    def _choose(self, task: Task, start: int) -> tuple[Task, list[Any]]:
        """Return the task to shield from `start`, and the values of `max_gap` to try in order."""
        if self._terms.max_visits:
            task = for_max_visits(task, self.model.ends)
        ending = self._ending(task, start) if self._has_gap or self._steps is not None else None
        task, ahead = self._shared(ending or task)
        if ending is None or self._steps is None:
            return task, [self._common_gap(task, start) if self._needs_common_gap else None]
        gaps = fitting_gaps(ahead[start], self._steps)
        # Movers and blocked states cause setbacks, and a deadline at the time limit would leave no time for
        # them.
        usual = self._common_gap(task, start) if self._terms.options.blockable else None
        return task, gaps if usual is None else [min(usual, gap) for gap in gaps]

    def _common_gap(self, task: Task, start: int) -> int | None:
        if (task, None) not in self._shields:
            self._shields[task, None] = self._terms.shield(task.starting_at(self.model.system.states[start]))
        if task not in self._common_gaps:
            self._common_gaps[task] = self._shields[task, None].tables.common_gap(self._starts)
        return self._common_gaps[task]

    def _starts(self) -> np.ndarray:
        return np.array(
            [self.model.system.initial, *(self._other_starts.values() if self._needs_common_gap else ())]
        )

    def _ending(self, task: Task, start: int) -> Task | None:
        """Return the task whose first visit means that all is done, or None if `task` repeats."""
        if self._terms.max_visits == 1:
            return task
        stays_done = not self._ahead(task.given, start) & UNDONE
        try:
            ending = task if self._terms.max_visits else finishing(task, self.model.ends)
        except NeverDoneError as error:
            if stays_done:
                self._terms.warn_never_done(str(error))
            return None
        return ending if stays_done or not self._ahead(ending, start) & UNDONE else None

    def _ahead(self, task: Task, start: int) -> int:
        return self._shared(task)[1][start]

    def _shared(self, task: Task) -> tuple[Task, bytes]:
        """Return the first task of this class that was seen, and its `visits_ahead`."""
        if type(task) not in self._tasks:
            self._tasks[type(task)] = task, visits_ahead(task, self.model.ends)
        return self._tasks[type(task)]


class RecentModels(cachetools.LRUCache[Hashable, tuple[SharedModel, ...]]):
    """A cache of the most recently used models, by layout.

    Its size is limited so that memory stays flat, but the newest model is kept however large it is.
    """

    def __init__(self) -> None:
        super().__init__(_ROOM, lambda models: min(sum(each.size for each in models), _ROOM))

    def add(self, layout: Hashable, model: SharedModel) -> None:
        models = (model, *self.get(layout, ()))[:_MOST_OF_A_LAYOUT]
        self[layout] = models if self.getsizeof(models) < _ROOM else (model,)

    def __reduce__(self) -> tuple[Any, ...]:
        return RecentModels, ()
