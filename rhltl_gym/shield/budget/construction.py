"""Everything about a budget shield that is worked out before the first step. Runs on one task share it."""

import functools
import math
from typing import Any

import numpy as np

from rhltl_gym.base.errors import GapTooSmallError, RiskTooSmallError
from rhltl_gym.base.jit import Direct
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.shield.budget import accounts
from rhltl_gym.shield.budget.accounts import COST, MOVE, NODE, STANDING, VIOLATION, Rules, Trackers
from rhltl_gym.shield.budget.advice import limits_that_work, on_certain_failure, rounded_up
from rhltl_gym.shield.budget.fallback import (
    LOST_RISK,
    SAME_RISK,
    SLOWEST,
    Fallback,
    Trade,
    expectations,
    keeps,
    without_risk,
)
from rhltl_gym.shield.budget.longest_wait import longest_wait
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.solvers.mdp.evaluation import NO_CHOICE, RISK, STEPS
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import TIE, Solution, WaitTooLongError, imprecise
from rhltl_gym.task.settings import LEAST
from rhltl_gym.task.task import Task

_WATCHING_PRICE = 1000.0  # of a violation, in steps, for the advice that a shield gives while it is off


class BudgetTables(OwnsArrays):
    """A limit that the mode doesn't keep is None."""

    risk: float | None = None
    round_risk: float | None = None
    mean_gap: float | None = None
    least_mean_gap: float | None = None

    def __init__(self, task: Task, options: ShieldOptions) -> None:
        self.task, self.mode, self.horizon = task, str(options.shield), options.horizon or 1
        self.max_gap = options.max_gap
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
        if risk == 0 and not per_round or task.system.is_deterministic:
            fallback, start = without_risk(task.risks)
            phases, is_violation, risk = [fallback], ~task.risks.certain.inside, 0.0
            self._set_mean_gap(options, fallback.steps)
        else:
            trade = Trade(task.risks, per_round)
            phases, is_violation, start = self._trade(trade, options, risk), trade.is_violation, trade.start
        self.typical_steps = self.mean_gap or 2 * phases[0].steps

        mdp = rounds.mdp
        nodes, costs = (
            np.zeros((len(phases), mdp.num_nodes), NODE),
            np.zeros((len(phases), len(rounds.actions)), COST),
        )
        for phase, fallback in enumerate(phases):
            _tabulate(mdp, fallback.solution, nodes[phase], costs[phase])
            certify(nodes[phase], costs[phase])
        self.rules = Rules(
            nodes=nodes,
            costs=costs,
            first_choice=mdp.first_choice,
            actions=rounds.actions,
            first_outcome=mdp.first_outcome,
            targets=mdp.targets,
            arrivals=np.where(is_violation, np.int32(VIOLATION), rounds.node_of),
            automaton_states=(rounds.product_states % task.automaton.num_states).astype(np.int32),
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
        name = "risk" if options.round_risk is None else "round_risk"
        given, least = (
            getattr(options, name),
            self.task.least_risk if name == "risk" else self.task.least_round_risk,
        )
        risk = least if given == LEAST else float(given)
        is_timed = self.mode == "budget"
        if name == "risk" and least == 1:
            raise RiskTooSmallError(on_certain_failure(self.task, options.mean_gap, is_timed), least)
        if not keeps(least, risk):
            fix = limits_that_work(self.task, name == "round_risk", options.mean_gap, is_timed)
            other = " Or give risk=0 in its place, since some policy never fails."
            raise RiskTooSmallError(
                f"No policy keeps {name}={risk:g}. The least {name} is {rounded_up(least)}. {fix}"
                + other * (self.task.least_risk == 0),
                least,
            )
        setattr(self, name, risk)
        return risk

    def _set_mean_gap(self, options: ShieldOptions, least: float) -> None:
        if self.mode != "budget":
            return
        if least > SLOWEST:
            raise imprecise()
        name, given = (
            ("mean_gap", options.mean_gap) if options.max_gap is None else ("max_gap", options.max_gap)
        )
        self.least_mean_gap, self.mean_gap = least, 2 * least if given is None else float(given)
        if not keeps(least, self.mean_gap):
            other = "" if self.task.system.is_deterministic else " More risk may allow less."
            who = "The shield can't keep" if other else "No policy keeps"  # a mixture of fallbacks might
            enough = rounded_up(least) if other else int(least)
            raise GapTooSmallError(
                f"{who} {name}={given:g}. The least feasible {name} is {enough}.{other}",
                int(least) if self.task.system.is_deterministic else least,
            )

    def _trade(self, trade: Trade, options: ShieldOptions, risk: float) -> list[Fallback]:
        if self.mode == "off":
            return [trade.at(_WATCHING_PRICE)]
        if self.mode == "safety":
            return [trade.safest]
        fastest = trade.fastest_within(risk)
        self._set_mean_gap(options, trade.least_mean_gap(fastest))
        least_risk = self.task.least_round_risk if trade.per_round else self.task.least_risk
        first = trade.roomiest(fastest, risk, least_risk, self.mean_gap or 0.0)
        return [first, trade.later] if trade.later else [first]

    @property
    def gap_bound(self) -> int | None:
        """Where moves are certain, a bound on the mean is a bound on each."""
        is_hard = self.mean_gap is not None and self.task.system.is_deterministic
        return math.floor(self.mean_gap + 1e-9) if is_hard and self.mean_gap else None

    @property
    def least_gap(self) -> int | None:
        return int(self.least_mean_gap) if self.gap_bound and self.least_mean_gap else None

    def longest_wait(self, awaited: np.ndarray) -> float | None:
        if not self.task.system.is_deterministic:
            return None
        states = self.task.risks.rounds.product_states // self.task.automaton.num_states
        return longest_wait(self.rules, awaited[states])

    @property
    def bytes_per_run(self) -> int:
        return STANDING.itemsize + self.task.system.num_actions * MOVE.itemsize

    def new_trackers(self, count: int) -> Trackers:
        return Trackers(np.zeros(count, STANDING), np.zeros((count, self.task.system.num_actions), MOVE))

    @functools.cached_property
    def _advance(self) -> Direct:
        return Direct(accounts.advance, self.rules, self.new_trackers(1), 0, 0, 0)

    def restart(self, trackers: Any) -> None:
        accounts.restart(self.rules, trackers, 0)

    def advance(self, trackers: Any, action: int, outcome: int) -> None:
        self._advance.call(self.rules, trackers, 0, action, outcome)

    def replacement(self, trackers: Any) -> int:
        return int(trackers.standing["fallback_action"][0])

    fallback_action = replacement

    def product_states(self, trackers: Any) -> list[int]:
        now = trackers.standing[0]
        return [] if now["violated"] else [int(self.task.risks.rounds.product_states[now["node"]])]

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

    def __deepcopy__(self, memo: dict[int, Any]) -> "BudgetTables":
        return self


def _tabulate(mdp: Mdp, solution: Solution, nodes: np.ndarray, costs: np.ndarray) -> None:
    nodes["fallback"] = solution.policy
    for name, column, per_move in (("risk", RISK, 0), ("steps", STEPS, 1)):
        values = np.ascontiguousarray(solution.values[:, column])
        nodes[name] = values[: mdp.num_nodes]
        costs[name] = per_move + expectations(mdp, values) - np.repeat(nodes[name], np.diff(mdp.first_choice))


def certify(nodes: np.ndarray, costs: np.ndarray) -> None:
    """The promises rest on this alone: that the fallback's own move costs nothing, but for rounding."""
    nodes = nodes[nodes["fallback"] != NO_CHOICE]
    own = costs[nodes["fallback"]]
    keeps_risk = own["risk"] <= 2 * (SAME_RISK * nodes["risk"] + LOST_RISK)
    if not (keeps_risk & (own["steps"] <= TIE * nodes["steps"])).all():
        raise imprecise()
