"""The budget shield: limits on risk and on the mean gap, for a system with known probabilities."""

import functools
import math
from collections.abc import Collection, Iterator
from typing import Any, Self

import numpy as np

from rhltl_gym.base.errors import GapTooSmallError, InputError, RiskTooSmallError
from rhltl_gym.base.options import LEAST, MAX_GAP, MEAN_GAP, ROUND_RISK, Option
from rhltl_gym.base.options import RISK as WHOLE_RISK
from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.budget import accounts, observing, recovery
from rhltl_gym.shield.budget.accounts import COST, MOVE, NODE, STANDING, VIOLATION, Rules
from rhltl_gym.shield.budget.advice import limits_that_work, on_certain_failure, rounded_up
from rhltl_gym.shield.budget.fallback import (
    LOST_RISK,
    SAME_RISK,
    SLOWEST,
    Fallback,
    Trade,
    beginnings_from,
    expectations,
    keeps,
    without_risk,
)
from rhltl_gym.shield.budget.longest_wait import longest_wait
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.kernels import Encoding, Kernels
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.pushes import Push, from_everywhere
from rhltl_gym.shield.reasons import Reason, too_late
from rhltl_gym.solvers.mdp.evaluation import NO_CHOICE, RISK, STEPS
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import TIE, Solution, WaitTooLongError, imprecise
from rhltl_gym.solvers.mdp.risks import Risks
from rhltl_gym.task.task import Task

_RISKS = (WHOLE_RISK, ROUND_RISK)
_USUAL_RISK = 0.1  # The observation uses this unit of risk if there is no limit above 0.
# With shield="off", the fallback is computed as if a violation cost this many steps.
_PRICE_WHEN_OFF = 1000.0
_NEEDS_CHANCES = (
    'shield="budget" needs the chance of each outcome, and this system has moves that lead to a set of '
    'states. Use shield="deadline", with max_gap.'
)


