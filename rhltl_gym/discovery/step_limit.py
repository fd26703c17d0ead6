"""Finds the step at which a finite env ends its episodes by a counter that its state leaves out."""

import collections
import itertools
import math
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.model import ENDED, OwnLimit, name_of

LONGEST_WALK = 10_000
_WALKS = 4  # So many walks must agree on a limit.
# At this step and at each doubling of it, a walk checks whether anything in the env still counts steps.
_LOOK_EVERY = 64


class Outcome(NamedTuple):
    state: Hashable
    labels: frozenset[str]
    ending: str  # This is ENDED, CUT, or empty if the episode goes on.


Stop = tuple[int, bool]  # A stop is the step at which a trial ended, and whether it terminated.
# Rows give the chance of each outcome, by state and action.
Rows = dict[Outcome, dict[int, dict[Outcome, float]]]


class Walker(Protocol):
    def step(self, source: Outcome, action: int, aim: Outcome) -> Outcome:
        """Take the action, with the draws that led to `aim` before."""

    def was_met_sooner(self, steps: int) -> bool:
        """Whether the whole env, with what `state_of` leaves out, was the same after fewer steps."""


def find_limit(
    env: Any, start: Outcome, rows: Rows, new_walker: Callable[[], Walker], seen_at: Collection[Stop]
) -> OwnLimit | None:
    """Return the env's own step limit, or None if none is found.

    Each walk puts off the end for as long as the model allows, to see whether the episode ends anyway.
    `seen_at` has the stops that exploring has already met, where a move ended the episode although it doesn't
    always.
    """
    lasting = _lasting_moves(rows)
    lengths = [_length(env, start, lasting, new_walker(), 0)]
    if lengths == [None] and not seen_at:
        return None
    lengths += [*(_length(env, start, lasting, new_walker(), seed) for seed in range(1, _WALKS)), *seen_at]
    return earliest_limit(env, lengths)


def earliest_limit(env: Any, stops: Collection[Stop | None]) -> OwnLimit:
    """Return the earliest of `stops` as the limit to plan for, and warn if they differ.

    A None among `stops` stands for a trial that met no limit.
    """
    met = [stop for stop in stops if stop is not None]
    least, varies = min(met)[0], len(set(stops)) > 1
    if varies:
        warn(
            "unseen-limit",
            f"{name_of(env)} cuts its episodes short by a count that state_of leaves out, and not always at "
            f"the same step. The earliest that was seen is step {least}, which is taken as its time limit. "
            "To be sure of finishing in time, put that count in state_of.",
        )
    return OwnLimit(least, any(terminated for _, terminated in met), varies)


def warn_of_unseen_limit(env: Any) -> None:
    warn(
        "unseen-limit",
        f"{name_of(env)} has cut an episode short by a limit that was not found, so no deadline allows for "
        "it. Put a TimeLimit with that limit inside the shield, around any other wrappers.",
    )


def _lasting_moves(rows: Rows) -> dict[Outcome, list[tuple[int, Outcome]]]:
    """For each state, the moves and outcomes after which the episode can last longest."""
    moves = {
        source: [(a, to) for a, chances in row.items() for to in chances] for source, row in rows.items()
    }
    sources, waiting = collections.defaultdict(list), {source: len(each) for source, each in moves.items()}
    for source, each in moves.items():
        for _, target in each:
            sources[target].append(source)
    bounded = [target for target in sources if not waiting.get(target)]
    heights = dict.fromkeys(bounded, 0)
    # The list grows in order of height, which is the most steps that an episode can last from a state. From a
    # state that never joins the list, an episode can go on for ever.
    for target in bounded:
        for source in sources.get(target, ()):
            waiting[source] -= 1
            if not waiting[source]:
                heights[source] = heights[target] + 1
                bounded.append(source)
    return {
        source: [move for move in each if heights.get(move[1], math.inf) + 1 == heights.get(source, math.inf)]
        for source, each in moves.items()
    }


def _length(
    env: Any, now: Outcome, lasting: dict[Outcome, list[Any]], walker: Walker, seed: int
) -> Stop | None:
    """Return the stop at which a walk ends although the model lets it go on, or None."""
    shares = np.random.default_rng(seed).random(LONGEST_WALK).tolist()
    for steps, share in zip(itertools.count(1), shares):
        if not (moves := lasting.get(now)):
            return None
        action, aim = moves[int(share * len(moves))]
        source, now = now, walker.step(now, action, aim)
        if now.ending and not aim.ending:
            return steps, now.ending == ENDED
        if now.state != aim.state or now.labels != aim.labels:
            warn(
                "state-left-out",
                f"At step {steps} of a trial, action {action} took {name_of(env)} from {source.state!r} to "
                f"{now.state!r}, where before it led to {aim.state!r}. So state_of leaves out something that "
                "matters, and the guarantee holds only until that shows. Put it in state_of.",
            )
            return None
        if steps % _LOOK_EVERY == 0 and steps.bit_count() == 1 and walker.was_met_sooner(steps):
            return None
    return None
