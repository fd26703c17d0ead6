"""The shield on its own, for a robot or another simulator."""

import copy
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import (
    GapTooSmallError,
    InputError,
    MaskedActionError,
    ModelMismatchError,
    ResetNeededError,
    RiskTooSmallError,
)
from rhltl_gym.base.options import takes_options
from rhltl_gym.base.pickling import OwnsArrays, altered
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.protocol import Ending, RunningShield
from rhltl_gym.shield.reasons import Reason, against_formula
from rhltl_gym.shield.recovery import Ledger
from rhltl_gym.shield.selection import ON_MASKED, Promises, require_allowed, tables_for
from rhltl_gym.task.task import Task
from rhltl_gym.worlds.finite.state_names import plain_name
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

_UNSAID: Any = object()  # None may name a state


class Shield(Promises, RunningShield, OwnsArrays):
    """Allows the moves after which a task's promises can still be kept, whatever a policy does next.

    Args:
        task: what every run must satisfy.
        horizon: the length of a plan. The default is the task's, which is 4 unless its file says otherwise.
        max_gap: the most steps allowed before the first accepting visit, and between two.
        mode: "energy" (the paper's constraints), "budget" (accounts of risk and time), "deadline" (`max_gap`
            against the worst outcomes, by default twice the least), "safety" (no account of time) or "off"
            (only watches). The default is the first of these that serves the task and the options.
        on_masked: "replace" a masked action, or "raise".
        mean_gap: the most that the expected length of a round may be. The default is twice the least.
        risk: the most that the chance of ever breaking the formula may be, or "least". The default is 0.
        round_risk: instead of `risk`, the same for the chance of a violation in each round.
        options: `blockable` and `patience` for a world with others in it, those of a shield from
            `register_shield`, and `on_mismatch`: if `arrived` is a state that the move can't lead to, "raise"
            an error, or "recover": go on from there.

    A limit that is not given is the task's own, if its file has one.

    >>> from rhltl_gym import load_task
    >>> shield = Shield(load_task("case-study"))
    >>> shield.gap_bound, shield.action_masks().nonzero()[0].tolist(), shield.step(4)
    (87, [0, 1], 1)
    """

    _ledger: Ledger | None = None

    @takes_options
    def __init__(
        self,
        task: Task,
        horizon: int | None = None,
        max_gap: int | None = None,
        *,
        mode: str | None = None,
        on_masked: str = "replace",
        mean_gap: float | None = None,
        risk: float | str | None = None,
        round_risk: float | str | None = None,
        **options: Any,
    ) -> None:
        limits = ShieldOptions(mode, horizon, max_gap, mean_gap, risk, round_risk, **options)
        self.on_masked = checks.one_of("on_masked", on_masked, ON_MASKED)
        self.tables = self._own_tables = tables = tables_for(task, limits.for_task(task))
        self.task, self.horizon, self.max_gap, self.mode = task, tables.horizon, tables.max_gap, tables.mode
        self.trackers: Any = tables.new_trackers(1)
        self.reset()

    @classmethod
    def of(cls, task: Task, options: ShieldOptions, on_masked: str = "replace") -> "Shield":
        """The same, with the options as one value."""
        return cls(task, on_masked=on_masked, mode=options.shield, **vars(options._replace(shield=None)))

    def reset(self, state: Hashable = _UNSAID) -> None:
        """Go back to the task's start, or begin at `state`, named as in `task.system.states`.

        The masks and the promises are then those of a shield that was built with that start and the same
        keywords. A start from which they can't be kept is refused, and nothing changes.
        """
        tables, system = self._own_tables, self.task.system
        if state is not _UNSAID and (start := system.index(plain_name(state))) != system.initial:
            try:
                tables = tables.starting_at(start)
            except (GapTooSmallError, RiskTooSmallError) as error:
                raise type(error)(f"From the state {system.states[start]!r}: {error}", error.least) from None
        self.tables, self.max_gap = tables, tables.max_gap
        tables.restart(self.trackers)
        self._read_state(is_start=True)
        if tables.options.on_mismatch == "recover":
            self._ledger = Ledger(frozenset(self.task.automaton.initial))

    def observe(self, movers: Iterable[Hashable] = (), blocked: Iterable[Hashable] = ()) -> None:
        """With `blockable=True`, say before each step where others are. Each call replaces the last.

        If that breaks what is assumed of them, the mask takes it in all the same. Then it raises
        `ModelMismatchError` or, with `on_mismatch="recover"`, sets `info()["mismatch"]`.
        """
        if fault := self.tables.observe(self.trackers, movers, blocked):
            if self._ledger is None:
                raise fault
            self._ledger = self._ledger._replace(mismatch=True)

    def action_masks(self) -> np.ndarray:
        """For each action, whether it is allowed."""
        return self.trackers.moves["allowed"][0].copy()

    def why(self, action: Any, num_actions: int | None = None) -> Reason | None:
        """None if the action is allowed, and else what is against it. `num_actions` is as for `resolve`.

        >>> from rhltl_gym import load_task
        >>> print(Shield(load_task("case-study")).why(2))
        it would break G(!unsafe)
        """
        tables, allowed = self.tables, self.trackers.moves["allowed"][0]
        action = checks.action_index(action, num_actions or len(allowed))
        if action >= len(allowed) or self.task.system.successors[self.state, action] < 0:
            return Reason("missing", "the model has no such move from here")
        if allowed[action]:
            return None
        if self.violated:
            return Reason("violated", "the formula is broken already")
        reason = against_formula(self.task, self.state, tables.product_states(self.trackers), action)
        return reason or tables.objection(self.trackers, action)

    def resolve(self, action: Any, num_actions: int | None = None) -> int:
        """The action to carry out: `action`, or its replacement if it is masked. Nothing changes.

        If the caller has `num_actions`, more than the model, the extra ones count as masked.
        """
        allowed = self.trackers.moves["allowed"][0]
        action = checks.action_index(action, num_actions or len(allowed))
        self._require_running()
        if action < len(allowed) and allowed[action]:
            return action
        if self.on_masked == "raise":
            require_allowed(self.trackers.moves, 0, action)
        return self.tables.replacement(self.trackers)

    def step(self, action: Any, arrived: Hashable = _UNSAID) -> int:
        """Make a move, and return the action to carry out: `action`, or its replacement if it is masked.

        With random moves, carry out `resolve(action)` first. Then pass that action, and as `arrived` the
        state that it led to, named as in `task.system.states`. An error changes nothing.
        """
        executed = self.resolve(action)
        if arrived is _UNSAID and self.task.system.is_deterministic:
            self.follow(executed, 0)
            return executed
        if executed != action and arrived is not _UNSAID:
            raise MaskedActionError(
                f"Action {action} is masked, so the shield can't follow where it arrived. Carry out "
                "shield.resolve(action), and pass that to step()."
            )
        self._follow_to(executed, arrived)
        return executed

    def arrive(self, action: int, state: Hashable, ending: Ending = Ending.NONE) -> dict[str, Any]:
        """As for any `RunningShield`. `state` is named as in `task.system.states`."""
        self._follow_to(action, state)
        return self.info_at_end(ending) if ending else self.info()

    def info_at_end(self, ending: Ending) -> dict[str, Any]:
        """The info of a run that stays in its present state for ever.

        Where the model ends too, the shield is first brought to the visit or the violation that follows.
        """
        tables, trackers, facts = self.tables, self.trackers, self.info()
        for _ in range(tables.task.automaton.num_states + 1 if ending == Ending.MODELLED else 0):
            if facts["accepting"] or facts["violated"]:
                break
            tables.advance(trackers, tables.replacement(trackers), 0)  # All moves of an end are alike.
            facts |= tables.facts(trackers)
        return facts | self.verdict()

    def _follow_to(self, action: int, arrived: Any) -> None:
        if (outcome := self._outcome(action, arrived)) is None:
            self.follow_push(self.task.system.index(plain_name(arrived)))
        else:
            self.follow(action, outcome)

    def _read_state(self, is_start: bool = False) -> None:
        self.read_labels(self.task.system.labelling.at(self.state), is_start)

    def _outcome(self, action: int, arrived: Any) -> int | None:
        """None for a push."""
        system, state = self.task.system, self.state
        possible = [system.states[target] for target in system.targets(state, action)]
        if arrived is _UNSAID:
            if len(possible) > 1:
                raise InputError(
                    f"Action {action} of state {system.states[state]!r} is a random move. Say where it led: "
                    "shield.step(shield.resolve(action), arrived=state)."
                )
            return 0
        if (arrived := plain_name(arrived)) in possible:
            return possible.index(arrived)
        if self.recovers and system.has_state(arrived):
            return None
        fix = 'Mend the model, or pass on_mismatch="recover".'
        if not system.has_state(arrived):
            fix = "The model has no such state, so the shield can't recover there either. Add it."
        raise ModelMismatchError(
            f"Action {action} led from {system.states[state]!r} to {arrived!r}, but the model says "
            f"{' or '.join(map(repr, possible[:8]))}{' ...' * (len(possible) > 8)}. The guarantee holds "
            f"only while the world keeps to the model. {fix}"
        )

    @property
    def recovers(self) -> bool:
        """Whether `on_mismatch` is "recover"."""
        return self._ledger is not None

    def follow(self, action: int, outcome: int) -> None:
        """For wrappers, which have done the checks of `step`: make an allowed move, to that outcome."""
        if self._ledger is None:
            self.tables.advance(self.trackers, action, outcome)
        else:
            self.tables, self._ledger = self._ledger.advanced(self.tables, self.trackers, action, outcome)
        self._read_state()

    def follow_push(self, state: int) -> None:
        """The same for a step to the state of that index, which the move can't lead to."""
        assert self._ledger is not None
        self.tables, self._ledger = self._ledger.pushed(self.tables, self.trackers, state)
        self._read_state()

    def follow_hold_up(self) -> None:
        """The same for a step on which the agent has stayed, since its way closed. That is only a setback."""
        width = self.task.product.width
        ledger = self._ledger or Ledger(
            frozenset(p % width for p in self.tables.product_states(self.trackers))
        )
        tables, ledger = ledger.pushed(self.tables, self.trackers, self.state)
        if self._ledger:
            self.tables, self._ledger = tables, ledger._replace(mismatch=ledger.is_lost)
        elif ledger.is_lost:
            raise ModelMismatchError(
                f"The way out of {self.task.system.states[self.state]!r} has closed with no notice, and the "
                f"agent can't wait there. List a state as blocked {self.horizon} steps before it closes."
            )
        self._read_state()

    def take_over(self, other: "Shield") -> None:
        """The same for a step of `other` that has left its model, for this one's start."""
        assert other._ledger is not None
        tables = self.tables.keeping(other.tables.promised)
        self.tables, self._ledger = other._ledger.carried_over(tables, self.trackers, other.info())

    def stranded_in(self, system: TransitionSystem) -> "Shield":
        """The shield that reports a step to the start of another model, in which the task can't be done."""
        assert self._ledger is not None
        ledger = self._ledger.lost(system, self.trackers, system.initial)
        stranded = altered(self, task=altered(self.task, system=system), _ledger=ledger)
        stranded._read_state()
        return stranded

    def fallback_action(self) -> int:
        """The allowed move on the shortest route to a visit or, under the budget shield, the fallback's."""
        self._require_running()
        return self.tables.fallback_action(self.trackers)

    def _require_running(self) -> None:
        if self.violated:
            raise ResetNeededError("The formula is violated, so the run is over. Call reset().")

    def info(self) -> dict[str, Any]:
        """The keys of an env's info that describe the shield, from "state" to "setback"."""
        facts = self.tables.facts(self.trackers)
        return facts if self._ledger is None else self._ledger.added_to(facts)

    @property
    def state(self) -> int:
        """The index into `task.system.states`."""
        return self.trackers.standing["state"].item(0)

    @property
    def automaton_states(self) -> list[int]:
        """Those of `task.given` that are tracked: one under the budget shield, and none after a violation."""
        if self._ledger and self._ledger.is_lost:
            return []
        task, tracked = self.task, self.tables.product_states(self.trackers)
        return sorted({task.given_state(p % task.automaton.num_states) for p in tracked})

    @property
    def automaton(self) -> Automaton:  # type: ignore[override]
        """The formula's automaton."""
        return self.task.given.automaton

    @property
    def largest_energy(self) -> float:
        """The largest finite energy of any product state."""
        return float(self.task.level_energies[np.isfinite(self.task.level_energies)].max())

    def describe(self) -> Iterator[tuple[str, str]]:
        """The shield's lines of `rhltl check`, each with a title."""
        return self.tables.describe()

    @property
    def ceiling(self) -> float | None:
        """The energy under which the next plan must end, or None in any mode but "energy".

        It is `math.inf` while plans are free, and 0 while a visit is due at a fixed step.
        """
        return self.tables.ceiling(self.trackers)

    def __copy__(self) -> "Shield":
        # A copy that shared the trackers would move whenever the original did.
        return copy.deepcopy(self)
