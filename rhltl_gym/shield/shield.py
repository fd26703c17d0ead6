"""The shield of a finite world, for use without an env, as on a robot or in another simulator."""

import copy
import functools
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

_NOT_GIVEN: Any = object()  # This marks a missing argument, since None may name a state.


class Shield(Promises, RunningShield, OwnsArrays):
    """Allows the moves after which a task's promises can still be kept, whatever a policy does next.

    Args:
        task: what every run must satisfy.
        horizon: the length of a plan. The default is the task's, which is 4 unless its file says otherwise.
        max_gap: the most steps allowed before the first accepting visit, and between two.
        mode: "energy" (the paper's constraints), "budget" (bounds on risk and expected time), "deadline"
            (`max_gap` against the worst outcomes, by default twice the least feasible one), "safety" (no
            bound on time) or "off" (only monitors). The default is the first of these that serves the task
            and the options.
        on_masked: "replace" a masked action, or "raise".
        mean_gap: the bound on the expected length of a round, which is the steps up to the next accepting
            visit. The default is twice the least feasible bound.
        risk: the bound on the probability of ever breaking the formula, or "least". The default is 0.
        round_risk: instead of `risk`, a bound on the probability of a violation in each round.
        options: `blockable` and `patience` for a world with movers, any options of a shield from
            `register_shield`, and `on_mismatch`. That option applies when a step arrives in a state that the
            move can't lead to: "raise" raises an error, and "recover" goes on from that state.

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
        """Build a shield from options that are given as one `ShieldOptions` value."""
        return cls(task, on_masked=on_masked, mode=options.shield, **vars(options._replace(shield=None)))

    def reset(self, state: Hashable = _NOT_GIVEN) -> None:
        """Go back to the task's start, or begin at `state`, named as in `task.system.states`.

        The masks and the promises are then those of a shield that was built with that start and the same
        keywords. A start from which they can't be kept is refused, and nothing changes.
        """
        tables, system = self._own_tables, self.task.system
        if state is not _NOT_GIVEN and (start := system.index(plain_name(state))) != system.initial:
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
        """Tell a shield with `blockable=True` which states hold movers, and which are blocked.

        Call this before each step. Each call replaces the last. If the states break the shield's assumptions,
        the mask is updated all the same. The method then raises `ModelMismatchError` or, with
        `on_mismatch="recover"`, sets `info()["mismatch"]`.
        """
        if fault := self.tables.observe(self.trackers, movers, blocked):
            if self._ledger is None:
                raise fault
            self._ledger = self._ledger._replace(mismatch=True)

    def action_masks(self) -> np.ndarray:
        """Return a new array that says for each action whether it is allowed."""
        return self.trackers.moves["allowed"][0].copy()

    def why(self, action: Any, num_actions: int | None = None) -> Reason | None:
        """Return the reason why `action` is masked, or None if it is allowed.

        If the caller has `num_actions` actions, more than the model, the extra ones count as masked.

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
        """Return the action to carry out: `action`, or its replacement if it is masked. Nothing changes.

        If the caller has `num_actions` actions, more than the model, the extra ones count as masked.
        """
        allowed = self.trackers.moves["allowed"][0]
        action = checks.action_index(action, num_actions or len(allowed))
        self._require_running()
        if action < len(allowed) and allowed[action]:
            return action
        if self.on_masked == "raise":
            require_allowed(self.trackers.moves, 0, action)
        return self.tables.replacement(self.trackers)

    def step(self, action: Any, arrived: Hashable = _NOT_GIVEN) -> int:
        """Make a move, and return the action to carry out: `action`, or its replacement if it is masked.

        With random moves, carry out `resolve(action)` first. Then pass that action, and as `arrived` the
        state that it led to, named as in `task.system.states`. An error changes nothing.
        """
        executed = self.resolve(action)
        if arrived is _NOT_GIVEN and self.task.system.is_deterministic:
            self.follow(executed, 0)
            return executed
        if executed != action and arrived is not _NOT_GIVEN:
            raise MaskedActionError(
                f"Action {action} is masked, so the shield can't follow where it arrived. Carry out "
                "shield.resolve(action), and pass that to step()."
            )
        self._follow_to(executed, arrived)
        return executed

    def arrive(self, action: int, state: Hashable, ending: Ending = Ending.NONE) -> dict[str, Any]:
        """Record that `action`, which `resolve` has just returned, led to `state`. Return the info.

        `state` is named as in `task.system.states`. If `ending` says that the env has terminated, the info is
        that of `info_at_end`.
        """
        self._follow_to(action, state)
        return self.info_at_end(ending) if ending else self.info()

    def info_at_end(self, ending: Ending) -> dict[str, Any]:
        """Return the info of a run that stays in its present state for ever.

        If the model ends in this state too, the shield is first advanced to the accepting visit or the
        violation that follows.
        """
        tables, trackers, facts = self.tables, self.trackers, self.info()
        if ending == Ending.MODELLED:
            for _ in range(tables.task.automaton.num_states + 1):
                if facts["accepting"] or facts["violated"]:
                    break
                # Any move will do, since all moves of a terminal state are alike.
                tables.advance(trackers, tables.replacement(trackers), 0)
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
        """Return the number of the action's outcome that is `arrived`, or None for a push to recover from."""
        system, state = self.task.system, self.state
        possible = [system.states[target] for target in system.targets(state, action)]
        if arrived is _NOT_GIVEN:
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
        more = " ..." if len(possible) > 8 else ""
        raise ModelMismatchError(
            f"Action {action} led from {system.states[state]!r} to {arrived!r}, but the model says "
            f"{' or '.join(map(repr, possible[:8]))}{more}. The guarantee holds "
            f"only while the world keeps to the model. {fix}"
        )

    @property
    def recovers(self) -> bool:
        """Whether `on_mismatch` is "recover"."""
        return self._ledger is not None

    def follow(self, action: int, outcome: int) -> None:
        """Make an allowed move, to its outcome with the number `outcome`.

        This method and the next four are for wrappers, which have already done the checks of `step`.
        """
        if self._ledger is None:
            self.tables.advance(self.trackers, action, outcome)
        else:
            self.tables, self._ledger = self._ledger.advanced(self.tables, self.trackers, action, outcome)
        self._read_state()

    def follow_push(self, state: int) -> None:
        """Follow a step to the state with the index `state`, which the model says the move can't lead to."""
        assert self._ledger is not None
        self.tables, self._ledger = self._ledger.pushed(self.tables, self.trackers, state)
        self._read_state()

    def follow_hold_up(self) -> None:
        """Follow a step on which the agent stayed in place, because its way was blocked.

        The step counts as a setback. It is a mismatch only if the task can no longer be done.
        """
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
        """Continue the run of `other`, whose last step left its model and led to this shield's start."""
        assert other._ledger is not None
        tables = self.tables.keeping(other.tables.promised)
        self.tables, self._ledger = other._ledger.carried_over(tables, self.trackers, other.info())

    def stranded_in(self, system: TransitionSystem) -> "Shield":
        """Return a shield that reports a step to the start of `system`, where the task can't be done."""
        assert self._ledger is not None
        ledger = self._ledger.lost(system, self.trackers, system.initial)
        stranded = altered(self, task=altered(self.task, system=system), _ledger=ledger)
        stranded._read_state()
        return stranded

    def fallback_action(self) -> int:
        """Return the allowed action on the shortest route to an accepting visit.

        Under the budget shield, this is the action of the fallback policy.
        """
        self._require_running()
        return self.tables.fallback_action(self.trackers)

    def _require_running(self) -> None:
        if self.violated:
            raise ResetNeededError("The formula is violated, so the run is over. Call reset().")

    def info(self) -> dict[str, Any]:
        """Return the entries of an env's info that describe the shield, from "state" to "setback"."""
        facts = self.tables.facts(self.trackers)
        return facts if self._ledger is None else self._ledger.added_to(facts)

    @property
    def state(self) -> int:
        """The present state, as an index into `task.system.states`."""
        return self.trackers.standing["state"].item(0)

    @property
    def automaton_states(self) -> list[int]:
        """The states of the automaton of `task.given` that the shield tracks.

        The budget shield tracks exactly one. After a violation the list is empty.
        """
        if self._ledger and self._ledger.is_lost:
            return []
        task, tracked = self.task, self.tables.product_states(self.trackers)
        return sorted({task.given_state(p % task.automaton.num_states) for p in tracked})

    @functools.cached_property  # A subclass may have an attribute of this name.
    def automaton(self) -> Automaton:  # type: ignore[override]
        """The formula's automaton."""
        return self.task.given.automaton

    @property
    def largest_energy(self) -> float:
        """The largest finite energy of any product state."""
        return float(self.task.level_energies[np.isfinite(self.task.level_energies)].max())

    def describe(self) -> Iterator[tuple[str, str]]:
        """Yield the shield's lines of `rhltl check`, as pairs of a title and a text."""
        return self.tables.describe()

    @property
    def ceiling(self) -> float | None:
        """The energy under which the next plan must end, or None in any mode but "energy".

        The ceiling is `math.inf` while plans are unconstrained, and 0 while a visit is due at a fixed step.
        """
        return self.tables.ceiling(self.trackers)

    def __copy__(self) -> "Shield":
        # A copy that shared the trackers would move whenever the original did.
        return copy.deepcopy(self)
