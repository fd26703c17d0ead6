"""What the kernels know of an env's movers, and what they keep for each run."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.shield.movers.records import Rules, Runs

WALKS, CHASES, FOLLOWS = range(3)
# A route is `length` of `legs`, from `first`. Its mover begins at `start` among them.
HABIT = np.dtype([(name, "i4") for name in ("kind", "first", "length", "start", "can_turn")])
LEG, HEADING, SIGHTED = range(3)  # a run's notes, each with room for every mover
SLOT = 3  # numbers of the observation for a mover: how near it is, how far down, and how far right


class CrowdRules(NamedTuple):
    shield: Rules
    habits: np.ndarray  # [mover]
    legs: np.ndarray
    starts: np.ndarray  # where those with no route may begin
    cells: np.ndarray  # [state, 2] on a map, and else empty
    has_diagonals: bool
    slots: int


class CrowdRuns(NamedTuple):
    standing: np.ndarray  # this and `moves` are the shield's
    moves: np.ndarray
    shield: Runs
    episodes: np.ndarray  # the batch's
    movers: np.ndarray  # [run, mover]: their states
    notes: np.ndarray  # [run, note, mover]
    steps: np.ndarray  # [run, state]: to the agent, for chasers and on a graph
