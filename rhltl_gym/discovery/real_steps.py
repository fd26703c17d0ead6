"""Compares the model of a finite env with real steps of a copy, which draws from real generators.

Exploring replaces the generators that it finds with stand-ins. A generator that it misses, or a draw that a
stand-in misreads, gives a wrong model, and only the env itself can show that.
"""

import collections
import math
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.discovery.chance.outside import Outside
from rhltl_gym.discovery.constants import constants_of
from rhltl_gym.discovery.copies import Snapshot
from rhltl_gym.discovery.model import CUT, ENDED, Needs, refusal
from rhltl_gym.discovery.reach import may_hide_chance
from rhltl_gym.discovery.step_limit import Outcome, Rows

# One move is tried at most this often. A slip of 2% then goes unseen with a chance of 4e-5.
_MOST_TRIES = 500
_PLAIN_TRIES = 3  # This many tries of a move do if the env's code shows no way to draw.
# With more moves than this, the tries of each fall with the square of their number, down to one.
_FEW_MOVES = 64
_MOST_SECONDS = 1.0  # No round begins after this time, so that a slow step can't hold the user up.
_FALSE_ALARM = 1e-9  # This bounds the chance that a correct model is refused, over all its moves.

_ADVICE = (
    "If step draws from a generator that shield_env can't reach, such as one in compiled code, draw from "
    "env.np_random instead. If it depends on something else, put that in state_of. Or register an adapter."
)
_TABLE_ADVICE = "Mend its table P."

Move = tuple[Outcome, int]


class Claim(NamedTuple):
    """What a model says of an env.

    Attributes:
        read: gives the state and the labels of a copy of the env, as `rows` has them.
        steps: the step at which the env's own counter ends the episode, if it has a counter.
        is_doubtful: whether exploring met a draw, which a stand-in may have misread, or an odd outcome.
        is_table: whether `rows` come from a table P, which says nothing about truncation.
    """

    read: Callable[[Any], tuple[Hashable, frozenset[str]]]
    rows: Rows
    steps: int | None
    is_doubtful: bool
    is_table: bool = False


class _TableChangedError(Exception):
    """A step has changed a table that the copies share, so the walks so far prove nothing."""


