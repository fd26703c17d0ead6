"""A cache of the energy shield's states, because a batch of envs meets each state many times.

While only one pair is tracked, the moves, the observation and each action's successor depend on that pair
alone. So a step from a cached state by a known action is a look-up. A *place* is the index of a cached state.
A memo that is full is cleared.
"""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, prefetch, unsigned, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.energy import tracking
from rhltl_gym.shield.energy.tracking import MOVE, PAIR, STANDING, Rules, Trackers
from rhltl_gym.shield.kernels import Encoding, write_parts

_PLACES_PER_ENV = 64
_MOST_BYTES = 8_000_000
_CACHE_LINE = 64
_UNKNOWN = 0  # Place 0 is never used, so it can stand for a state that isn't cached.
_ACTION_BITS = 10

# This record has an env's place in the memo. While that place is unknown, the record also has the previous
# place and the action taken there, so that `look` can link the two.
_VISITOR = np.dtype([("place", "i4"), ("source", "i4"), ("action", "i4"), ("executed", "i4")])


class Memo(NamedTuple):
    """One thread's cache. The fields with defaults are missing from envs that version 0.1 pickled."""

    pairs: np.ndarray  # [place] of PAIR
    standings: np.ndarray  # [place] of STANDING
    moves: np.ndarray  # [place, action] of MOVE
    parts: np.ndarray  # [place, ...]: the part of the observation that follows the rewards
    links: Any = None  # [place, action]: the next place, with the executed action in the low _ACTION_BITS
    by_hash: Any = None  # [hash of a pair]: the place most recently given to a pair with that hash
    visitors: Any = None  # [env] of _VISITOR
    last_place: Any = None  # the highest place in use, as an array with one element

    @classmethod
    def empty(cls, start: int, stop: int, num_actions: int, parts_size: int) -> "Memo":
        place_bytes = (MOVE.itemsize + 4) * num_actions + 4 * parts_size
        most = min(_PLACES_PER_ENV * (stop - start), _MOST_BYTES // place_bytes)
        size = 2 ** (max(most, 2).bit_length() - 1)
        return cls(
            np.zeros(size, PAIR),
            np.zeros(size, STANDING),
            np.zeros((size, num_actions), MOVE),
            np.zeros((size, parts_size), np.float32),
            np.zeros((size, num_actions), np.int32),
            np.zeros(4 * size, np.int32),
            np.zeros(stop, _VISITOR),
            np.zeros(1, np.int64),
        )


@hot
def make_room(rules: Rules, memo: Memo, start: int) -> None:
    """Clear the memo if it is full.

    Call this only between passes over the batch. During a pass, an env's place may be the only record of its
    shield state.
    """
    if memo.last_place[0] + 1 == len(memo.pairs):
        memo.last_place[0] = _UNKNOWN
        for hashed in range(len(memo.by_hash)):
            memo.by_hash[hashed] = _UNKNOWN
        for env in range(start, len(memo.visitors)):
            memo.visitors[env].place = _UNKNOWN


@hot
def restart(rules: Rules, trackers: Trackers, env: int, memo: Memo) -> None:
    tracking.restart_pairs(rules, trackers, env)
    visitor = memo.visitors[env]
    visitor.place, visitor.source = _UNKNOWN, _UNKNOWN


@hot
def move(
    rules: Rules, trackers: Trackers, env: int, memo: Memo, action: int, outcomes: Any, episode: Any
) -> int:
    """Carry out `action`, or its replacement if it is masked, and return the action executed.

    Of the env's trackers, only the system state is sure to be up to date until `look` is called.
    """
    if env + 2 < len(memo.visitors):
        prefetch(memo.links[unsigned(memo.visitors[env + 2].place)], 0)
    visitor = memo.visitors[env]
    link = memo.links[unsigned(visitor.place), unsigned(action)]
    if link:
        visitor.place, executed = link >> _ACTION_BITS, link & ((1 << _ACTION_BITS) - 1)
        standing = trackers.standing[env]
        standing.state = rules.successors[unsigned(standing.state), unsigned(executed)]
        _prefetch_place(memo, unsigned(visitor.place))
        return executed
    executed = action if trackers.moves[env, action].allowed else tracking.replacement(rules, trackers, env)
    tracking.advance_pairs(rules, trackers, env, executed)
    visitor.source, visitor.action, visitor.executed = visitor.place, action, executed
    visitor.place = _UNKNOWN
    return executed


@hot
def _prefetch_place(memo: Memo, place: int) -> None:
    prefetch(memo.pairs, place)
    prefetch(memo.standings, place)
    moves, parts = memo.moves[place], memo.parts[place]
    for action in range(0, len(moves), _CACHE_LINE // 16):
        prefetch(moves, action)
    for number in range(0, len(parts), _CACHE_LINE // 4):
        prefetch(parts, number)


@hot
def look(
    rules: Rules, trackers: Trackers, env: int, memo: Memo, encoding: Encoding, parts: np.ndarray
) -> None:
    """Update an env's trackers and write its observation `parts`, from the memo if possible.

    The result is that of `tracking.survey` followed by `write_parts`.
    """
    visitor, pairs, moves = memo.visitors[env], trackers.pairs[env, 0], trackers.moves[env]
    place, hashed = widened(visitor.place), 0
    is_alone = trackers.standing[env].count == 1
    if place == _UNKNOWN and is_alone:
        hashed = _hash(pairs[0]) & (len(memo.by_hash) - 1)
        place = widened(memo.by_hash[hashed]) * _is_same(memo.pairs[memo.by_hash[hashed]], pairs[0])
    if place != _UNKNOWN:
        pairs[0], trackers.standing[env] = memo.pairs[unsigned(place)], memo.standings[unsigned(place)]
        copy_into(moves, memo.moves[unsigned(place)])
        copy_into(parts, memo.parts[unsigned(place)])
    else:
        tracking.survey(rules, trackers, env)
        write_parts(rules, trackers, env, memo, encoding, parts)
        if is_alone and memo.last_place[0] + 1 < len(memo.pairs):
            place = memo.last_place[0] = memo.by_hash[hashed] = memo.last_place[0] + 1
            memo.pairs[place], memo.standings[place] = pairs[0], trackers.standing[env]
            copy_into(memo.moves[place], moves)
            copy_into(memo.parts[place], parts)
            for action in range(len(moves)):
                memo.links[place, action] = 0
    if visitor.place == _UNKNOWN and place != _UNKNOWN:
        visitor.place = place
        if visitor.source != _UNKNOWN:
            memo.links[visitor.source, visitor.action] = place << _ACTION_BITS | visitor.executed


@hot
def _hash(pair: np.record) -> int:
    return widened(mix(np.uint64((pair.state << 32) + pair.below + (pair.age << 20)), pair.zero_at))


@hot
def _is_same(one: np.record, other: np.record) -> bool:
    same_constraint = (one.below == other.below) & (one.zero_at == other.zero_at)
    return same_constraint & (one.state == other.state) & (one.age == other.age)
