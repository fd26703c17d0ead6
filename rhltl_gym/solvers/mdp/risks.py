"""The least probability of failing from each node, either within one round or over the whole run."""

import functools
from typing import NamedTuple

import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.solvers.mdp.evaluation import RISK
from rhltl_gym.solvers.mdp.graphs import (
    Backward,
    Region,
    almost_sure,
    distances_to,
    end_components,
    reverse,
)
from rhltl_gym.solvers.mdp.merging import merge, numbered
from rhltl_gym.solvers.mdp.model import Mdp, Rounds
from rhltl_gym.solvers.mdp.safest import safest_solution

# Only the graph analysis may give a risk of exactly 0 or 1, so computed risks are clipped to this range.
_LOWEST, _HIGHEST = 1e-150, 1 - 2.0**-53


class Least(NamedTuple):
    risks: np.ndarray  # [target]
    choices: np.ndarray  # [choice]: marks choices that attain those risks exactly and can end every round


class Risks(OwnsArrays):
    """The least risks of a task. Each table has an entry for every target, and is computed on first use."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds

    @functools.cached_property
    def backward(self) -> Backward:
        return reverse(self.rounds.mdp)

    @functools.cached_property
    def certain(self) -> Region:
        """The region from which the formula can be made to hold with probability 1."""
        return almost_sure(self.rounds, self.backward, for_ever=True)

    @functools.cached_property
    def for_ever(self) -> Least:
        """The least probability, from each target, that the formula fails."""
        node_of, inside = self.rounds.node_of, self.certain.inside
        if inside[:-1].all() or not inside.any():
            return Least(1.0 - inside, self.certain.enabled)
        mdp = self.rounds.without_ends()
        risks, choices = _least_risks(mdp, reverse(mdp), self.certain)
        return Least(risks[node_of], choices)

    @functools.cached_property
    def per_round(self) -> Least:
        """The least probability of a violation before the next visit, among policies that end the round."""
        sure = almost_sure(self.rounds, self.backward, for_ever=False)
        return _least_risks(self.rounds.mdp, self.backward, sure)

    @property
    def can_succeed(self) -> bool:
        """Whether the least risk is under 1. Every node is reachable, so the graph alone decides this."""
        return bool(self.certain.inside.any())

    @property
    def least(self) -> float:
        """The least probability that the formula fails, from the best initial node."""
        starts = self.rounds.starts
        return 0.0 if self.certain.inside[starts].any() else float(self.for_ever.risks[starts].min())

    @property
    def least_in_a_round(self) -> float:
        """The least risk of one round, from the worst node at which a round can begin."""
        risks = self.per_round.risks
        return float(max(risks[self.rounds.starts].min(), risks[self.rounds.visits].max()))


def _least_risks(mdp: Mdp, backward: Backward, region: Region) -> Least:
    """Return the least probability of never reaching `region`, from each target.

    `region` must include every target from which some policy reaches it with probability 1.
    """
    sure, risks = region.inside, 1.0 - region.inside
    is_open = distances_to(backward, np.ones(len(backward.owners), bool), sure) > 0
    if not is_open.any():
        return Least(risks, region.enabled)

    # Circling for ever would look free of risk. So each end component becomes one node, with only the choices
    # that leave it. That also spares the solver the long waits for a lucky slip inside a component.
    leaders, stays = end_components(mdp, backward, is_open)
    merged_of = numbered(leaders, is_open, sure)
    merged, choices = merge(mdp, merged_of, np.flatnonzero(mdp.choices_of(is_open) & ~stays), backward.owners)

    policy, values, _ = safest_solution(merged)
    risks[is_open] = np.clip(values[merged_of[is_open], RISK], _LOWEST, _HIGHEST)
    stays[choices[policy]] = True
    return Least(risks, stays | region.enabled)