def require_real_steps_agree(env: Any, claim: Claim, needs: Needs, earlier_models: int) -> None:
    """Refuse the env if a real step has an outcome that the model lacks, or a chance is clearly off.

    The effort halves with each of the `earlier_models`, since some envs are modelled again at every reset.
    """
    if needs.may_be_pushed:
        return
    num_moves = max(_FEW_MOVES, sum(map(len, claim.rows.values())))
    tries = max(1, (_MOST_TRIES * _FEW_MOVES**2 // num_moves**2) >> earlier_models)
    first = Snapshot(env, _itself)
    outside = Outside(first.kept)
    if not (claim.is_doubtful or may_hide_chance(outside.reached)):
        tries = min(tries, _PLAIN_TRIES)
    changing: set[tuple[str, ...]] = set()
    with outside.undisturbed(), np.errstate(all="ignore"):
        outside.reseed(earlier_models)
        while True:
            walks = _Walks(env, claim, needs.time_limit, first.restore(), changing)
            try:
                walks.try_each_move(tries)
                break
            except _TableChangedError:
                continue
    if walks.counts:
        _require_likely(env, claim, walks.counts)


def _itself(generator: Any) -> Any:
    """Return the generator itself, so that the copies share it and don't all draw the same numbers."""
    return generator


class _Walks:
    """Tries the model's moves in copies of the env, and counts their outcomes.

    One copy is stepped for as long as it meets moves that need more tries, since a step is cheaper than a new
    copy.
    """

    def __init__(
        self, env: Any, claim: Claim, time_limit: int | None, root: Any, changing: set[tuple[str, ...]]
    ) -> None:
        self._env, self._claim, self._changing = env, claim, changing
        if root._np_random is None:  # Otherwise each copy would seed one from the operating system.
            root.np_random = np.random.default_rng([0, 1])
        self._constants = [each for each in constants_of(root) if each.place not in changing]
        self._shared = {id(part): part for each in self._constants for part in each.parts}
        self._limits = {claim.steps, time_limit} - {None}
        self._actions = {source: list(row) for source, row in claim.rows.items()}
        self._visits = dict.fromkeys(claim.rows, 0)
        # For each state, this holds a copy in that state and the number of steps that it has taken.
        self._saved: dict[Outcome, tuple[Snapshot, int]] = {}
        self._reached: list[Outcome] = []
        self.counts: dict[Move, collections.Counter[Outcome]] = collections.defaultdict(collections.Counter)
        self._save(Outcome(*claim.read(root), ""), root, 0)

    def try_each_move(self, tries: int) -> None:
        """Try each move up to `tries` times.

        Each round doubles the tries, so the moves are tried evenly even if the time runs out.
        """
        began = time.perf_counter()
        for halvings in reversed(range(tries.bit_length())):
            for source in self._reached:  # The walks add to this list.
                while self._needs_visit(source, tries >> halvings):
                    self._walk(source, tries >> halvings)
            if time.perf_counter() - began > _MOST_SECONDS:
                return

    def _needs_visit(self, source: Outcome, tries: int) -> bool:
        return source in self._visits and self._visits[source] < tries * len(self._actions[source])

    def _save(self, state: Outcome, world: Any, steps: int) -> Any:
        """Keep a snapshot from which later walks can begin, and return the copy that this walk may step."""
        self._require_constant()
        if state not in self._saved:
            self._reached.append(state)
        snapshot = Snapshot(world, _itself, is_copy=True, shared=self._shared)
        self._saved[state] = snapshot, steps
        return snapshot.restore() if snapshot.needs_original else world

    def _require_constant(self) -> None:
        if changed := {each.place for each in self._constants if each.table != each.original}:
            self._changing |= changed
            raise _TableChangedError

    def _walk(self, source: Outcome, tries: int) -> None:
        snapshot, steps = self._saved[source]
        world = snapshot.restore()
        while self._needs_visit(source, tries):
            # Under a time limit, a copy that got here sooner can go further. The first round keeps it cheap.
            if source not in self._saved or (self._limits and tries > 1 and steps < self._saved[source][1]):
                world = self._save(source, world, steps)
            actions, visits = self._actions[source], self._visits[source]
            self._visits[source] = visits + 1
            steps += 1
            source = self._step(world, source, actions[visits % len(actions)], steps)
            if source.ending or steps in self._limits:
                break
        self._require_constant()

    def _step(self, world: Any, source: Outcome, action: int, steps: int) -> Outcome:
        claim = self._claim
        try:
            _, _, terminated, truncated, _ = world.step(action)
        except Exception as error:  # The env's own code may raise anything.
            raise self._lacking(source, action, steps, f"raised {error!r}") from error
        reached = Outcome(*claim.read(world), ENDED if terminated else CUT if truncated else "")
        chances, judged = claim.rows[source][action], reached
        is_cut_by_clock = reached.ending == CUT and (claim.is_table or claim.steps is not None)
        if reached not in chances and (is_cut_by_clock or steps == claim.steps):
            judged = reached._replace(ending="")
        if judged not in chances:
            raise self._lacking(source, action, steps, f"led to {_described(reached)}")
        # On the last step, the clock's ending can't be told from an ending that the move has by chance.
        if len(chances) > 1 and (steps != claim.steps or all(outcome.ending for outcome in chances)):
            self.counts[source, action][judged] += 1
        return reached

    def _lacking(self, source: Outcome, action: int, steps: int, event: str) -> Exception:
        self._require_constant()
        known = " or ".join(map(_described, self._claim.rows[source][action]))
        return _refusal(
            self._env,
            self._claim,
            f"at step {steps} of a trial, action {action} from {source.state!r} {event}, but in the model it "
            f"leads only to {known}.",
        )


def _require_likely(env: Any, claim: Claim, counts: dict[Move, collections.Counter[Outcome]]) -> None:
    """Refuse the env if the counts of outcomes are too unlikely under the model's chances.

    Each move is tested alone, and pooled with the moves that have the same chances in the same order.
    """
    pools: dict[Hashable, list[Move]] = collections.defaultdict(list)
    for source, action in counts:
        chances = tuple(round(chance, 12) for chance in claim.rows[source][action].values())
        for key in ((source, action), (chances, action), (chances, None)):
            pools[key].append((source, action))
    # Chernoff's bound holds for one side of one outcome after a fixed number of tries, so the chance of a
    # false alarm is shared among both sides, three pools, all outcomes and every possible number of tries.
    num_outcomes = sum(len(chances) for row in claim.rows.values() for chances in row.values())
    most_surprise = math.log(6 * num_outcomes * max(num_outcomes, _FEW_MOVES * _MOST_TRIES) / _FALSE_ALARM)
    seen = {move: [each[to] for to in claim.rows[move[0]][move[1]]] for move, each in counts.items()}
    for moves in sorted(pools.values(), key=len):
        source, action = moves[0]
        totals = list(map(sum, zip(*(seen[move] for move in moves), strict=True)))
        tries = sum(totals)
        for (outcome, chance), count in zip(claim.rows[source][action].items(), totals, strict=True):
            if _surprise(count, tries, chance) > most_surprise:
                others = f" (with {len(moves) - 1:,} moves like it counted in)" if len(moves) > 1 else ""
                raise _refusal(
                    env,
                    claim,
                    f"action {action} from {source.state!r} led to {_described(outcome)} in {count:,} of "
                    f"{tries:,} real steps{others}, but the model gives that the chance {chance:.6g}.",
                )


def _surprise(count: int, tries: int, chance: float) -> float:
    """Return the exponent of Chernoff's bound for `count` successes in `tries`.

    A count at least this far from the mean, on the same side, has a chance of at most exp(-exponent).
    """
    sides = ((count, chance), (tries - count, 1 - chance))
    # Rounding can leave no chance at all to the other outcomes.
    return sum(seen * math.log(seen / (tries * max(share, 1e-15))) for seen, share in sides if seen)


def _described(outcome: Outcome) -> str:
    notes = sorted(outcome.labels)
    if outcome.ending:
        notes.append("terminated" if outcome.ending == ENDED else "truncated")
    return f"{outcome.state!r} ({', '.join(notes)})" if notes else repr(outcome.state)


def _refusal(env: Any, claim: Claim, fault: str) -> Exception:
    return refusal(env, f"{fault} {_TABLE_ADVICE if claim.is_table else _ADVICE}")
