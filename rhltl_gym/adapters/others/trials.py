"""The agent's own moves, found in copies of an env whose others can't be taken out.

A move that stays where it is, or ends the episode, may have been hindered. It is tried again as time goes on,
until no one state was taken in every trial.
"""

from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

from rhltl_gym.adapters.adapter import ENDED, Model, Needs, end_name, name_of
from rhltl_gym.adapters.copies import Snapshot
from rhltl_gym.adapters.others.watching import Others, with_spots
from rhltl_gym.base.errors import LimitError
from rhltl_gym.system.transition_system import TransitionSystem

MOST_TRIALS = 200  # of one move


class Trial(NamedTuple):
    state: Hashable
    labels: frozenset[str]
    ending: str
    taken: set[Hashable]  # by others, before the move or after it


class Trials:
    def __init__(self, read: Callable[[Any], tuple[Hashable, frozenset[str]]], others: Others) -> None:
        self._read, self._others = read, others
        self._fixed: set[Hashable] = set()  # taken for as long as any move has waited
        self._snapshots: dict[Hashable, Snapshot] = {}
        self._found: list[Trial] = []

    def step(self, world: Any, action: int) -> Trial:
        before = self._others.taken(world)
        ending = ENDED if world.step(action)[2] else ""
        return Trial(*self._read(world), ending, before | self._others.taken(world))

    def model(self, env: Any, needs: Needs, declared: Collection[str]) -> Model:
        self._add(Trial(*self._read(env), "", set()), env)
        rows: dict[Hashable, list[Trial]] = {}
        for here in self._found:  # which grows
            if len(self._found) > needs.max_states:
                raise LimitError(
                    f"{name_of(env)} has more than {needs.max_states:,} states. Leave the movers, counters "
                    "and clocks out of state_of, or pass a larger max_states."
                )
            row = [self._settled(here.state, action, None) for action in range(needs.num_actions)]
            wait = next((a for a, to in enumerate(row) if to.state == here.state and not to.ending), None)
            rows[here.state] = [
                self._settled(here.state, a, wait) if to.ending else to for a, to in enumerate(row)
            ]
        return self._assembled(rows, declared)

    def _add(self, trial: Trial, world: Any) -> None:
        if trial.state not in self._snapshots:
            self._snapshots[trial.state] = Snapshot(world)
            self._found.append(trial)

    def _settled(self, state: Hashable, action: int, wait: int | None) -> Trial:
        """After an ending, another trial needs an action with which to `wait`."""
        world, waiting, suspects, stayed = self._snapshots[state].restore(), None, None, None
        for _ in range(MOST_TRIALS):
            trial = self.step(world, action)
            suspects = trial.taken if suspects is None else suspects & trial.taken
            if trial.state != state and not trial.ending:
                self._add(trial, world)
                return trial
            if suspects <= self._fixed if trial.state == state else trial.state not in trial.taken:
                return trial
            if not trial.ending:
                stayed = trial
                continue
            waiting = waiting or self._snapshots[state].restore()
            if wait is None or self.step(waiting, wait)[::2] != (state, ""):
                return stayed or trial
            world = Snapshot(waiting).restore()
        self._fixed |= suspects or set()
        return stayed or trial

    def _assembled(self, rows: dict[Hashable, list[Trial]], declared: Collection[str]) -> Model:
        def is_collision(to: Trial) -> bool:
            return bool(to.ending) and to.state in to.taken

        ends = [to for row in rows.values() for to in row if to.ending and not is_collision(to)]
        endings = {(each.state, each.ending) for each in (*self._found, *ends)}

        def name(to: Trial) -> Hashable:
            return to.state if is_collision(to) else end_name(to.state, to.state, to.ending, endings)

        moves: dict[Hashable, Any] = {
            state: [None if is_collision(to) and to.state not in rows else (name(to), 1.0) for to in row]
            for state, row in rows.items()
        }
        moves |= {name(end): [(name(end), 1.0)] * len(moves[self._found[0].state]) for end in ends}
        labels = {name(each): each.labels for each in (*self._found, *ends)}
        system = TransitionSystem.from_moves(moves, self._found[0].state, labels, declared)
        aliases = {name(end): end.state for end in ends if name(end) != end.state}
        return with_spots(Model(system, set(map(name, ends)), aliases), tuple(sorted(self._fixed, key=repr)))
