"""The game of a formula on the cells of a `Dynamics`."""

import functools
import hashlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.base.progress import Progress
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.shield import cache
from rhltl_gym.shield.cells.bounds import bounds_of
from rhltl_gym.shield.cells.grid import grid_of, shape_of, with_bounds
from rhltl_gym.shield.cells.moves import boxes_of, kinds_of
from rhltl_gym.shield.label_game import LabelGame, names_read
from rhltl_gym.solvers.games.game import Game, require_room
from rhltl_gym.solvers.games.solver import Solver
from rhltl_gym.worlds.continuous.dynamics import Dynamics

_FEWEST_CACHED = 100_000  # A game with fewer moves is solved too quickly to be worth caching.

_in_use: "weakref.WeakValueDictionary[Any, CellGame]" = weakref.WeakValueDictionary()


class CellGame(LabelGame, OwnsArrays):
    """The game in which the shield picks actions and the world picks cells. Its moves are built when needed.

    Attributes:
        grid: the grid of the dynamics, with an extra cell for each bound to which `step` clips.
        kind_of: the kind of each cell. Cells of one kind may have the same letters.
        kinds: for each kind, the numbers of the letters that its cells may have.
    """

    def __init__(self, dynamics: Dynamics, automaton: Automaton, waits: bool) -> None:
        self.dynamics, self.grid = dynamics, with_bounds(grid_of(dynamics), bounds_of(dynamics))
        require_room(math.prod(shape_of(self.grid)), len(dynamics.actions), automaton.num_states)
        self.kind_of, kinds = kinds_of(dynamics, names_read(automaton, dynamics.ends), self.grid)
        numbers = {code: number for number, code in enumerate(sorted(set().union(*kinds)))}
        self.kinds = [[numbers[code] for code in kind] for kind in kinds]
        super().__init__(automaton, dynamics.ends, numbers, waits)

    @classmethod
    def shared(cls, dynamics: Dynamics, automaton: Automaton, waits: bool) -> "CellGame":
        """Return the game for these arguments, reusing an equal game if one is still in use."""
        key = dynamics.fingerprint, dynamics.axes, dynamics.only_listed, automaton, automaton.formula, waits
        if (game := _in_use.get(key)) is None:
            game = _in_use[key] = cls(dynamics, automaton, waits)
        return game

    @functools.cached_property
    def _progress(self) -> Progress:
        return Progress()

    @functools.cached_property
    def solver(self) -> Solver:
        dynamics = self.dynamics
        require_room(len(self.kind_of), len(dynamics.actions), self.script.width)
        with self._progress.shown(f"Working out the moves of {dynamics.num_cells:,} cells"):
            boxes = boxes_of(dynamics, self._progress, self.grid)
        return Solver(
            Game.of(boxes, len(dynamics.actions), self.kind_of, self.kinds, self.script), self._progress
        )

    def solved(self, question: Callable[[Solver], Any]) -> Any:
        """Return `question(self.solver)`, and show progress while it runs."""
        solver = self.solver
        with self._progress.shown(f"Solving the game on {self.dynamics.num_cells:,} cells"):
            return question(solver)

    @functools.cached_property
    def _ranks(self) -> "weakref.WeakValueDictionary[int, np.ndarray]":
        return weakref.WeakValueDictionary()

    def ranks(self, max_gap: int) -> np.ndarray:
        """Return `Solution.ranks` for this deadline: the steps to a visit, by automaton state and cell."""
        if (ranks := self._ranks.get(max_gap)) is None:
            ranks = self._ranks[max_gap] = self._kept(max_gap, lambda solver: solver.within(max_gap).ranks)
        return ranks

    @functools.cached_property
    def least_gap(self) -> int | None:
        """The least deadline that can be kept from every cell from which any deadline can."""
        return int(self._kept("least", lambda solver: np.array([solver.least_gap() or 0]))[0]) or None

    def _kept(self, name: Any, question: Callable[[Solver], np.ndarray]) -> np.ndarray:
        """Return the array that `question` computes. For a large game it is cached on disk, under `name`."""
        if self.dynamics.num_cells * len(self.dynamics.actions) < _FEWEST_CACHED:
            return self.solved(question)
        tables = hashlib.sha256(
            repr([np.asarray(each).tolist() for each in (*self.script, self.codes)]).encode()
        )
        bounds = self.grid["bounds"].tolist()
        key = f"{self.dynamics.fingerprint} {bounds} {self.names} {tables.hexdigest()} {name}"
        if (stored := cache.read(key)) is None:
            stored = [self.solved(question)]
            cache.write(key, stored)
        return stored[0]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("solver", "_progress", "_ranks")
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "CellGame":
        return self
