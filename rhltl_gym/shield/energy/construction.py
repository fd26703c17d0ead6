"""Everything about a shield that is worked out before the first step. Runs on one task share it."""

import functools
from typing import Any

import numpy as np

from rhltl_gym.base.errors import GapTooSmallError
from rhltl_gym.base.jit import Direct
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.shield.energy import tracking
from rhltl_gym.shield.energy.deadline import (
    least_feasible_gap,
    no_deadline,
    steps_to_lasting_zeros,
)
from rhltl_gym.shield.energy.gap_bound import longest_gap
from rhltl_gym.shield.energy.longest_wait import longest_wait
from rhltl_gym.shield.energy.plans import no_plans, summarise_plans
from rhltl_gym.shield.energy.tracking import ENERGY, MOVE, OFF, PAIR, SAFETY, STANDING, Rules, Trackers
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.task.task import Task

MODES = {"energy": ENERGY, "safety": SAFETY, "off": OFF}


class ShieldTables(OwnsArrays):
    mean_gap = least_mean_gap = risk = round_risk = None  # the budget shield's limits

    def __init__(self, task: Task, horizon: int, mode: str, max_gap: int | None) -> None:
        self.task, self.horizon, self.mode, self.max_gap = task, horizon, mode, max_gap
        plans = summarise_plans(task, horizon) if mode == "energy" else no_plans()
        deadline, initial = no_deadline(), task.initial
        if max_gap is not None:
            steps = steps_to_lasting_zeros(task, plans, max_gap)
            if steps is None:
                least = least_feasible_gap(task, plans)
                raise GapTooSmallError(
                    f"No run keeps every gap within max_gap={max_gap}. The least feasible max_gap is {least} "
                    f"at horizon {horizon}.",
                    least,
                )
            deadline, initial = steps, initial[-steps.when_free[initial] <= max_gap]
        system = task.system
        self.rules = Rules(
            MODES[mode], max_gap or 0, task.edges, task.levels, plans, deadline, system.successors,
            system.initial, initial,
        )  # fmt: skip

        # An older pair survives beside a younger one only with a higher "below" or another "zero at".
        ages = min(max_gap, int(np.diff(plans.end_offsets).max()) + horizon) if max_gap else 1
        self.capacity = 1 if task.product.deterministic else task.automaton.num_states * ages

    @functools.cached_property
    def gap_bound(self) -> int | None:
        return longest_gap(self.task, self.rules) if self.mode == "energy" else None

    @functools.cached_property
    def least_gap(self) -> int:
        plans = self.rules.plans if self.mode == "energy" else summarise_plans(self.task, self.horizon)
        return least_feasible_gap(self.task, plans)

    def longest_wait(self, awaited: np.ndarray) -> float:
        """The most steps from the start, or from a state marked in `awaited`, to the next such state."""
        # Every age under a deadline takes a table of its own, so one that never binds is left out.
        is_slack = self.max_gap is not None and self.max_gap >= longest_gap(
            self.task, self.rules._replace(max_gap=0)
        )
        return longest_wait(self.rules._replace(max_gap=0) if is_slack else self.rules, awaited)

    @property
    def bytes_per_run(self) -> int:
        return 2 * self.capacity * PAIR.itemsize + self.task.system.num_actions * MOVE.itemsize

    def new_trackers(self, count: int) -> Trackers:
        return Trackers(
            np.zeros(count, STANDING),
            np.zeros((count, 2, self.capacity), PAIR),
            np.zeros((count, self.task.system.num_actions), MOVE),
        )

    def energy_of(self, level: int) -> float:
        return np.inf if level == DEAD else float(self.task.level_energies[level])

    @functools.cached_property
    def _advance(self) -> Direct:
        return Direct(tracking.advance, self.rules, self.new_trackers(1), 0, 0)

    def restart(self, trackers: Any) -> None:
        tracking.restart(self.rules, trackers, 0)

    def advance(self, trackers: Any, action: int, outcome: int) -> None:
        self._advance.call(self.rules, trackers, 0, action)

    def replacement(self, trackers: Any) -> int:
        return int(trackers.moves["level"][0].argmin())

    def product_states(self, trackers: Any) -> list[int]:
        return trackers.pairs["state"][0, 0, : trackers.standing["count"][0]].tolist()

    def fallback_action(self, trackers: Any) -> int:
        """The allowed move on the shortest route to a visit."""
        task, edges, allowed = self.task, self.task.edges, trackers.moves["allowed"][0]
        weights = task.system.weights[trackers.standing["state"][0]]
        routes = [
            (weights[edges.actions[edge]] + task.energies[edges.targets[edge]], edges.actions[edge])
            for source in self.product_states(trackers)
            for edge in range(edges.offsets[source], edges.offsets[source + 1])
            if allowed[edges.actions[edge]]
        ]
        return int(min(routes)[1])

    def facts(self, trackers: Any) -> dict[str, Any]:
        state, count, level, _, _ = trackers.standing.item(0)
        return {
            "state": state,
            "energy": self.energy_of(level),
            "accepting": level == 0,
            "violated": count == 0,
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "ShieldTables":
        return self
