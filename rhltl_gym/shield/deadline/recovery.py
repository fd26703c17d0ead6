"""How a deadline shield goes on after a push, which is a step that its model did not allow.

A run keeps the steps that it had left. If those are too few for a visit, the run is given just as many as a
visit needs, and the difference is the round's *setback*. The finite, the blockable and the continuous shield
all count the step with `tracking.read`, and share these helpers. `lefts` always maps
each automaton state to its steps left.
"""

from typing import Any

from rhltl_gym.shield.deadline.tracking import Clock, try_moves
from rhltl_gym.solvers.games.moves import LOST


def lefts_of(standing: Any, tracked: Any) -> dict[int, int]:
    """The automaton states that a run tracks, each with its steps left."""
    return {state: left for state, left, *_ in tracked[: standing["count"]].tolist()}


def track(standing: Any, tracked: Any, lefts: dict[int, int]) -> None:
    """Make a run track just these automaton states. The caller must then make the mask."""
    standing["count"] = len(lefts)
    tracked["state"][: len(lefts)], tracked["left"][: len(lefts)] = list(lefts), list(lefts.values())


def least_rank(clock: Clock, ways: Any, place: int, letter: int, states: list[int], moves: Any) -> int:
    """Return the least rank of these automaton states in `place`. The mask stays as it is."""
    ranks = (try_moves(clock.script, clock.ranks, ways, place, letter, state, moves) for state in states)
    return min(ranks, default=LOST)
