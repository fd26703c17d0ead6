"""Tells the shield where others are, after each reset and step."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.adapters.adapter import Model, Reader, plain
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import altered
from rhltl_gym.system.spots import Spots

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


def with_spots(model: Model, beyond: tuple[Hashable, ...] = ()) -> Model:
    """Others stand on states as the env shows them, or on those `beyond` the model, and may leave an end."""
    system = model.system
    if system.spots is not None:
        return model
    shown = [model.aliases.get(state, state) for state in system.states]
    numbers = {name: number for number, name in enumerate(dict.fromkeys([*shown, *beyond]))}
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


class EpisodeAmongOthers:
    """An `Episode` whose masks keep clear of them."""

    def __init__(self, episode: Any, others: Others) -> None:
        self._episode, self._others = episode, others

    shield = property(lambda self: self._episode.shield)
    steps = property(lambda self: self._episode.steps)

    def begin(self, env: Any) -> dict[str, Any]:
        return self._looked(env, self._episode.begin(env))

    def follow(self, env: Any, action: int, reward: Any, terminated: bool, truncated: bool) -> dict[str, Any]:
        if not terminated and self._is_held_up(env, action):
            facts = self._episode.follow_hold_up(env, truncated)
        else:
            facts = self._episode.follow(env, action, reward, terminated, truncated)
        return facts if terminated or facts["violated"] else self._looked(env, facts)

    def _is_held_up(self, env: Any, action: int) -> bool:
        """Whether the agent has stayed where it was, since its way closed during the step."""
        system, state = self.shield.task.system, self.shield.state
        targets = system.targets(state, action)
        if state in targets or self._episode.state_shown(env) != system.states[state]:
            return False
        spots = system.spots
        names = (system.states[to] if spots is None else spots.names[spots.of_state[to]] for to in targets)
        return not Others(blocked_of=self._others.blocked_of).taken(env).isdisjoint(names)

    def _looked(self, env: Any, facts: dict[str, Any]) -> dict[str, Any]:
        self.shield.observe(*self._others.read(env))
        info = self.shield.info()
        return facts | {key: info[key] for key in (*_ABOUT_THE_MASK, *["mismatch"] * info.get("mismatch", 0))}
