"""Remembers repaired ranks, so that the envs of a batch need not each repair the same ones.

The repaired ranks depend only on which nodes are open, and movers keep closing the same few sets of nodes.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import copy_into, hot, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.movers.records import CLEAR
from rhltl_gym.solvers.games.moves import LOST

_ENTRIES_PER_RUN, _MOST_ENTRIES = 8, 1024
_MOST_NODES = 4096  # A lookup reads every node, so on a large map a local repair is quicker.


class RankMemo(NamedTuple):
    """A hash table that belongs to one thread. A new entry overwrites the one in its place."""

    is_open: np.ndarray  # [entry, automaton state, place]
    ranks: np.ndarray  # [entry, automaton state, place]

    @classmethod
    def for_runs(cls, num_runs: int, ranks: np.ndarray) -> "RankMemo":
        """Every entry starts as a true one: with no node open, every rank is `LOST`."""
        entries = min(_ENTRIES_PER_RUN * num_runs, _MOST_ENTRIES) if ranks.size <= _MOST_NODES else 0
        shape = (entries, *ranks.shape)
        return cls(np.zeros(shape, bool), np.full(shape, LOST, np.int32))


@hot
def _entry_for(memo: RankMemo, shut_by: np.ndarray) -> int:
    key = 0
    for state in range(len(shut_by)):
        for place in range(shut_by.shape[1]):
            if shut_by[state, place] != CLEAR:
                key += (place + state + 1) * (place + 1)
    return widened(mix(np.uint64(key), 0) % np.uint64(len(memo.ranks)))


@hot
def recall(memo: RankMemo | None, shut_by: np.ndarray, ranks: np.ndarray) -> bool:
    """Fill in `ranks` and return True, if the memo has the ranks for the nodes that `shut_by` leaves open."""
    if memo is None:  # numba drops the rest only if this test stands alone.
        return False
    if len(memo.ranks) == 0:
        return False
    entry, differs = _entry_for(memo, shut_by), False
    for state in range(len(ranks)):
        for place in range(ranks.shape[1]):
            differs |= memo.is_open[entry, state, place] != (shut_by[state, place] == CLEAR)
    if not differs:
        for state in range(len(ranks)):
            copy_into(ranks[state], memo.ranks[entry, state])
    return not differs


@hot
def remember(memo: RankMemo | None, shut_by: np.ndarray, ranks: np.ndarray) -> None:
    """Keep `ranks` as the ranks for the nodes that `shut_by` leaves open."""
    if memo is None:
        return
    if len(memo.ranks) == 0:
        return
    entry = _entry_for(memo, shut_by)
    for state in range(len(ranks)):
        copy_into(memo.ranks[entry, state], ranks[state])
        for place in range(ranks.shape[1]):
            memo.is_open[entry, state, place] = shut_by[state, place] == CLEAR
