"""Finds the agent's own moves in copies of an env whose movers and blocked states can't be removed.

These others may have caused any result of a move, so the move is tried again with them in other positions.
Whatever hinders a move stands where the move aims. So a move is *settled* once it has had the same result in
trials that have no occupied position in common.
"""

import random
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

from rhltl_gym.base.errors import LimitError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.copies import Snapshot
from rhltl_gym.discovery.model import ENDED, Model, Needs, end_name, name_of, refusal
from rhltl_gym.discovery.others import Others, with_spots
from rhltl_gym.worlds.finite.coordinates import Lattice, Point, step_between
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

MOST_TRIALS = 200  # One move is tried at most this often.
# This limit applies once MOST_TRIALS have failed to settle a move, as happens among movers that chase the
# agent.
_FEWER_TRIALS = 30
_LONGEST_ROUND_TRIP = 12  # A random walk gets this many steps to return to its state.
_MOST_STATES_BACK = 8  # A state with no round trip is approached from at most this many states back.


class Trial(NamedTuple):
    state: Hashable
    labels: frozenset[str]
    ending: str
    taken: set[Hashable]  # Others occupied these positions, before the move or after it.


class Move:
    """The trials of one action in one state.

    Attributes:
        results: one trial for each result, whose `taken` has the places that were taken every time.
        worlds: for each new state that the move has led to, the env as it first was there.
    """

    def __init__(self, state: Hashable) -> None:
        self.state = state
        self.results: dict[tuple[Hashable, str], Trial] = {}
        self.worlds: dict[Hashable, Snapshot] = {}

    def note(self, trial: Trial) -> None:
        if trial.state == self.state and self.state in trial.taken:
            return  # Somebody stepped onto the agent, so the trial says nothing of where the move aims.
        key = trial.state, trial.ending
        self.results[key] = trial._replace(taken=trial.taken & self.results.get(key, trial).taken)
        if (trial.state, "") in self.results:  # The episode can go on there, so the move doesn't end it.
            self.results.pop((trial.state, ENDED), None)

    def is_settled(self, apart_from: set[Hashable]) -> bool:
        return any(trial.taken <= apart_from for trial in self.results.values())

    @property
    def result(self) -> Trial | None:
        """The result that the fewest others can have caused, or None if no trial has counted."""
        return min(
            self.results.values(), key=lambda to: (len(to.taken), to.state == self.state), default=None
        )


class Trials:
    """Builds a model by trying each move until it is settled."""

    def __init__(self, read: Callable[[Any], tuple[Hashable, frozenset[str]]], others: Others) -> None:
        self._read, self._others = read, others
        self._draw = random.Random(0)
        self._always_taken: set[Hashable] | None = None
        self._has_waited = False  # This is set once some move has used up all its trials.
        # For each state, this holds the first snapshot and the last two.
        self._worlds: dict[Hashable, list[Snapshot]] = {}
        # For each state, this holds the state and the action that first led there.
        self._ways_in: dict[Hashable, tuple[Hashable, int]] = {}

    def step(self, world: Any, action: int) -> Trial:
        before = self._others.taken(world)
        ending = ENDED if world.step(action)[2] else ""
        after = self._others.taken(world)
        self._always_taken = before & after & (before if self._always_taken is None else self._always_taken)
        return Trial(*self._read(world), ending, before | after)

    def model(self, env: Any, needs: Needs, declared: Collection[str]) -> Model:
        found = [Trial(*self._read(env), "", set())]
        self._worlds[found[0].state] = [Snapshot(env)]
        tried: dict[Hashable, list[Move]] = {}
        for here in found:  # The list grows as new states are found.
            if len(found) > needs.max_states:
                raise LimitError(
                    f"{name_of(env)} has more than {needs.max_states:,} states. Leave the movers, counters "
                    "and clocks out of state_of, or pass a larger max_states."
                )
            tried[here.state] = self._try_moves(here.state, needs.num_actions)
            for action, move in enumerate(tried[here.state]):
                to = move.result
                if to and not to.ending and to.state not in self._worlds:
                    self._worlds[to.state] = [move.worlds[to.state]]
                    self._ways_in[to.state] = here.state, action
                    found.append(to)
                move.worlds.clear()
        return _assembled(found, _results(env, tried), declared)

    def _try_moves(self, state: Hashable, num_actions: int) -> list[Move]:
        moves = [Move(state) for _ in range(num_actions)]
        open_actions = list(range(num_actions))
        for attempt in range(_FEWER_TRIALS if self._has_waited else MOST_TRIALS):
            if attempt and not self._let_time_pass(state, num_actions, _MOST_STATES_BACK):
                continue
            for action in open_actions:
                move, world = moves[action], self._worlds[state][-1].restore()
                move.note(trial := self.step(world, action))
                if not trial.ending and trial.state not in self._worlds and trial.state not in move.worlds:
                    move.worlds[trial.state] = Snapshot(world)
            # More trials can't rule out those who never move.
            fixed = self._always_taken if self._always_taken and self._has_waited else set()
            open_actions = [action for action in open_actions if not moves[action].is_settled(fixed)]
            if not open_actions:
                return moves
        self._has_waited = True
        return moves

    def _let_time_pass(self, state: Hashable, num_actions: int, states_back: int) -> bool:
        """Look for a later snapshot with the agent in `state`, and return whether one was found.

        The agent may be unable to wait, so it walks at random until it is back. If that fails, time passes
        in the state before, and the agent comes in again.
        """
        worlds = self._worlds[state]
        world, steps = worlds[-1].restore(), 0
        while steps < _LONGEST_ROUND_TRIP:
            trial, steps = self.step(world, self._draw.randrange(num_actions)), steps + 1
            if trial.ending or trial.state == state:
                break
        if trial.ending and steps == 1 and len(worlds) > 1:  # In that world, every action may be fatal.
            worlds.pop()
        if (trial.state, trial.ending) != (state, "") and states_back and state in self._ways_in:
            source, action = self._ways_in[state]
            self._let_time_pass(source, num_actions, states_back - 1)
            trial = self.step(world := self._worlds[source][-1].restore(), action)
        if is_back := (trial.state, trial.ending) == (state, ""):
            worlds[1:] = [*worlds[1:][-1:], Snapshot(world)]
        return is_back


