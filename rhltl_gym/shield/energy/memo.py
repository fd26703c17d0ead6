"""Remembers the energy shield's states, since a batch meets each many times.

While one pair is tracked, the moves, the observation and what each action leads to depend on that pair
alone. So a step from a known state by a known action is a look-up. A memo that is full starts afresh.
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
_UNKNOWN = 0  # no shield state has this place
_ACTION_BITS = 10

# An env's place in the memo and, while that is unknown, the place and the action that it came by.
_VISITOR = np.dtype([("place", "i4"), ("source", "i4"), ("action", "i4"), ("executed", "i4")])


class Memo(NamedTuple):
    """Each thread has its own. The defaults let an env that version 0.1 pickled be opened."""

    pairs: np.ndarray  # [place] of PAIR
    standings: np.ndarray  # [place] of STANDING
    moves: np.ndarray  # [place, action] of MOVE
    parts: np.ndarray  # [place, ...]: the observation after its rewards
    links: Any = None  # [place, action]: the next place, then _ACTION_BITS of the executed action
    by_hash: Any = None  # the last place to be taken by a pair with each hash
    visitors: Any = None  # [env] of _VISITOR
    last_place: Any = None  # one number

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
    """Between passes only: during one, an env's place may be all that is known of it."""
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
    """Make `action` or its replacement, and return which. Only the state is right until `look`."""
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
    """The same as `tracking.survey` and then `write_parts`."""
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
