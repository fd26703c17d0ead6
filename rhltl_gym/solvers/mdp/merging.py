"""Builds a smaller MDP by merging sets of nodes into single nodes."""

import numpy as np

from rhltl_gym.jit.compiling import hot
from rhltl_gym.solvers.mdp.model import Mdp


def numbered(leaders: np.ndarray, is_open: np.ndarray, succeeds: np.ndarray) -> np.ndarray:
    """Return each target's number in the merged MDP.

    Targets marked in `is_open` get one number for each leader. The two numbers after those stand for success
    and failure, and each other target gets one of them, as `succeeds` says.
    """
    is_leader = is_open & (leaders == np.arange(len(leaders)))
    size = np.count_nonzero(is_leader)
    ends = np.where(succeeds, size, size + 1)
    return np.where(is_open, np.cumsum(is_leader)[leaders] - 1, ends).astype(np.int32)


def merge(mdp: Mdp, merged_of: np.ndarray, choices: np.ndarray, owners: np.ndarray) -> tuple[Mdp, np.ndarray]:
    """Return the merged MDP that has only `choices`, and those choices in their new order.

    `choices` must include at least one choice for every merged node.
    """
    owners = merged_of[owners[choices]]
    choices, sizes = choices[np.argsort(owners, kind="stable")], np.bincount(owners)
    counts = mdp.first_outcome[choices + 1] - mdp.first_outcome[choices]
    merged = Mdp.empty(len(sizes), len(choices), int(counts.sum()), len(sizes) + 2)
    np.cumsum(sizes, out=merged.first_choice[1:])
    np.cumsum(counts, out=merged.first_outcome[1:])
    _copy_outcomes(mdp, choices, merged_of, merged)
    return merged, choices


@hot
def _copy_outcomes(mdp: Mdp, choices: np.ndarray, merged_of: np.ndarray, merged: Mdp) -> None:
    count = 0
    for choice in choices:
        for outcome in range(mdp.first_outcome[choice], mdp.first_outcome[choice + 1]):
            merged.targets[count], merged.chances[count] = (
                merged_of[mdp.targets[outcome]],
                mdp.chances[outcome],
            )
            count += 1
