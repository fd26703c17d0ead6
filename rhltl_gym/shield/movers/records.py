"""What the blockable shield's kernels know of the world, and what they keep for each run.

The files of this folder use these terms:

- A *place* is a state of the system. A *node* is a pair of an automaton state and a place.
- A *spot* is a position that a mover can stand on, or that can be blocked. Places that differ only in
  something else, such as the agent's heading, share a spot.
- A *haven* is a node in which the agent can wait for ever.
- A path is *clear* if it reaches a haven within the horizon, no spot on it is blocked, and no mover can reach
  any of its spots as early as the agent.
- A *sighting* is one report of where the movers are. Each sighting has a number, its *stamp*.
- An *anchor* is the spot of a mover that the run plans a way round, since the mover was in the way too long.
- A node is *shut* if blocked spots or anchors leave no clear path that begins with it, and else *open*.
- The *setback* is the number of steps by which others have put off the deadline of the current round.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.shield.deadline.tracking import MOVE_FIELDS, STANDING_FIELDS, Clock
from rhltl_gym.solvers.games.moves import Lists

CLEAR, NO_HAVEN = -1, -2  # what a search gives where no spot is to blame
FAR = 100  # a number of steps to a haven that is more than any horizon
BLOCKED, ANCHORS, CHANGED, BALL = range(4)  # the rows of `Runs.lists`
ON_ITS_SPOT, NEARBY = 1, 2  # where an anchor's mover was last seen

# `free` is the rank that the move would have if the anchors were the only movers. `hindrance` is the spot in
# the move's way. When no clear move leads to a visit, the moves with the least `refuge` are allowed.
MOVE = np.dtype([*MOVE_FIELDS, *((name, "i4") for name in ("free", "hindrance", "refuge"))], align=True)
STANDING = np.dtype(
    [
        *STANDING_FIELDS,
        ("stamp", "i4"),  # the number of the last sighting
        ("unseen", "i8"),  # the steps since the last sighting
        *((f"num_{name}", "i8") for name in ("movers", "blocked", "anchors", "changed")),
        ("setback", "i8"),
        ("loss", "i8"),  # what the next step will add to the setback
        ("free", "i8"),  # the least `free` among the moves
        ("held", "i8"),  # the steps for which movers have been in the way
        ("held_at", "i8"),  # the value of `free` when movers first got in the way
        ("calm", "i8"),  # the steps since a mover was last in the way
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
# What the search numbered `search` has found out about a node. The node is clear if a path enters it by step
# `clear_to`. The spot `hindrance` is in the way if a path enters it at step `hindered_from` or later.
MEMO = np.dtype(
    [("search", "i8"), ("hindrance", "i4"), ("clear_to", "i1"), ("hindered_from", "i1"), ("is_queued", "?")],
    align=True,
)
# One node of the path that `clearing.hindrance` is trying, with the move and the outcome that it has come to.
FRAME = np.dtype([(name, "i8") for name in ("state", "place", "option", "outcome", "hindrance")])


class Graph(NamedTuple):
    """The edges from vertex v lead to `ends[offsets[v] : offsets[v + 1]]`."""

    offsets: np.ndarray
    ends: np.ndarray


class Floor(NamedTuple):
    """The spots, and the steps between them."""

    spot_of: np.ndarray  # [place]
    places: Graph  # the places on each spot
    ahead: Graph  # the spots that a mover may be on one step after each spot, which is among them
    behind: Graph  # the reverse of `ahead`
    before: Graph  # the places with a move that may lead to each place
    stays: np.ndarray  # [place, action]: whether the move leaves the agent on its spot


class Rules(NamedTuple):
    """The first five fields are as in `finite.Rules`. The clock's ranks are for a world with no shut node."""

    clock: Clock
    ways: Lists
    letter_of: np.ndarray
    start: int
    levels: np.ndarray
    onward: np.ndarray  # as in `Solution`
    to_haven: np.ndarray  # [automaton state, place]
    floor: Floor
    horizon: int
    patience: int


class Runs(NamedTuple):
    """Each array has a row for each run. The arrays from `searches` on are scratch space."""

    standing: np.ndarray
    moves: np.ndarray
    tracked: np.ndarray
    near: np.ndarray  # [spot]: the stamp of the last sighting that had a mover within one step of it
    marks: np.ndarray  # [spot]
    lists: np.ndarray  # [list, spot]
    ranks: np.ndarray  # [automaton state, place]: the run's own ranks, if it `has_own_ranks`
    shut_by: np.ndarray  # [automaton state, place]: the spot that shuts the node, or CLEAR
    searches: np.ndarray  # the number of the latest search
    seen: np.ndarray  # [spot]: the last search that met the spot
    memos: np.ndarray  # [automaton state, place]
    queues: np.ndarray  # [2, node]
    frames: np.ndarray  # [step of a path]
