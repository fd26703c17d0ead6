"""The fallback: a policy that ends every round, and against which the shield measures each move."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import kernel
from rhltl_gym.solvers.mdp.evaluation import NO_CHOICE, RISK, STEPS, evaluate
from rhltl_gym.solvers.mdp.graphs import reached_from
from rhltl_gym.solvers.mdp.model import Mdp
from rhltl_gym.solvers.mdp.policy_iteration import Solution, first_solution, imprecise, optimise
from rhltl_gym.solvers.mdp.risks import Risks
from rhltl_gym.solvers.mdp.safest import ACCURACY

# A move counts as one of the safest if it adds at most SAME_RISK times the risk, plus LOST_RISK.
SAME_RISK, LOST_RISK = 1e-11, 1e-15
SLOWEST = 1e9  # Beyond this many expected steps in a round, rounding could hide a step.

_ROUNDING = 1e-10  # A value may exceed its limit by this fraction.
_GROWTH, _HIGHEST_PRICE = 8.0, 1e10
_BALANCING_STEPS = 3


class Fallback(NamedTuple):
    """A fallback policy, with its highest `risk` and `steps` over the nodes at which a round can begin."""

    solution: Solution
    price: float  # the cost of a violation, in steps; infinite for the safest policy
    risk: float
    steps: float


def keeps(value: float, limit: float) -> bool:
    """Return whether `value` is within `limit`, allowing for rounding."""
    return value <= limit * (1 + _ROUNDING)


@kernel
def expectations(mdp: Mdp, values: np.ndarray) -> np.ndarray:
    """Return, for each choice, the expectation of `values` over its outcomes."""
    means = np.zeros(mdp.first_choice[-1])
    for choice in range(len(means)):
        for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
            means[choice] += mdp.chances[outcome] * values[mdp.targets[outcome]]
    return means


def without_risk(risks: Risks) -> tuple[Fallback, int]:
    """Return the fastest policy that satisfies the formula with probability 1, and its initial node."""
    rounds, certain = risks.rounds, risks.certain
    starts = rounds.starts[certain.inside[rounds.starts]]
    enabled = certain.enabled & rounds.mdp.choices_of(_reached_safely(risks, starts))
    solution = _fastest(risks, enabled, 1.0 - certain.inside)
    start = starts[[solution.values[starts, STEPS].argmin()]]
    return _measured(solution, math.inf, beginnings_from(risks, start)), int(start[0])


def _reached_safely(risks: Risks, starts: np.ndarray) -> np.ndarray:
    return reached_from(risks.rounds.mdp, risks.rounds.node_of, risks.certain.enabled, starts)


def beginnings_from(risks: Risks, start: np.ndarray) -> np.ndarray:
    """Return the nodes at which a round can begin, in a run from `start` that takes no risk."""
    return np.append(
        start, risks.rounds.visits[_reached_safely(risks, start)[risks.rounds.mdp.num_nodes : -1]]
    )


def _fastest(risks: Risks, enabled: np.ndarray, at_ends: np.ndarray) -> Solution:
    mdp = risks.rounds.mdp
    return optimise(mdp, enabled, first_solution(mdp, risks.backward, enabled, at_ends), 1.0, 0.0)


def _measured(solution: Solution, price: float, beginnings: np.ndarray) -> Fallback:
    return Fallback(solution, price, *solution.values[beginnings].max(axis=0).tolist())


class Trade:
    """The family of fallbacks that minimise expected steps plus a price times risk.

    A higher price gives a safer and slower policy. With `per_round`, a fallback serves every round. Otherwise
    it serves only the first round, and `later` serves the rest.
    """

    def __init__(self, risks: Risks, per_round: bool) -> None:
        self.risks, self.per_round = risks, per_round
        rounds = risks.rounds
        self._mdp = mdp = rounds.mdp
        self.start = int(rounds.starts[0])
        if per_round:
            self._at_ends = (np.arange(mdp.num_targets) == mdp.num_targets - 1).astype(float)
            self._beginnings = np.append(self.start, rounds.visits)
        else:
            self._at_ends, self._beginnings = risks.for_ever.risks, rounds.starts
        self.is_violation = self._at_ends == 1
        self._enabled = mdp.choices_of(~self.is_violation)

    @functools.cached_property
    def later(self) -> Fallback | None:
        """The safest policy for the rounds after the first visit, or None with `per_round`."""
        if self.per_round:
            return None
        rounds = self.risks.rounds
        visits = rounds.visits[~self.is_violation[rounds.visits]]
        reached = reached_from(self._mdp, rounds.node_of, self._enabled, visits)
        return self._safest(self._enabled & self._mdp.choices_of(reached), visits)

    @functools.cached_property
    def safest(self) -> Fallback:
        """The fastest of the policies that have the least risk."""
        return self._safest(self._enabled, self._beginnings)

    def _safest(self, enabled: np.ndarray, beginnings: np.ndarray) -> Fallback:
        least, exact = self.risks.per_round if self.per_round else self.risks.for_ever
        means, counts = expectations(self._mdp, least), np.diff(self._mdp.first_choice)
        most = (least * (1 + SAME_RISK) + np.where(least > 0, LOST_RISK, 0.0))[: self._mdp.num_nodes]
        # A move that is as safe only within rounding may be faster, but its excess risk adds up on a cycle.
        # If that happens, only the choices known to be exactly safest are used.
        for is_safest in (means <= np.repeat(most, counts), exact):
            solution = _fastest(self.risks, enabled & is_safest, least)
            if np.abs(self._true_risks(solution) - least).max() <= ACCURACY:
                solution.values[:, RISK] = least
                return _measured(solution, math.inf, beginnings)
        raise imprecise()

    def _true_risks(self, solution: Solution) -> np.ndarray:
        """Return the policy's risk from each target.

        Without `per_round`, this is the risk of following the policy through every round, not only the next.
        """
        rounds, least = self.risks.rounds, self._at_ends
        is_open = (least > 0) & (least < 1)
        if self.per_round or not is_open[rounds.visits].any():
            return solution.values[:, RISK]
        policy = np.where(is_open[: self._mdp.num_nodes], solution.policy, np.int32(NO_CHOICE))
        values = np.column_stack([least, np.zeros_like(least)])
        evaluate(rounds.without_ends(), policy, values)
        return values[rounds.node_of, RISK]

    def at(self, price: float, near: Fallback | None = None) -> Fallback:
        """Return the best fallback when a violation costs `price` steps. The search starts from `near`."""
        mdp, enabled = self._mdp, self._enabled
        start = near.solution if near else first_solution(mdp, self.risks.backward, enabled, self._at_ends)
        return _measured(optimise(mdp, enabled, start, 1.0, price), price, self._beginnings)

    def least_mean_gap(self, fallback: Fallback) -> float:
        """Return the least `mean_gap` that `fallback` and the policy for later rounds both keep."""
        return max(fallback.steps, self.later.steps) if self.later else fallback.steps

    def ladder(self, first: Fallback) -> Iterator[Fallback]:
        """Yield ever safer fallbacks after `first`, at rising prices, and end with the safest."""
        price = _GROWTH * max(first.price, first.steps)
        while price < _HIGHEST_PRICE:
            yield (first := self.at(price, first))
            price *= _GROWTH
        yield self.safest

    def fastest_within(self, risk: float) -> Fallback:
        """Return the fastest fallback whose risk is within `risk`, which must not be below the least risk."""
        risky = safe = self.at(0.0)
        ladder = self.ladder(risky)
        while not keeps(safe.risk, risk):
            risky, safe = safe, next(ladder)
        # A policy's cost is linear in the price. At the price where two policies cost the same, either a
        # third policy is better or none lies between them.
        while risky is not safe and not keeps(safe.steps, risky.steps * (1 + 1e-7)):
            worst = self._beginnings[risky.solution.values[self._beginnings, RISK].argmax()]
            lost_risk, saved_steps = (risky.solution.values[worst] - safe.solution.values[worst]) * (1, -1)
            price = max(saved_steps / lost_risk, risky.price, 1e-3) * (1 + 1e-6)
            if not price < min(safe.price, _HIGHEST_PRICE):
                break
            between = self.at(price, risky if safe.price == math.inf else safe)
            risky, safe = (risky, between) if keeps(between.risk, risk) else (between, safe)
        return safe

    def roomiest(self, fastest: Fallback, risk: float, least_risk: float, mean_gap: float) -> Fallback:
        """Return a fallback that leaves about equal fractions of the room under both limits unused.

        A limit's room is the amount by which the limit exceeds its least feasible value.
        """
        risk_room, time_room = risk - least_risk, mean_gap - fastest.steps
        if keeps(risk, least_risk) or keeps(mean_gap, fastest.steps):
            return fastest

        def shares(fallback: Fallback) -> tuple[float, float]:
            return (risk - fallback.risk) / risk_room, (mean_gap - fallback.steps) / time_room

        def lacks_risk(fallback: Fallback) -> bool:
            return shares(fallback)[0] < shares(fallback)[1] and not keeps(fallback.risk, least_risk)

        low = high = fastest
        while lacks_risk(high) and high.price < _HIGHEST_PRICE:
            low, high = high, self.at(max(4 * high.price, high.steps), high)
        if low is high:
            return fastest
        for _ in range(_BALANCING_STEPS):
            middle = self.at(math.sqrt(max(low.price, high.price / 4) * high.price), low)
            low, high = (middle, high) if lacks_risk(middle) else (low, middle)
        return max(low, high, key=lambda fallback: min(shares(fallback)))