class BudgetTables(Tables):
    """The tables of the budget shield: its fallback policies, and the cost of each choice against them."""

    modes = {"budget": (MAX_GAP, MEAN_GAP, *_RISKS), "safety": _RISKS, "off": ()}
    rules_class, standing, move = Rules, STANDING, MOVE
    kernels = Kernels(
        accounts.restart,
        accounts.advance,
        observing.report,
        accounts.replacement,
        observing.observe,
        likeliest_outcome=observing.likeliest_outcome,
        prospect=observing.prospect,
    )
    single_parts = {"risk_left": 0, "steps_left": 0, "spare_risk": 0, "spare_steps": 0}
    move_parts = {"move_risk": -1, "move_steps": -1}
    info_keys = ("risk_left", "steps_left")
    counts_rounds = True

    def __init__(self, task: Task, options: ShieldOptions) -> None:
        super().__init__(task, options)
        try:
            self._build(options)
        except WaitTooLongError:
            per_round = options.round_risk is not None or not task.risks.can_succeed
            raise imprecise(limits_that_work(task, per_round, options.mean_gap)) from None

    def _build(self, options: ShieldOptions) -> None:
        task = self.task
        rounds = task.risks.rounds
        per_round = options.round_risk is not None or self.mode == "off"
        risk = math.inf if self.mode == "off" else self._set_risk(options)
        if (risk == 0 and not per_round) or task.system.is_deterministic:
            fallback, start = without_risk(task.risks)
            phases, is_violation = [fallback], ~task.risks.certain.inside
            risk = 0.0
            self._set_mean_gap(options, fallback.steps)
            self._prices: tuple[float, ...] = ()
        else:
            trade = Trade(task.risks, per_round)
            phases = self._trade(trade, options, risk)
            is_violation, start = trade.is_violation, trade.start
            self._prices = tuple(fallback.price for fallback in phases)
        self.typical_steps = self.mean_gap or 2 * phases[0].steps
        self.rules = Rules(
            **_arrays(task, phases, is_violation),
            outcomes=task.system.outcomes,
            initial_state=int(task.system.initial),
            initial_node=start,
            starts_accepting=bool(task.product.accepting[rounds.product_states[start]]),
            risk=risk,
            mean_gap=float(self.gap_bound or self.mean_gap or math.inf),
            per_round=per_round,
            takes_back_guesses=self.mode == "off" and not task.product.deterministic,
        )

    def _set_risk(self, options: ShieldOptions) -> float:
        """Set and return the limit on `risk` or `round_risk`, or raise `RiskTooSmallError`."""
        name = "risk" if options.round_risk is None else "round_risk"
        given = getattr(options, name)
        least = self.task.least_risk if name == "risk" else self.task.least_round_risk
        risk = least if given == LEAST else float(given)
        is_timed = self.mode == "budget"
        if name == "risk" and least == 1:
            raise RiskTooSmallError(on_certain_failure(self.task, options.mean_gap, is_timed), least)
        if not keeps(least, risk):
            fix = limits_that_work(self.task, name == "round_risk", options.mean_gap, is_timed)
            if self.task.least_risk == 0:
                fix += " Or give risk=0 in its place, since some policy never fails."
            raise RiskTooSmallError(
                f"No policy keeps {name}={risk:g}. The least {name} is {rounded_up(least)}. {fix}", least
            )
        setattr(self, name, risk)
        return risk

    def _set_mean_gap(self, options: ShieldOptions, least: float) -> None:
        """Set `mean_gap`, which defaults to twice the `least` feasible one, or raise `GapTooSmallError`."""
        if self.mode != "budget":
            return
        if least > SLOWEST:
            raise imprecise()
        name = "mean_gap" if options.max_gap is None else "max_gap"
        given = getattr(options, name)
        self.least_mean_gap, self.mean_gap = least, 2 * least if given is None else float(given)
        if not keeps(least, self.mean_gap):
            other = "" if self.task.system.is_deterministic else " More risk may allow less."
            # With random moves, a mixture of fallbacks might keep a limit that the shield can't.
            who = "The shield can't keep" if other else "No policy keeps"
            enough = rounded_up(least) if other else int(least)
            raise GapTooSmallError(
                f"{who} {name}={given:g}. The least feasible {name} is {enough}.{other}",
                int(least) if self.task.system.is_deterministic else least,
            )

    def _trade(self, trade: Trade, options: ShieldOptions, risk: float) -> list[Fallback]:
        """Choose the fallback of each phase. The budget mode also sets `mean_gap` here."""
        if self.mode == "off":
            return [trade.at(_PRICE_WHEN_OFF)]
        if self.mode == "safety":
            return [trade.safest]
        fastest = trade.fastest_within(risk)
        self._set_mean_gap(options, trade.least_mean_gap(fastest))
        least_risk = self.task.least_round_risk if trade.per_round else self.task.least_risk
        first = trade.roomiest(fastest, risk, least_risk, self.mean_gap or 0.0)
        return [first, trade.later] if trade.later else [first]

    @property
    def gap_bound(self) -> int | None:
        """The most steps in any gap, or None. `mean_gap` bounds every gap only if moves are deterministic."""
        is_hard = self.mean_gap is not None and self.task.system.is_deterministic
        return math.floor(self.mean_gap + 1e-9) if is_hard and self.mean_gap else None

    @property
    def least_gap(self) -> int | None:
        return int(self.least_mean_gap) if self.gap_bound and self.least_mean_gap else None

    def longest_wait(self, awaited: np.ndarray) -> float | None:
        if not self.task.system.is_deterministic:
            return None
        states = self._risks.rounds.product_states // self.task.automaton.num_states
        return longest_wait(self.rules, awaited[states])

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        return None if task.system.has_chances else _NEEDS_CHANCES

    @classmethod
    def keeps(cls, task: Task, mode: str) -> Collection[Option]:
        return [option for option in cls.modes[mode] if option is not MAX_GAP or task.system.is_deterministic]

    @classmethod
    def resolved(cls, task: Task, options: ShieldOptions) -> ShieldOptions:
        if options.max_gap is not None and not task.system.is_deterministic:
            raise InputError(
                "max_gap needs a deterministic system, and this one has random moves. Use mean_gap for a "
                "bound on the mean, or put a deadline in the formula, as in F[0:200] goal, and give a risk. "
                'Or use shield="deadline", which keeps max_gap against the worst outcomes.'
            )
        has_risk = options.shield != "off" and options.round_risk is None
        return options._replace(risk=(options.risk or 0.0) if has_risk else None)

    @functools.cached_property
    def _risks(self) -> Risks:
        """The `Risks` whose node numbers `rules` uses. After a push they differ from `task.risks`."""
        return self.task.risks

    def starting_at(self, start: int) -> Self:
        """Return the tables for a run that begins in the system state `start`.

        With no risk allowed, one fallback is the fastest from every state, so the arrays can be shared.
        Otherwise the fallback depends on the start, and is computed again.
        """
        rules, rounds, product = self.rules, self._risks.rounds, self.task.product
        initial = product.initial[0] + (start - rules.initial_state) * product.width
        nodes = np.flatnonzero((rounds.product_states == initial) & (rules.nodes[0]["fallback"] != NO_CHOICE))
        if rules.risk or rules.per_round or not (product.deterministic and len(nodes)):
            return super().starting_at(start)
        twin = self._sharing_all(start)
        least = float(rules.nodes[0]["steps"][beginnings_from(self._risks, nodes)].max())
        twin._set_mean_gap(self.options, least)
        twin.rules = rules._replace(
            initial_state=start,
            initial_node=int(nodes[0]),
            starts_accepting=bool(product.accepting[initial]),
            mean_gap=float(twin.gap_bound or twin.mean_gap or math.inf),
        )
        return twin

    def recover(self, trackers: Any, push: Push) -> tuple[Tables, float] | None:
        risks, arrays, node_of = self.spare(self._prices, self._everywhere)
        rules, promised = self.rules, self.promised
        limits = {
            "risk": rules.risk if promised.round_risk is None else min(rules.risk, promised.round_risk),
            "mean_gap": float(promised.gap_bound or promised.mean_gap or math.inf),
        }
        rules = rules._replace(**arrays, **limits)
        visits = self.task.product.accepting[push.runs].tolist()
        lost = recovery.place(rules, trackers, push, node_of[push.runs].tolist(), visits)
        return None if lost is None else (altered(self.keeping(promised), rules=rules, _risks=risks), lost)

    def _everywhere(self) -> tuple[Risks, dict[str, Any], np.ndarray]:
        """Extend the fallbacks to all product states of finite energy, since a push may lead to any.

        Returns the new `Risks`, the new arrays for `Rules`, and the node of each product state.
        """
        task = from_everywhere(self.task)
        try:
            arrays = _arrays(task, *recovery.fallbacks_at(task.risks, self._prices, self.rules.per_round))
        except WaitTooLongError:
            raise imprecise() from None
        node_of = np.zeros(task.product.size, np.int32)
        node_of[task.initial] = task.risks.rounds.starts
        return task.risks, arrays, node_of

    def begin_round(self, trackers: Any) -> tuple[Tables, float]:
        steps = trackers.standing["steps"].item(0)
        return self, recovery.beyond(steps, self.rules.mean_gap, self.promised.gap_bound is not None)

    def describe(self) -> Iterator[tuple[str, str]]:
        lines = list(super().describe())
        if (least := self.least_mean_gap) is not None:
            text = f"{rounded_up(least)} steps: the least mean_gap within this risk"
            lines.insert(0 if self.max_gap is None else 1, ("least mean", text))
        return iter(lines)

    def scaled(self, encoding: Encoding) -> Encoding:
        risk = self.risk or self.round_risk or _USUAL_RISK
        return encoding._replace(per_risk=1 / max(risk, 1e-300), per_step=1 / self.typical_steps)

    def charge(self, routes: Any) -> None:
        observing.charge(self.rules, self._risks.rounds.product_states, routes)

    def objection(self, trackers: Any, action: int) -> Reason:
        rules, now, facts = self.rules, trackers.standing[0], self.facts(trackers)
        choices = slice(*rules.first_choice[now["node"] : now["node"] + 2])
        costs = rules.costs[now["phase"], choices][rules.actions[choices] == action]
        fitting = costs[costs["risk"] <= now["spare_risk"] + accounts.RISK_MARGIN * facts["risk_left"]]
        if len(fitting):
            unit = "steps" if self.gap_bound else "steps, on average,"
            return too_late(float(now["steps"] + fitting["steps"].min() - 1), facts["steps_left"] - 1, unit)
        needs, left = float(now["risk"] + costs["risk"].min(initial=1 - now["risk"])), facts["risk_left"]
        return Reason("risk", f"it would spend a risk of {needs:.6g}, and {left:.6g} is left", needs, left)

    def product_states(self, trackers: Any) -> list[int]:
        now = trackers.standing[0]
        return [] if now["violated"] else [int(self._risks.rounds.product_states[now["node"]])]

    def facts(self, trackers: Any) -> dict[str, Any]:
        now = dict(zip(STANDING.names or (), trackers.standing.item(0), strict=True))
        return {
            "state": now["state"],
            "energy": math.inf if now["violated"] else 0.0 if now["accepting"] else now["steps"],
            "accepting": now["accepting"],
            "violated": now["violated"],
            "risk_left": now["risk"] + now["spare_risk"],
            "steps_left": now["steps"] + now["spare_steps"],
        }


