"""Reads where the others are, which means an env's movers and its blocked states."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import altered
from rhltl_gym.discovery.model import Model, Reader, plain
from rhltl_gym.worlds.finite.spots import Spots


class Others(NamedTuple):
    """The user's `movers_of` and `blocked_of`. Each is a function of the unwrapped env, or None."""

    movers_of: Reader | None = None
    blocked_of: Reader | None = None

    def read(self, env: Any) -> list[Any]:
        """Return the movers' states and the blocked states, as two collections."""
        found = [None if reader is None else reader(env) for reader in self]
        for name, states in zip(self._fields, found, strict=True):
            if states is not None and (isinstance(states, str) or not hasattr(states, "__iter__")):
                raise InputError(f"{name} must return a list of states, not {states!r}.")
        return [() if states is None else states for states in found]

    def taken(self, env: Any) -> set[Hashable]:
        """Return the set of states that are blocked or have a mover on them."""
        return {plain(state) for states in self.read(env) for state in states}


def with_spots(model: Model) -> Model:
    """Return the model with `Spots`, the positions on which others can stand.

    A position is a state as the env shows it, so a state and its alias share one. A mover may step back out
    of a state that would end the agent's episode.
    """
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
    for position, sources in ways_back.items():
        steps[position, : len(sources)] = sorted(sources)
    return model._replace(system=altered(system, spots=Spots(tuple(numbers), of_state, steps)))