def _results(env: Any, tried: dict[Hashable, list[Move]]) -> dict[Hashable, list[Trial | None]]:
    """The result of each move, or None for one that is left out since somebody may have hindered it."""
    moves = [move for row in tried.values() for move in row]
    steps = [(move.state, move.result.state) for move in moves if move.result]
    lattice = Lattice.of({*tried, *(to for _, to in steps)}, steps)
    if lattice is None:
        results = {move: to for move in moves if (to := move.result) and not to.taken}
    else:
        results = _unhindered(list(tried.values()), lattice)
    if unsettled := [move for move in moves if move not in results]:
        places = {place for trial in unsettled[0].results.values() for place in trial.taken}
        problem = (
            f"others were in the way of a move from {unsettled[0].state!r} in every trial, at "
            f"{sorted(places or [unsettled[0].state], key=repr)}."
        )
        fix = "Keep the others in one attribute of the env, a list or a set, which can be emptied in a copy."
        if lattice is None or not any(map(results.get, next(iter(tried.values())))):
            raise refusal(env, f"{problem} {fix}")
        warn(
            "reduced-model",
            f"In {name_of(env)}, {problem} Such moves are masked, and the model lacks whatever only they "
            f"lead to. {fix}",
        )
    return {state: [results.get(move) for move in row] for state, row in tried.items()}


def _unhindered(rows: list[list[Move]], lattice: Lattice) -> dict[Move, Trial]:
    """Return the results of the moves that nobody hindered, in an env whose states are coordinates.

    Others that never left their positions can't have hindered a move that aims elsewhere. The moves that had
    nobody near show where each action aims.
    """
    shown: list[set[Point | None]] = [set() for _ in rows[0]]
    for row in rows:
        for action, move in enumerate(row):
            if (to := move.result) and to.taken.isdisjoint(lattice.neighbours(move.state)):
                shown[action].add(step_between(move.state, to.state))
    unclaimed = set(lattice.steps).difference(*shown)
    results = {}
    for row in rows:
        for action, move in enumerate(row):
            if (to := move.result) is None or (to.ending and to.state in to.taken):
                continue
            aims = unclaimed | shown[action]
            is_as_aimed = to.state != move.state and step_between(move.state, to.state) in shown[action]
            if is_as_aimed or not any(step_between(move.state, place) in aims for place in to.taken):
                results[move] = to
    return results


def _assembled(
    found: list[Trial], rows: dict[Hashable, list[Trial | None]], declared: Collection[str]
) -> Model:
    """Build the model from the states that were found and the result of each move."""
    ends = [to for row in rows.values() for to in row if to and to.ending]
    endings = {(each.state, each.ending) for each in (*found, *ends)}

    def name(to: Trial) -> Hashable:
        return end_name(to.state, to.state, to.ending, endings)

    moves: dict[Hashable, Any] = {
        state: [to and (name(to), 1.0) for to in row] for state, row in rows.items()
    }
    moves |= {name(end): [(name(end), 1.0)] * len(moves[found[0].state]) for end in ends}
    labels = {name(each): each.labels for each in (*found, *ends)}
    system = TransitionSystem.from_moves(moves, found[0].state, labels, declared)
    aliases = {name(end): end.state for end in ends if name(end) != end.state}
    return with_spots(Model(system, set(map(name, ends)), aliases))