def _arrays(task: Task, phases: list[Fallback], is_violation: np.ndarray) -> dict[str, Any]:
    """Return the fields of `Rules` that depend on which product states are nodes."""
    rounds = task.risks.rounds
    nodes = np.zeros((len(phases), rounds.mdp.num_nodes), NODE)
    costs = np.zeros((len(phases), len(rounds.actions)), COST)
    for phase, fallback in enumerate(phases):
        _tabulate(rounds.mdp, fallback.solution, nodes[phase], costs[phase])
        certify(nodes[phase], costs[phase])
    return {
        "nodes": nodes,
        "costs": costs,
        "first_choice": rounds.mdp.first_choice,
        "actions": rounds.actions,
        "first_outcome": rounds.mdp.first_outcome,
        "targets": rounds.mdp.targets,
        "arrivals": np.where(is_violation, np.int32(VIOLATION), rounds.node_of),
        "automaton_states": (rounds.product_states % task.automaton.num_states).astype(np.int32),
    }


def _tabulate(mdp: Mdp, solution: Solution, nodes: np.ndarray, costs: np.ndarray) -> None:
    nodes["fallback"] = solution.policy
    for name, column, per_move in (("risk", RISK, 0), ("steps", STEPS, 1)):
        values = np.ascontiguousarray(solution.values[:, column])
        nodes[name] = values[: mdp.num_nodes]
        costs[name] = per_move + expectations(mdp, values) - np.repeat(nodes[name], np.diff(mdp.first_choice))


def certify(nodes: np.ndarray, costs: np.ndarray) -> None:
    """Raise `WaitTooLongError` unless each of the fallback's own choices costs nothing, within rounding.

    The shield's promises rest on this property alone.
    """
    nodes = nodes[nodes["fallback"] != NO_CHOICE]
    own = costs[nodes["fallback"]]
    keeps_risk = own["risk"] <= 2 * (SAME_RISK * nodes["risk"] + LOST_RISK)
    if not (keeps_risk & (own["steps"] <= TIE * nodes["steps"])).all():
        raise imprecise()
