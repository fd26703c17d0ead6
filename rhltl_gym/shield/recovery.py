"""The record of a run that `on_mismatch="recover"` needs, which is the same for every finite shield."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.pushes import Push, after_leaving
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


class Ledger(NamedTuple):
    """An immutable record of a run's automaton states, and of the steps that pushes have cost it.

    Each step returns the tables to go on with and a new ledger, so copies of a shield may share a ledger. A
    round's *setback* is the number of steps that it has lost to pushes.

    Attributes:
        automaton_states: the states of every run of the automaton, since a push may end the runs that the
            shield tracks while others survive.
        steps, setback: the length so far and the setback of the round that the next step belongs to.
        shown: the setback of the round that the last step belonged to.
        mismatch: whether the last step or observation contradicted the model.
        is_lost: whether a push has left no way to do the task. Not every shield's trackers can say so.
    """

    automaton_states: frozenset[int]
    steps: int = 0
    setback: float = 0.0
    shown: float = 0.0
    mismatch: bool = False
    is_lost: bool = False

    def added_to(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Return the shield's info `facts` with "mismatch" and "setback", and a violation if `is_lost`."""
        lost = {"energy": math.inf, "accepting": False, "violated": True} if self.is_lost else {}
        # A shield that has setbacks of its own already includes the setbacks of pushes.
        return facts | lost | {"mismatch": self.mismatch, "setback": facts.get("setback", self.shown)}

    def advanced(self, tables: Tables, trackers: Any, action: int, outcome: int) -> tuple[Tables, "Ledger"]:
        """Make an allowed move, to one of its outcomes."""
        automaton_states = self._read(tables, trackers)
        tables.advance(trackers, action, outcome)
        return self._entered(tables, trackers, automaton_states, 0.0, False)

    def pushed(self, tables: Tables, trackers: Any, state: int) -> tuple[Tables, "Ledger"]:
        """Follow a step that led to `state`, although the model says that the move can't lead there."""
        return self._resumed(tables, trackers, state, self._read(tables, trackers), tables.facts(trackers))

    def carried_over(
        self, tables: Tables, trackers: Any, before: Mapping[str, Any]
    ) -> tuple[Tables, "Ledger"]:
        """Follow a step that led to the start of another model. `tables` are those of the new model."""
        start, automaton_states = tables.task.system.initial, frozenset(tables.task.automaton.initial)
        return self._resumed(tables, trackers, start, automaton_states, before, is_tracked=False)

    def lost(self, system: TransitionSystem, trackers: Any, state: int) -> "Ledger":
        """Move the trackers to `state`, and return the ledger of a run that can no longer do the task."""
        # The run is over, but samplers still read the mask.
        trackers.standing["state"][0], trackers.moves["allowed"][0] = state, system.successors[state] >= 0
        return self._replace(shown=self.setback, mismatch=True, is_lost=True)

    def _read(self, tables: Tables, trackers: Any) -> frozenset[int]:
        return after_leaving(tables.task, trackers.standing["state"].item(0), self.automaton_states)

    def _resumed(
        self,
        tables: Tables,
        trackers: Any,
        state: int,
        automaton_states: frozenset[int],
        before: Mapping[str, Any],
        is_tracked: bool = True,
    ) -> tuple[Tables, "Ledger"]:
        """Let the shield recover in `state`. If it can't, return a ledger that `is_lost`."""
        task, promised, steps = tables.task, tables.promised, self.steps + 1
        runs = [state * task.product.width + each for each in sorted(automaton_states)]
        runs = [run for run in runs if task.levels[run] != DEAD]
        left = None if promised.gap_bound is None else promised.gap_bound + round(self.setback) - steps
        push = Push(state, runs, steps, self.setback, left, before, is_tracked)
        if not runs or (found := tables.recover(trackers, push)) is None:
            return tables, self.lost(task.system, trackers, state)
        return self._entered(found[0].keeping(promised), trackers, automaton_states, found[1], True)

    def _entered(
        self, tables: Tables, trackers: Any, automaton_states: frozenset[int], lost: float, mismatch: bool
    ) -> tuple[Tables, "Ledger"]:
        """Count a step that lost `lost` steps, and begin a new round if the step was an accepting visit."""
        total = self.setback + lost
        if not tables.facts(trackers)["accepting"]:
            return tables, Ledger(automaton_states, self.steps + 1, total, total, mismatch)
        tables, overrun = (tables, 0.0) if tables.promised is tables else tables.begin_round(trackers)
        return tables, Ledger(automaton_states, 0, float(overrun), total, mismatch)
