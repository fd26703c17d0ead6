"""The game of a formula on the cells of a `Dynamics`."""

import functools
import hashlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from rhltl_gym.base.errors import LimitError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.base.progress import Progress
from rhltl_gym.logic.automaton import Automaton
from rhltl_gym.logic.debt_free import can_owe, debt_free
from rhltl_gym.logic.moves import Letter, Moves
from rhltl_gym.shield.deadline.continuous import cache
from rhltl_gym.shield.deadline.continuous.kernels import ENDED
from rhltl_gym.solvers.games.game import Game, Script, require_room
from rhltl_gym.solvers.games.solver import Solver
from rhltl_gym.system.continuous.bounds import bounds_of
from rhltl_gym.system.continuous.cells import boxes_of, kinds_of
from rhltl_gym.system.continuous.dynamics import Dynamics
from rhltl_gym.system.continuous.grid import shape_of, with_bounds

_FEWEST_CACHED = 100_000  # moves. A smaller game is solved in a moment.

_in_use: "weakref.WeakValueDictionary[Any, CellGame]" = weakref.WeakValueDictionary()


def names_read(dynamics: Dynamics, automaton: Automaton) -> tuple[str, ...]:
    """The labels that matter, in the order of their bits in a letter's code."""
    names = tuple(sorted(dynamics.ends.union(automaton.propositions)))
    if 1 << len(names) > ENDED:
        raise LimitError(f"The task has {len(names)} labels, and the limit is 62. Join some of them with |.")
    return names


def letter_of(code: int, names: tuple[str, ...]) -> Letter:
    return frozenset(name for place, name in enumerate(names) if code >> place & 1)


def code_of(letter: Letter, names: tuple[str, ...]) -> int:
    return sum(1 << names.index(name) for name in letter)


class CellGame(OwnsArrays):
    """With `waits`, no visit comes while the formula owes something. The cells' moves are built when needed.

    Attributes:
        grid: that of the dynamics, with a cell for each bound to which `step` clips.
        codes: of each letter. The first `num_own` are the cells'. Each that ends the run comes again after
            those as one that doesn't, since an env goes on from its start whatever that is.
        origins, owes: for each state of `script`, that of `automaton`, and whether something is owed.
    """

    def __init__(self, dynamics: Dynamics, automaton: Automaton, waits: bool) -> None:
        self.dynamics, self.automaton, self.names = dynamics, automaton, names_read(dynamics, automaton)
        self.grid = with_bounds(dynamics.grid, bounds_of(dynamics))
        require_room(math.prod(shape_of(self.grid)), len(dynamics.actions), automaton.num_states)
        self.kind_of, kinds = kinds_of(dynamics, self.names, self.grid)
        own, ending = sorted(set().union(*kinds)), code_of(dynamics.ends, self.names)
        numbers = {code: number for number, code in enumerate(own)}
        self.kinds, self.num_own = [[numbers[code] for code in kind] for kind in kinds], len(own)
        codes = [code | ENDED if code & ending else code for code in own] + [c for c in own if c & ending]
        self.codes, self.ends = np.array(codes, np.int64), [n for n, code in enumerate(codes) if code & ENDED]
        self.letters = [letter_of(code, self.names).intersection(automaton.propositions) for code in codes]
        self.script = Script.of(automaton, self.letters, ends=self.ends)
        self.origins, self.owes = np.arange(automaton.num_states), np.zeros(automaton.num_states, bool)
        if waits and can_owe(automaton):
            self._put_off_visits()

    @classmethod
    def shared(cls, dynamics: Dynamics, automaton: Automaton, waits: bool) -> "CellGame":
        key = dynamics.fingerprint, dynamics.axes, dynamics.only_listed, automaton, automaton.formula, waits
        if (game := _in_use.get(key)) is None:
            game = _in_use[key] = cls(dynamics, automaton, waits)
        return game

    def _put_off_visits(self) -> None:
        distinct = tuple(sorted(set(self.letters), key=sorted))
        finer, origins, owes, is_visit = debt_free(self.automaton, distinct)
        is_visit, was_visit = (
            is_visit.T[list(map(distinct.index, self.letters))],
            self.script.is_visit[:, origins],
        )
        is_won = np.ascontiguousarray(self.script.is_won[:, origins])
        # A run stays in an end for ever, which settles every debt one way or the other.
        is_visit[self.ends] = (is_won & (was_visit | owes))[self.ends]
        script = Script.of(finer, self.letters, is_visit, self.ends)._replace(is_won=is_won)
        stepped_to = np.unique(script.targets)
        if ((is_visit != was_visit) & goes_on(script))[:, stepped_to].any():
            self.script, self.origins, self.owes = script, origins, owes

    @functools.cached_property
    def asks_only_safety(self) -> bool:
        """Whether every step that doesn't break the formula is a visit, as under `G !crash`."""
        return Moves(self.automaton, set(self.letters)).live <= set(self.automaton.accepting)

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
        solver = self.solver
        with self._progress.shown(f"Solving the game on {self.dynamics.num_cells:,} cells"):
            return question(solver)

    @functools.cached_property
    def _ranks(self) -> "weakref.WeakValueDictionary[int, np.ndarray]":
        return weakref.WeakValueDictionary()

    def ranks(self, max_gap: int) -> np.ndarray:
        """As in `Solution`."""
        if (ranks := self._ranks.get(max_gap)) is None:
            shape = self.script.width, len(self.kind_of)
            ranks = self._ranks[max_gap] = self._kept(
                max_gap, shape, lambda solver: solver.within(max_gap).ranks
            )
        return ranks

    @functools.cached_property
    def least_gap(self) -> int | None:
        """The least deadline that serves each cell that any serves."""
        return int(self._kept("least", (1,), lambda solver: np.array([solver.least_gap() or 0]))[0]) or None

    def _kept(
        self, name: Any, shape: tuple[int, ...], question: Callable[[Solver], np.ndarray]
    ) -> np.ndarray:
        if self.dynamics.num_cells * len(self.dynamics.actions) < _FEWEST_CACHED:
            return self.solved(question)
        tables = hashlib.sha256(
            repr([np.asarray(each).tolist() for each in (*self.script, self.codes)]).encode()
        )
        bounds = self.grid["bounds"].tolist()
        key = f"{self.dynamics.fingerprint} {bounds} {self.names} {tables.hexdigest()} {name}"
        return cache.remembered(key, shape, lambda: self.solved(question))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("solver", "_progress", "_ranks")
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "CellGame":
        return self


def goes_on(script: Script) -> np.ndarray:
    """For each letter and state, whether the automaton has a move or has won."""
    return (np.diff(script.offsets) > 0).reshape(script.is_won.shape) | script.is_won
