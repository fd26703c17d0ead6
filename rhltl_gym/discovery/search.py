"""Finds an env's moves by trying every action in copies of it, along every way that its draws can fall."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.errors import InputError, LimitError
from rhltl_gym.base.progress import Progress
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.chance.branches import (
    NUM_SAMPLES,
    SAMPLED,
    Follower,
    Script,
    StartAgain,
    Unfollowable,
    are_alike,
    listed,
)
from rhltl_gym.discovery.chance.outside import Outside
from rhltl_gym.discovery.chance.stand_ins import StandIns
from rhltl_gym.discovery.constants import constants_of
from rhltl_gym.discovery.copies import Snapshot, why_uncopyable
from rhltl_gym.discovery.model import CUT, ENDED, OwnLimit, name_of, refusal
from rhltl_gym.discovery.step_limit import Outcome, Rows, Stop, find_limit

# These limit how many different copies of one state are explored. The larger limit applies to the copies that
# come from the move that first finds the state.
_WAYS_IN, _WAYS_AT_ONCE = 2, 8
_FOLLOWED = (
    "Only a draw with known chances can be modelled: choice, integers, binomial, a shuffle of a few items, "
    "or a random() or uniform() that is compared with numbers. Write it with those, from env.np_random and "
    "with no loop that draws again, or register an adapter."
)


class UnexplorableError(InputError):
    """The env can't be copied, or its draws can't be followed."""


class Findings(NamedTuple):
    """The result of exploring an env.

    Attributes:
        steps: the number of steps after which the env ends every episode, if there is one.
        own_limit: that limit, if trials found it and the state leaves its counter out.
        is_doubtful: whether a step drew from a stand-in, or a long walk left the model.
    """

    start: Outcome
    rows: Rows
    steps: int | None
    own_limit: OwnLimit | None
    is_doubtful: bool


class Plan(NamedTuple):
    """How to explore an env.

    `read` gives a copy's state and labels, and `actions` the actions to try in a state. With `has_table`, the
    chances come from the env's table, so a draw with unknown chances is allowed. `steps` is the step limit if
    it is known. Otherwise `seeks_limit` says whether to look for one.
    """

    read: Callable[[Any], tuple[Hashable, frozenset[str]]]
    actions: Callable[[Hashable], Iterable[int]]
    max_states: int
    has_table: bool = False
    steps: int | None = None
    seeks_limit: bool = True


def explore(env: Any, plan: Plan) -> Findings:
    """Find every state that the env can reach from its present one, with the chances of each move."""
    follower = Follower(may_be_blind=plan.has_table)
    with follower.patches, np.errstate(all="ignore"):
        try:
            findings = _Search(env, plan, follower).run()
        except Unfollowable as error:
            raise refusal(env, f"{error}. {_FOLLOWED}", UnexplorableError) from None
    if not plan.has_table and (lines := [line for line, how in follower.treatment.items() if how == SAMPLED]):
        warn(
            "sampled-draw",
            f"The draw at {listed(lines)} can't be followed. It changed neither the state nor the episode's "
            f"end at {NUM_SAMPLES} values across its range, both ends among them, so the model leaves it "
            "out. If a value between those would matter, register an adapter.",
        )
    return findings


def too_coarse(env: Any, state: Hashable, fault: str) -> Exception:
    """Return the error for a state in which the env doesn't always behave the same way."""
    return refusal(
        env,
        f"the state {state!r} {fault} from one visit to another. Either state_of leaves out something that "
        "matters, or the env is not deterministic in a way that can't be seen.",
    )


