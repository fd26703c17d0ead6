"""Graph algorithms on an MDP. They read no probabilities, so their results are free of rounding."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import kernel
from rhltl_gym.solvers.mdp.components import strong_components
from rhltl_gym.solvers.mdp.model import Mdp, Rounds

UNREACHED = -1


class Backward(NamedTuple):
    """The choices that may lead to target t are choices[offsets[t]] up to choices[offsets[t + 1]]."""

    offsets: np.ndarray
    choices: np.ndarray
    owners: np.ndarray  # [choice]: the node that the choice belongs to


class Region(NamedTuple):
    """A set of targets (`inside`), and the choices that never lead out of the set (`enabled`)."""

    inside: np.ndarray
    enabled: np.ndarray
    counts: np.ndarray  # [node]: how many of its choices are enabled

    @classmethod
    def whole(cls, mdp: Mdp) -> "Region":
        return cls(
            np.ones(mdp.num_targets, bool), np.ones(mdp.first_choice[-1], bool), np.diff(mdp.first_choice)
        )


@kernel
def reverse(mdp: Mdp) -> Backward:
    offsets = np.zeros(mdp.num_targets + 1, np.int32)
    for target in mdp.targets:
        offsets[target + 1] += 1
    for target in range(mdp.num_targets):
        offsets[target + 1] += offsets[target]
    choices, owners = np.empty(len(mdp.targets), np.int32), np.empty(mdp.first_choice[-1], np.int32)
    free = offsets.copy()
    for node in range(len(mdp.first_choice) - 1):
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            owners[choice] = node
            for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
                choices[free[mdp.targets[outcome]]] = choice
                free[mdp.targets[outcome]] += 1
    return Backward(offsets, choices, owners)


@kernel
def distances_to(backward: Backward, enabled: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Return, for each target, the length of the shortest path by enabled choices to a target in `goals`.

    A path may take any possible outcome of a choice. A target with no such path gets `UNREACHED`.
    """
    distances, queue = np.full(len(goals), UNREACHED, np.int32), np.empty(len(goals), np.int32)
    head = tail = 0
    for target in range(len(goals)):
        if goals[target]:
            distances[target], queue[tail], tail = 0, target, tail + 1
    while head < tail:
        target, head = queue[head], head + 1
        for slot in range(backward.offsets[target], backward.offsets[target + 1]):
            choice = backward.choices[slot]
            node = backward.owners[choice]
            if enabled[choice] and distances[node] == UNREACHED:
                distances[node], queue[tail], tail = distances[target] + 1, node, tail + 1
    return distances


@kernel
def reached_from(mdp: Mdp, node_of: np.ndarray, enabled: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, for each target, whether the enabled choices may lead to it from `starts`, in any round."""
    size = len(mdp.first_choice) - 1
    seen, stack, count = np.zeros(mdp.num_targets, np.bool_), np.empty(size, np.int32), 0
    for node in starts:
        seen[node], stack[count], count = True, node, count + 1
    while count:
        count -= 1
        node = stack[count]
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            if enabled[choice]:
                for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
                    target = mdp.targets[outcome]
                    if not seen[node_of[target]] and node_of[target] < size:
                        seen[node_of[target]], stack[count], count = True, node_of[target], count + 1
                    seen[target] = True
    return seen


@kernel
def _remove(mdp: Mdp, backward: Backward, region: Region, lost: np.ndarray, tied_to: np.ndarray) -> None:
    """Remove the targets `lost` from `region`, and then every node that is left with no enabled choice.

    Removing target t also removes tied_to[t].
    """
    stack, count = np.empty(mdp.num_targets, np.int32), 0
    for target in lost:
        region.inside[target], stack[count], count = False, target, count + 1
    while count:
        count -= 1
        target = stack[count]
        if region.inside[tied_to[target]]:
            region.inside[tied_to[target]], stack[count], count = False, tied_to[target], count + 1
        if target < len(region.counts):
            for choice in range(mdp.first_choice[target], mdp.first_choice[target + 1]):
                region.enabled[choice] = False
        for slot in range(backward.offsets[target], backward.offsets[target + 1]):
            choice = backward.choices[slot]
            if region.enabled[choice]:
                node = backward.owners[choice]
                region.enabled[choice] = False
                region.counts[node] -= 1
                if region.counts[node] == 0 and region.inside[node]:
                    region.inside[node], stack[count], count = False, node, count + 1


def almost_sure(rounds: Rounds, backward: Backward, for_ever: bool) -> Region:
    """Return the region from which some policy makes one more visit with probability 1.

    With `for_ever`, the policy must make infinitely many visits.
    """
    mdp, size = rounds.mdp, rounds.mdp.num_nodes
    region, tied_to = Region.whole(mdp), np.arange(mdp.num_targets)
    if for_ever:
        tied_to[rounds.visits] = np.arange(size, mdp.num_targets - 1)
    is_end, lost = np.arange(mdp.num_targets) >= size, np.array([mdp.num_targets - 1])
    while len(lost):
        _remove(mdp, backward, region, lost, tied_to)
        distances = distances_to(backward, region.enabled, region.inside & is_end)
        lost = np.flatnonzero(region.inside & (distances == UNREACHED))
    return region


def end_components(mdp: Mdp, backward: Backward, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the maximal end components among the nodes marked in `among`.

    An end component is a set of nodes in which a policy can stay for ever and reach every member. Returns two
    arrays. The first has, for each target, the lowest member of its component, or the target itself if it is
    in none. The second marks the choices that stay within a component.
    """
    region, untied = Region.whole(mdp), np.arange(mdp.num_targets)
    _remove(mdp, backward, region, np.flatnonzero(~among), untied)
    while True:
        leaders = leaders_of(mdp, region.enabled)
        if not _cut(mdp, region, leaders):
            return leaders, region.enabled
        lost = np.flatnonzero(region.inside[: mdp.num_nodes] & (region.counts == 0))
        _remove(mdp, backward, region, lost, untied)


@kernel
def leaders_of(mdp: Mdp, enabled: np.ndarray) -> np.ndarray:
    """Return each target's *leader*: the lowest member of its strongly connected component.

    Only the enabled choices count as edges.
    """
    size = len(mdp.first_choice) - 1
    offsets, targets, count = np.zeros(size + 1, np.int32), np.empty(len(mdp.targets), np.int32), 0
    for node in range(size):
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            if enabled[choice]:
                for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
                    targets[count], count = mdp.targets[outcome], count + 1
        offsets[node + 1] = count
    members, bounds = strong_components(offsets[:-1], offsets[1:], targets)
    leaders = np.empty(mdp.num_targets, np.int32)
    for target in range(mdp.num_targets):
        leaders[target] = target
    for component in range(len(bounds) - 1):
        first = size
        for place in range(bounds[component], bounds[component + 1]):
            first = min(first, members[place])
        for place in range(bounds[component], bounds[component + 1]):
            leaders[members[place]] = first
    return leaders


@kernel
def _cut(mdp: Mdp, region: Region, leaders: np.ndarray) -> int:
    """Disable the choices that may leave their component, and return how many were disabled."""
    count = 0
    for node in range(len(region.counts)):
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
                if region.enabled[choice] and leaders[mdp.targets[outcome]] != leaders[node]:
                    region.enabled[choice] = False
                    region.counts[node] -= 1
                    count += 1
    return count
