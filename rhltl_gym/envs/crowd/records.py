"""The fixed rules of an env's movers, and the state that the kernels keep for each run."""

from typing import NamedTuple

import numpy as np

from rhltl_gym.shield.movers.records import Rules, Runs

WALKS, CHASES, FOLLOWS = range(3)
# A habit says how one mover moves. Its route is `legs[first : first + length]`, and it begins at index
# `start` of that route. `can_turn` says whether the route can be walked backwards.
HABIT = np.dtype([(name, "i4") for name in ("kind", "first", "length", "start", "can_turn")])
LEG, HEADING, SIGHTED = range(3)  # rows of `notes`: index on the route, direction, states in sight
SLOT = 3  # The observation has three numbers for a mover: how near, how far down and how far right it is.


class CrowdRules(NamedTuple):
    shield: Rules
    habits: np.ndarray  # [mover]
    legs: np.ndarray
    starts: np.ndarray  # the states in which a mover with no route may begin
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
    steps: np.ndarray  # [run, state]: steps to the agent, kept only for chasers or on a graph
