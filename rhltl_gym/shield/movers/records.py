"""What the kernels know of a world with others in it, and what they keep for each run.

A *node* is an automaton state and a place. An *anchor* is the spot of a mover who is planned round.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.shield.deadline.tracking import MOVE_FIELDS, STANDING_FIELDS, Clock
from rhltl_gym.solvers.games.moves import Lists

CLEAR, NO_HAVEN = -1, -2  # in place of the spot that hinders a path
FAR = 100  # steps to a haven: more than any horizon
BLOCKED, ANCHORS, CHANGED, BALL = range(4)  # a run's lists of spots
ON_ITS_SPOT, NEARBY = 1, 2  # where an anchor's mover was last seen

# `free` is the rank if there were no movers but those planned round. `refuge` orders the moves that are left
# when none leads to a visit.
MOVE = np.dtype([*MOVE_FIELDS, *((name, "i4") for name in ("free", "hindrance", "refuge"))], align=True)
STANDING = np.dtype(
    [
        *STANDING_FIELDS,
        ("stamp", "i4"),  # of the last sighting
        ("unseen", "i8"),  # the steps since then
        *((f"num_{name}", "i8") for name in ("movers", "blocked", "anchors", "changed")),
        ("setback", "i8"),
        ("loss", "i8"),  # what the next step will add to that
        ("free", "i8"),  # the least among the moves
        ("held", "i8"),  # the steps for which movers have been in the way
        ("held_at", "i8"),  # `free` at the first of them
        ("calm", "i8"),  # the steps since the last
        ("obstacle", "i8"),
        *((name, "?") for name in ("is_held", "waiting", "is_cornered", "has_own_ranks")),
    ],
    align=True,
)
# A mover is on the spot if `stamp` is the last sighting's. `shadows` counts the anchors within one step.
MARK = np.dtype(
    [("stamp", "i4"), ("shadows", "i4"), ("anchor", "i1"), ("is_blocked", "?"), ("is_changed", "?")],
    align=True,
)
# In one search, a node is known to be clear up to one place on a path, and hindered from another.
MEMO = np.dtype(
    [("search", "i8"), ("hindrance", "i4"), ("clear_to", "i1"), ("hindered_from", "i1"), ("is_queued", "?")],
    align=True,
)
FRAME = np.dtype([(name, "i8") for name in ("state", "place", "option", "outcome", "hindrance")])


class Graph(NamedTuple):
    offsets: np.ndarray
    ends: np.ndarray


class Floor(NamedTuple):
    spot_of: np.ndarray  # [place]
    places: Graph  # of each spot
    ahead: Graph  # the spots that a mover may be on after one step, its own among them
    behind: Graph
    before: Graph  # the places with a move that may lead to each place
    stays: np.ndarray  # [place, action]: whether the move keeps to its spot


class Rules(NamedTuple):
    """The first five are as in `finite.Rules`. The ranks are those with nothing closed."""

    clock: Clock
    ways: Lists
    letter_of: np.ndarray
    start: int
    levels: np.ndarray
    onward: np.ndarray
    to_haven: np.ndarray  # [automaton state, place]
    floor: Floor
    horizon: int
    patience: int


class Runs(NamedTuple):
    """Each array has a row for each run. Those from `searches` on are scratch space."""

    standing: np.ndarray
    moves: np.ndarray
    tracked: np.ndarray
    near: np.ndarray  # [spot]: the stamp of the last sighting that had a mover within one step of it
    marks: np.ndarray  # [spot]
    lists: np.ndarray  # [list, spot]
    ranks: np.ndarray  # [automaton state, place], while anything is closed
    shut_by: np.ndarray  # the same: the spot that keeps a node out of the ranks, or CLEAR
    searches: np.ndarray  # how many there have been
    seen: np.ndarray  # [spot]: the last search that met it
    memos: np.ndarray  # [automaton state, place]
    queues: np.ndarray  # [2, node]
    frames: np.ndarray  # [step of a path]
