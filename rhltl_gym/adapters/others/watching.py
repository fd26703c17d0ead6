"""Tells the shield where others are, after each reset and step."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.adapters.adapter import Model, Reader, plain
from rhltl_gym.base.errors import InputError, ModelMismatchError
from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.deadline.blockable.sightings import is_within_reach, stepped_on
from rhltl_gym.system.spots import Spots
from rhltl_gym.system.transition_system import TransitionSystem

_ABOUT_THE_MASK = ("energy", "waiting", "obstacle", "waiting_for")


class Others(NamedTuple):
    """Each is a function of the unwrapped env, or None."""

    movers_of: Reader | None = None
    blocked_of: Reader | None = None

    def read(self, env: Any) -> list[Any]:
        """The movers' states, and the blocked ones."""
        found = [None if reader is None else reader(env) for reader in self]
        for name, states in zip(self._fields, found, strict=True):
            if states is not None and (isinstance(states, str) or not hasattr(states, "__iter__")):
                raise InputError(f"{name} must return a list of states, not {states!r}.")
        return [() if states is None else states for states in found]

    def taken(self, env: Any) -> set[Hashable]:
        return {plain(state) for states in self.read(env) for state in states}


def with_spots(model: Model) -> Model:
    """Others stand on states as the env shows them, and may leave an end."""
    system = model.system
    if system.spots is not None:
        return model
    shown = [model.aliases.get(state, state) for state in system.states]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(shown))}
    of_state = np.array([numbers[name] for name in shown], np.int32)
    ways_back: dict[int, set[int]] = {}
    ends = {system.index(end) for end in (*model.ends, *model.cuts)}
    for source, targets in enumerate(system.support.successors.tolist()):
        for end in ends.intersection(targets):
            ways_back.setdefault(of_state[end], set()).add(of_state[source])
    steps = np.full((len(numbers), max(map(len, ways_back.values()), default=0)), -1)
    for spot, sources in ways_back.items():
        steps[spot, : len(sources)] = sorted(sources)
    return model._replace(system=altered(system, spots=Spots(tuple(numbers), of_state, steps)))


def _spot_names(system: TransitionSystem, states: list[int]) -> list[Hashable]:
    spots = system.spots
    return [system.states[state] if spots is None else spots.names[spots.of_state[state]] for state in states]


class EpisodeAmongOthers:
    """An `Episode` whose masks keep clear of them."""

    def __init__(self, episode: Any, others: Others) -> None:
        self._episode, self._others = episode, others

    shield = property(lambda self: self._episode.shield)
    steps = property(lambda self: self._episode.steps)
    last_step = None

    def begin(self, env: Any) -> dict[str, Any]:
        return self._looked(env, self._episode.begin(env))

    def follow(self, env: Any, action: int, reward: Any, terminated: bool, truncated: bool) -> dict[str, Any]:
        shield, source = self.shield, self.shield.state
        try:
            if not terminated and self._is_held_up(env, action):
                facts = self._episode.follow_hold_up(env, truncated)
            else:
                facts = self._episode.follow(env, action, reward, terminated, truncated)
        except ModelMismatchError as error:
            system = shield.task.system
            places = system.targets(source, action)
            if self._episode.state_of(env) == system.states[source]:
                places.append(source)
            if fault := self._contact(env, system, places):
                raise fault from None
            # No mover is left on the agent if the env has taken the mover away, or has put everyone back.
            if is_within_reach(shield.tables.rules, shield.trackers, source):
                raise ModelMismatchError(
                    "A mover was next to the agent, and may have stepped onto it, which the promise doesn't "
                    f"allow for. If none did, the fault is this: {error}"
                ) from None
            raise
        if not (terminated or facts["violated"]):
            return self._looked(env, facts)
        if fault := self._contact(env, self.shield.task.system, [self.shield.state]):
            if not shield.recovers:
                raise fault
            facts["mismatch"] = True
        return facts

    def _contact(self, env: Any, system: TransitionSystem, states: list[int]) -> Exception | None:
        """The error for a mover on one of the agent's `states`. With no shield, the agent may be to blame."""
        movers = Others(movers_of=self._others.movers_of).taken(env)
        met = [name for name in _spot_names(system, states) if name in movers]
        return stepped_on(met[0]) if met and self.shield.mode != "off" else None

    def _is_held_up(self, env: Any, action: int) -> bool:
        """Whether the agent has stayed where it was, since its way closed during the step."""
        system, state = self.shield.task.system, self.shield.state
        targets = system.targets(state, action)
        if state in targets or self._episode.state_of(env) != system.states[state]:
            return False
        blocked = Others(blocked_of=self._others.blocked_of).taken(env)
        return not blocked.isdisjoint(_spot_names(system, targets))

    def _looked(self, env: Any, facts: dict[str, Any]) -> dict[str, Any]:
        self.shield.observe(*self._others.read(env))
        info = self.shield.info()
        return facts | {key: info[key] for key in (*_ABOUT_THE_MASK, *["mismatch"] * info.get("mismatch", 0))}