class _Search:
    def __init__(self, env: Any, plan: Plan, follower: Follower) -> None:
        self._env, self._plan, self._follower = env, plan, follower
        self._stand_ins = StandIns(follower)
        self._start = Outcome(*plan.read(env), "")
        self._watch: Callable[[Callable[[], Any]], Any] | None = None
        self._has_strayed = False
        # These are the places of the tables that `step` was seen to change.
        self._changing: set[tuple[str, ...]] = set()
        try:
            self._first = Snapshot(env, self._stand_ins)
        except Exception as error:  # Copying runs the env's own code.
            raise self._uncopyable(error) from error
        self._lacking, self._outside = self._first.lacking, Outside(self._first.kept)

    def run(self) -> Findings:
        with self._outside.undisturbed(self._stand_ins):
            before = self._outside.generator_states()
            try:
                return self._findings()
            finally:
                # The env or another thread has drawn from a real generator. A second, traced search finds the
                # line if it was the env.
                if self._outside.generator_states() != before:
                    self._watch = self._outside.watched
                    self._findings()

    def _findings(self) -> Findings:
        while True:
            with contextlib.suppress(StartAgain):
                root, steps = self._restored(self._first, self._start), self._plan.steps
                self._constants = [each for each in constants_of(root) if each.place not in self._changing]
                self._shared = {id(part): part for each in self._constants for part in each.parts}
                self._root = self._snapshot(root)
                rows, limit = self._rows(steps), None
                if steps is None and self._hides_something and (self._plan.seeks_limit or self._stops):
                    limit = find_limit(self._env, self._start, rows, self._walk, self._stops)
                if limit is not None:
                    self._require_one_step_of_termination(limit)
                    steps = limit.steps
                    if self._was_cut:
                        rows = self._rows(steps)
                self._require_constant()
                if self._plan.read(self._env)[0] != self._start.state:
                    raise self._unfaithful()
                steps = steps or self._shown_limit(rows)
                return Findings(
                    self._start, rows, steps, limit, bool(self._follower.treatment) or self._has_strayed
                )

    def _require_one_step_of_termination(self, limit: OwnLimit) -> None:
        """Refuse a state that only sometimes terminates, unless all trials agree on one step limit."""
        for (_, terminated), state in self._stops.items():
            if terminated and limit.varies and not self._plan.has_table:
                raise too_coarse(self._env, state, "moves differently")

    def _shown_limit(self, rows: Rows) -> int | None:
        """Return the limit of a step counter that is part of the state, or None.

        There is such a limit if every run that lasts is truncated at the same step, and none sooner.
        """
        if not self._was_cut:
            return None
        layer, seen = {self._start}, set()
        for steps in range(1, len(rows) + 1):
            seen |= layer
            reached = {to for source in layer for chances in rows[source].values() for to in chances}
            layer = {outcome for outcome in reached if not outcome.ending}
            if any(outcome.ending == CUT for outcome in reached) or layer & seen:
                return None if layer else steps
        return None

    def _require_constant(self) -> None:
        if changed := {each.place for each in self._constants if each.table != each.original}:
            self._changing |= changed
            raise StartAgain

    def _rows(self, limit: int | None) -> Rows:
        """Search breadth first, and return the outcomes of each action in each state.

        A truncation before step `limit` is put down to the state, and a later one to the step counter.
        """
        rows: Rows = {}
        self._scripts: dict[tuple[Outcome, int, Outcome], Script] = {}
        self._depths = {self._root.digest: 0}
        self._stops: dict[Stop, Hashable] = {}  # Each stop maps to a state in which it was seen.
        self._hides_something = self._was_cut = False
        ways_in = collections.Counter([self._start])
        pending = collections.deque([(self._start, self._root, 0)])
        progress = Progress()
        with progress.shown(f"Exploring {name_of(self._env)}"):
            while pending:
                source, snapshot, depth = pending.popleft()
                if limit is not None and depth >= limit and source in rows:
                    continue  # An env may do anything once its episode is over.
                row, sees_cuts = {}, limit is None or depth + 1 < limit
                for action in self._plan.actions(source.state):
                    arrivals: list[tuple[Outcome, Any, Script]] = []
                    move = functools.partial(self._move, source, snapshot, action, sees_cuts, arrivals)
                    row[action] = self._follower.outcomes(move)
                    new = {reached for reached in row[action] if reached not in ways_in}
                    for reached, world, script in arrivals:
                        if script:
                            self._scripts.setdefault((source, action, reached), script)
                        self._was_cut |= reached.ending == CUT
                        ways = ways_in.setdefault(reached, 0)
                        if reached.ending or ways >= (_WAYS_AT_ONCE if reached in new else _WAYS_IN):
                            continue
                        after = self._snapshot(world)
                        if (digest := after.digest) not in self._depths:
                            self._depths[digest], ways_in[reached] = depth + 1, ways + 1
                            self._hides_something |= ways > 0
                            pending.append((reached, after, depth + 1))
                if (first := rows.setdefault(source, row)) is not row:
                    self._compare(source, first, row, depth)
                if len(ways_in) > self._plan.max_states:
                    raise LimitError(
                        f"{name_of(self._env)} has more than {self._plan.max_states:,} states. Leave "
                        "counters and clocks out of state_of, or pass a larger max_states."
                    )
                progress(len(rows) / len(ways_in), f"{len(rows):,} of {len(ways_in):,} states")
        return rows

    def _compare(self, source: Outcome, first: dict[int, Any], second: dict[int, Any], depth: int) -> None:
        """Refuse the env if two copies of one state move differently, unless a counter ended one."""
        by_clock = (CUT, ENDED) if always_terminates(second) else (CUT,)
        for action, chances in first.items():
            again = second[action]
            if not (
                self._plan.has_table or are_alike(_without(by_clock, chances), _without(by_clock, again))
            ):
                raise too_coarse(self._env, source.state, "moves differently")
            if chances.keys() != again.keys() and any(each.ending in by_clock for each in again):
                self._stops[depth + 1, ENDED in by_clock] = source.state

    def _move(
        self, source: Outcome, snapshot: Snapshot, action: int, sees_cuts: bool, arrivals: Any
    ) -> Outcome:
        world = self._restored(snapshot, source)
        reached = self._step(world, action, sees_cuts)
        arrivals.append((reached, world, self._follower.script))
        return reached

    def _step(self, world: Any, action: int, sees_cuts: bool = True) -> Outcome:
        try:
            result = self._watch(lambda: world.step(action)) if self._watch else world.step(action)
        except Exception as error:
            if self._lacking and not self._follower.symbolic_lines:
                raise self._uncopyable(error) from error
            raise
        # For an env with a table, a check at each step would take longer than reading the table.
        if self._constants and not self._plan.has_table:
            self._require_constant()
        ending = ENDED if result[2] else CUT if sees_cuts and result[3] else ""
        reached = Outcome(*self._plan.read(world), ending)
        # Hashing must happen during the play, while a symbol in the state can still be settled.
        hash(reached)
        return reached

    def _walk(self) -> "_Walker":
        return _Walker(self, self._root.restore())

    def _snapshot(self, world: Any) -> Snapshot:
        return Snapshot(world, self._stand_ins, is_copy=True, shared=self._shared)

    def _restored(self, snapshot: Snapshot, now: Outcome) -> Any:
        try:
            copied = snapshot.restore()
            is_faithful = self._plan.read(copied)[0] == now.state
        except Exception as error:  # Copying runs the env's own code.
            raise self._uncopyable(error) from error
        if not is_faithful:
            raise self._unfaithful()
        return copied

    def _uncopyable(self, error: Exception) -> Exception:
        return refusal(self._env, why_uncopyable(self._env, error), UnexplorableError)

    def _unfaithful(self) -> Exception:
        reason = "a copy doesn't keep its state, or a step of a copy moves the original too."
        return refusal(self._env, f"{reason} Register an adapter for it.", UnexplorableError)


class _Walker:
    """Steps a single copy of the env for a whole walk, as `find_limit` needs."""

    def __init__(self, search: _Search, world: Any) -> None:
        self._search, self._world = search, world

    def step(self, source: Outcome, action: int, aim: Outcome) -> Outcome:
        search = self._search
        script = search._scripts.get((source, action, aim), ())
        reached = search._follower.play(lambda: search._step(self._world, action), script)
        search._has_strayed |= reached[:2] != aim[:2]
        return reached

    def was_met_sooner(self, steps: int) -> bool:
        return self._search._depths.get(self._search._snapshot(self._world).digest, steps) < steps


def always_terminates(row: dict[int, dict[Outcome, float]]) -> bool:
    """Whether every outcome of every action terminates, as at the last step of a clock."""
    return all(outcome.ending == ENDED for chances in row.values() for outcome in chances)


def _without(endings: tuple[str, ...], chances: dict[Outcome, float]) -> dict[Outcome, float]:
    """Return `chances` with each of `endings` counted as an episode that goes on."""
    merged: dict[Outcome, float] = collections.defaultdict(float)
    for outcome, chance in chances.items():
        merged[outcome._replace(ending="") if outcome.ending in endings else outcome] += chance
    return merged
