"""A beam search over the move sequences that the shield allows, scored by expected reward.

A random move earns the mean over its outcomes, and its path goes on from the likeliest.
"""

from typing import Any, NamedTuple

import numpy as np

from rhltl_agents.baselines.forecast import Forecast, expected_reward, regrown
from rhltl_gym.planning import NOWHERE, advance, copy_run, hot, kernel, likeliest_outcome, mix, prospect

# `visited` hashes the set of states on the path, and `key` adds where it ends and the slack that is left.
_PATH = np.dtype(
    [
        ("score", "f8"),
        ("visited", "u8"),
        ("key", "u8"),
        ("parent", "i8"),
        ("action", "i8"),
        ("outcome", "i8"),
        ("first_action", "i8"),
    ]
)


class Search(NamedTuple):
    rules: Any  # of either shield
    weights: np.ndarray
    level_energies: np.ndarray
    forecast: Forecast
    move_cost: float
    depth: int
    width: int
    discount: float
    optimism: float
    slack_value: float  # for each unit of energy, or each spare step
    most_slack: float
    risk_cost: float = 0.0  # of a violation


@hot
def _gain(search: Search, sightings: np.ndarray, path: np.ndarray, depth: int, state: int, now: int) -> float:
    """Return the estimated reward for entering `state` after the first `depth` states of `path`."""
    if search.forecast.depletes:
        for earlier in range(depth - 1, -1, -1):
            if path[earlier] == state:
                return search.optimism * regrown(search.forecast, depth - earlier)
    mean, certain = expected_reward(search.forecast, sightings[state], now + depth)
    return mean if certain else search.optimism * mean


@hot
def _is_new(seen: np.ndarray, key: np.uint64) -> bool:
    """Add `key` to the hash table `seen`, whose size is a power of 2. Return whether the key was new."""
    slot = np.int64(key >> np.uint64(33)) & (len(seen) - 1)
    while seen[slot] != 0 and seen[slot] != key:
        slot = (slot + 1) & (len(seen) - 1)
    is_new = seen[slot] == 0
    seen[slot] = key
    return is_new


@hot
def _first_allowed(moves: np.ndarray) -> int:
    action = 0
    while action + 1 < len(moves) and not moves[action].allowed:
        action += 1
    return action


@kernel
def best_path(
    search: Search, start: Any, beam: Any, sightings: np.ndarray, outcomes: Any, now: int
) -> tuple[int, np.ndarray]:
    """Return the first action and the states of the best path found.

    `beam` is scratch space for 2 * width runs of the shield.
    """
    rules, width, num_actions = search.rules, search.width, start.moves.shape[1]
    energies, most_slack = search.level_energies, search.most_slack
    kept, candidates = np.zeros(2 * width, _PATH), np.zeros(width * num_actions, _PATH)
    paths, ranks = np.zeros((2 * width, search.depth), np.int32), np.zeros(len(candidates))
    seen = np.zeros(1 << int(np.log2(width) + 2), np.uint64)
    copy_run(rules, start, 0, beam, 0)

    begin, end = 0, 1
    for depth in range(search.depth):
        count, weight = 0, search.discount**depth
        for row in range(begin, end):
            here = beam.standing[row].state
            offsets = outcomes.offsets[here * num_actions :]
            for action in range(num_actions):
                move = beam.moves[row, action]
                if not move.allowed:
                    continue
                first, stop = offsets[action], offsets[action + 1]
                outcome = likeliest_outcome(rules, move, outcomes.chances[first:stop])
                if outcome == NOWHERE:
                    continue
                state, path, gain = outcomes.targets[first + outcome], candidates[count], 0.0
                for place in range(first, stop):
                    target = outcomes.targets[place]
                    gain += outcomes.chances[place] * _gain(search, sightings, paths[row], depth, target, now)
                path.parent, path.action, path.outcome = row, action, outcome
                path.first_action = kept[row].first_action if depth else action
                path.visited = kept[row].visited + mix(np.uint64(0), state)
                key = mix(path.visited, state)
                risk, slack, key = prospect(rules, energies, beam.standing[row], move, most_slack, key)
                loss, slack_worth = search.risk_cost * risk, search.slack_value * slack
                gain -= search.move_cost * search.weights[here, action]
                path.score, path.key = kept[row].score + weight * (gain - loss), key | np.uint64(1)
                ranks[count] = -path.score - weight * slack_worth
                count += 1

        if count == 0:  # every allowed move is a certain violation
            if depth == 0:
                return _first_allowed(start.moves[0]), paths[0, :0].copy()
            return kept[begin].first_action, paths[begin, :depth].copy()
        # The two halves of the scratch space take turns.
        begin = end = width - begin
        seen[:] = 0
        for chosen in np.argsort(ranks[:count]):
            path = candidates[chosen]
            if end < begin + width and _is_new(seen, path.key):
                kept[end] = path
                copy_run(rules, beam, path.parent, beam, end)
                advance(rules, beam, end, path.action, path.outcome)
                for earlier in range(depth):
                    paths[end, earlier] = paths[path.parent, earlier]
                paths[end, depth] = beam.standing[end].state
                end += 1
    return kept[begin].first_action, paths[begin].copy()
