"""The deadline shield's tables, for a finite system."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np

from rhltl_gym.base.errors import GapTooSmallError
from rhltl_gym.base.options import MAX_GAP
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.deadline import finite, recovery
from rhltl_gym.shield.deadline.defeat import defeat
from rhltl_gym.shield.deadline.finite import Rules, Runs
from rhltl_gym.shield.deadline.tracking import MOVE, STANDING, TRACKED, Clock, default_gap, most_tracked
from rhltl_gym.shield.kernels import Encoding, Kernels
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.pushes import Push
from rhltl_gym.shield.reasons import Reason, too_late
from rhltl_gym.solvers.games.game import Game
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.solvers.games.solver import NO_DEADLINE, Solution, Solver
from rhltl_gym.task.task import Task

_KEPT_RANKS = 4_000_000  # of the solutions for other starts' deadlines


class DeadlineTables(Tables):
    modes = {"deadline": (MAX_GAP,), "safety": (), "off": ()}
    rules_class: ClassVar[type] = Rules
    standing, move = STANDING, MOVE
    kernels = Kernels(
        finite.restart,
        finite.advance,
        finite.report,
        finite.replacement,
        finite.observe,
        finite.copy_run,
        prospect=finite.prospect,
    )
    single_parts = {"steps_left": 0, "spare_steps": 0}
    move_parts = {"move_steps": -1}
    info_keys: ClassVar[tuple[str, ...]] = ("steps_left",)

    def __init__(self, task: Task, options: ShieldOptions) -> None:
        from cachetools import LRUCache

        super().__init__(task, options)
        self.solver = self._solver(
            Game.of_product(task.product, task.system.outcomes, task.system.num_actions)
        )
        self._solutions: Any = LRUCache(max(_KEPT_RANKS // task.product.size, 1))
        self._set_start()

    def _solver(self, game: Game) -> Solver:
        return Solver(game)

    def _set_start(self) -> None:
        """The ranks depend on the start only through the default deadline."""
        solver, start = self.solver, self.task.system.initial
        if self.mode != "off" and self._steps(solver.unhurried) == LOST:
            raise self._defeat()
        max_gap = NO_DEADLINE
        if self.keeps_time:
            given = self.options.max_gap
            max_gap = default_gap(self.least_gap) if given is None else given
            self.max_gap = self.gap_bound = max_gap
        if (known := self._solutions.get(max_gap)) is None:
            solution = solver.within(max_gap)
            clock = Clock(solver.game.script, solution.ranks, max_gap, int(self.keeps_time))
            levels = self.task.levels if self.mode == "off" else self.task.levels[:0].copy()
            rules = self._rules(solution, clock, solver.game.moves, solver.game.kind_of, 0, levels)
            known = self._solutions[max_gap] = solution, rules
        if self.keeps_time and self._steps(known[0]) > max_gap:
            raise GapTooSmallError(
                f"The deadline shield can't keep max_gap={max_gap}. The least feasible max_gap is "
                f"{self.least_gap}.",
                self.least_gap,
            )
        self.rules = known[1]._replace(start=int(start))

    def _rules(self, solution: Solution, *plain: Any) -> Any:
        return Rules._make(plain)

    def _steps(self, solution: Solution) -> int:
        return int(self.solver.steps(solution, np.array([self.task.system.initial]))[0])

    def _defeat(self) -> Exception:
        return defeat(self.task, self.solver)

    @functools.cached_property
    def least_gap(self) -> Any:
        return self.solver.least_gap(np.array([self.task.system.initial]))

    def common_gap(self, starts: Callable[[], np.ndarray]) -> int | None:
        least = self.solver.least_gap(starts()) if self.keeps_time else None
        return least and default_gap(least)

    def starting_at(self, start: int) -> Self:
        twin = self._sharing_all(start, "least_gap")
        twin._set_start()
        return twin

    def recover(self, trackers: Any, push: Push) -> tuple[Tables, float] | None:
        return recovery.recover(self, trackers, push)

    def begin_round(self, trackers: Any) -> tuple[Tables, float]:
        return recovery.begin_round(self, trackers)

    def describe(self) -> Iterator[tuple[str, str]]:
        yield from super().describe()
        if self.keeps_time:
            yield "least gap", f"{self.least_gap:,} steps: the least max_gap, against the worst outcomes"

    def scaled(self, encoding: Encoding) -> Encoding:
        return encoding._replace(per_step=1 / (self.gap_bound or 2 * (self.least_gap or self.horizon)))

    def new_trackers(self, count: int) -> Any:
        tracked = np.zeros((count, most_tracked(self.solver.game.script)), TRACKED)
        return Runs._make([*super().new_trackers(count), tracked])

    def product_states(self, trackers: Any) -> list[int]:
        first = int(trackers.standing["state"][0]) * self.task.product.width
        return [first + state for state in recovery.lefts_of(trackers.standing[0], trackers.tracked[0])]

    def fallback_action(self, trackers: Any) -> int:
        """With the shield off, the world may be able to win. Then it is the move that luck serves best."""
        now, system = trackers.standing[0], self.task.system
        if self.mode != "off" or now["rank"] < LOST:
            return self.replacement(trackers)
        levels = self.task.levels.reshape(system.num_states, -1)[:, self._following(trackers)]
        actions = np.flatnonzero(trackers.moves["allowed"][0]).tolist()
        return min(actions, key=lambda action: levels[system.targets(now["state"], action)].min())

    def _following(self, trackers: Any) -> list[int]:
        now, script = trackers.standing[0], self.solver.game.script
        tracked = recovery.lefts_of(now, trackers.tracked[0])
        return [after for state in tracked for after in script.following(now["letter"], state)]

    def objection(self, trackers: Any, action: int) -> Reason:
        rank, spare = (int(trackers.moves[0, action][name]) for name in ("rank", "spare"))
        if rank < LOST:
            return too_late(rank, rank + spare)
        left = float(trackers.standing["left"][0] - 1)
        return self._against_the_world(trackers, action, self.solver.unhurried.ranks) or too_late(
            np.inf, left
        )

    def _against_the_world(self, trackers: Any, action: int, ranks: np.ndarray) -> Reason | None:
        system = self.task.system
        targets = system.targets(trackers.standing["state"][0], action)
        is_lost = ranks[np.ix_(self._following(trackers), targets)] == LOST
        if not is_lost.any(axis=1).all():
            return None
        target = system.states[targets[int(is_lost.sum(axis=0).argmax())]]
        return Reason(
            "world", f"it may lead to {target!r}, from where no policy is sure to do the task", state=target
        )
