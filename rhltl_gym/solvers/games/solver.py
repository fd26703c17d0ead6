"""Ranks for a deadline, and the least deadline that can be kept."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.solvers.games import passes
from rhltl_gym.solvers.games.game import Game
from rhltl_gym.solvers.games.moves import LOST

NO_DEADLINE = LOST - 1

_MOVES_AT_ONCE = 2_000_000


class Solution(NamedTuple):
    """The solution of a game for one deadline.

    An accepting visit *counts* if the next visit that counts is guaranteed within the deadline.

    Attributes:
        ranks: [automaton state, place], the steps within which a visit that counts is guaranteed after
            entering the place. The rank is 0 if entering is itself such a visit, and `LOST` if none is
            guaranteed.
        onward: [automaton state, place], the worst rank that the best action may lead to while the automaton
            moves to that state.
        longest: the most steps from one visit that counts to the next. Any deadline from `longest` up to the
            requested one has the same solution.
    """

    ranks: np.ndarray
    onward: np.ndarray
    longest: int


def _say_nothing(share: float) -> None:
    return None


class Solver(OwnsArrays):
    """Solves one game for any deadline.

    `on_progress` is called now and then with the fraction of the current pass that is done.
    """

    def __init__(self, game: Game, on_progress: Callable[[float], None] = _say_nothing) -> None:
        self.game, self._on_progress = game, on_progress
        self._states = game.script.reached_from(game.script.initial)
        self._shape = game.script.width, len(game.kind_of)

    @functools.cached_property
    def unhurried(self) -> Solution:
        """The solution with no deadline."""
        return collections.deque(self.shrinking(NO_DEADLINE), maxlen=1).pop()

    def within(self, max_gap: int) -> Solution:
        """Return the solution for the deadline `max_gap`."""
        return self._tightened(self.unhurried, max_gap)

    def steps(self, solution: Solution, places: np.ndarray) -> np.ndarray:
        """Return the steps within which the first visit is guaranteed from each of `places`, or `LOST`."""
        steps = np.empty(len(places), np.int64)
        passes.steps_from_starts(self.game, solution.onward, np.array(places, np.int64), steps)
        return steps

    def least_gap(self, places: np.ndarray | None = None) -> int | None:
        """Return the least deadline that can be kept from every winnable start in `places`.

        A start is winnable if some deadline can be kept from it. Returns None if no start is winnable.
        `places` defaults to all places.
        """
        places = np.arange(self._shape[1]) if places is None else np.asarray(places)
        enough, steps = self.unhurried, self.steps(self.unhurried, places)
        if not len(places := places[steps < LOST]):
            return None
        low = guess = int(steps[steps < LOST].max())
        high = max(low, enough.longest)
        while low < high:
            solution = self._tightened(enough, guess, places)
            if (needed := int(self.steps(solution, places).max())) <= guess:
                enough, high = solution, max(needed, solution.longest)
            else:
                low = guess + 1
            guess = (low + high) // 2
        return high

    def _tightened(self, looser: Solution, max_gap: int, starts: np.ndarray | None = None) -> Solution:
        """Return the solution for `max_gap`, given the solution `looser` for a longer deadline.

        As soon as one of `starts` misses the deadline, the search stops and returns its unfinished solution.
        """
        if looser.longest <= max_gap:
            return looser
        solution = looser
        for solution in self.shrinking(max_gap, looser):
            if starts is not None and self.steps(solution, starts).max() > max_gap:
                break
        return solution

    def shrinking(self, max_gap: int, looser: Solution | None = None) -> Iterator[Solution]:
        """Yield the result of each pass of the fixed-point iteration. The last result is the solution.

        Each pass counts only the visits that the previous pass found to be in time. Positions that are lost
        in `looser` stay lost.
        """
        game, states = self.game, self._states
        if looser is not None:
            bounds, before = looser.ranks, looser.onward
        else:
            bounds = np.zeros((0, 0), np.int32)
            # The safety game is solved first, because each pass would remove only one step's worth of unsafe
            # positions.
            later = game.script.reached_from(states[game.script.is_visit[:, states].any(axis=0)])
            before = np.where(self.safety(later)[1] < game.num_actions, np.int32(0), np.int32(LOST))
        watchers = np.empty((self._shape[0], self._shape[1] * game.num_actions), np.int32)
        count, last = passes.count_visits(game, before, states, max_gap)[0], -1
        while count != last:
            ranks, before = self._pass(bounds, before, watchers, max_gap)
            last, (count, longest) = count, passes.count_visits(game, before, states, max_gap)
            yield Solution(ranks, before, longest)

    def _pass(
        self, bounds: np.ndarray, before: np.ndarray, watchers: np.ndarray, max_gap: int
    ) -> tuple[np.ndarray, np.ndarray]:
        game, size = self.game, self._shape[1]
        share = max(_MOVES_AT_ONCE // game.num_actions, 1)
        onward, ranks, first = (np.full(self._shape, fill, np.int32) for fill in (LOST, LOST, passes.NOBODY))
        queue, queued = np.empty(ranks.size, np.int32), np.zeros(1, np.int64)
        wave = passes.Wave(bounds, before, onward, ranks, first, watchers, queue, queued, max_gap)
        passes.mark_visits(game, wave, self._states)
        for state in self._states.tolist():
            for start in range(0, size, share):
                passes.begin_watching(game, wave, state, start, min(start + share, size))
                self._on_progress(0.0)
        done = 0
        while done < queued[0]:
            done = passes.spread(game, wave, done, done + share)
            self._on_progress(done / (size * len(self._states)))
        return ranks, onward

    def safety(self, states: np.ndarray, is_dead: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Solve the safety game, and return the arrays `fall` and `tried` of `passes.sweep_for_safety`.

        `states` must be closed under the automaton's transitions. `is_dead` marks positions known to be lost.
        """
        fall = np.zeros(self._shape, np.int32) if is_dead is None else np.array(is_dead, np.int32, order="C")
        tried = np.zeros(self._shape, np.int16)
        fallen, last = 1, 0
        is_backwards = False
        while fallen != last:
            last, is_backwards = fallen, not is_backwards
            fallen = passes.sweep_for_safety(self.game, states, fall, tried, fallen, is_backwards)
            self._on_progress(0.0)
        return fall, tried
