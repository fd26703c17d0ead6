"""Adapters for Gymnasium's FrozenLake, CliffWalking and Taxi."""

import copy
from collections.abc import Collection, Hashable, Sequence
from typing import Any, ClassVar

import numpy as np

from rhltl_gym.adapters.tables import TableAdapter
from rhltl_gym.discovery.model import Reader
from rhltl_gym.worlds.finite import cliff

_IN_TAXI = 4


class ToyTextAdapter(TableAdapter):
    """The base of the toy-text adapters. It uses `usual_labels` unless `labels_of` is given."""

    usual_labels: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        env: Any,
        state_of: Reader | None = None,
        labels_of: Reader | None = None,
        labels: Collection[str] = (),
    ) -> None:
        self._is_usual = labels_of is None
        self.labels = self.usual_labels if self._is_usual else ()
        super().__init__(env, state_of, labels_of or self.usual_labels_of, (*self.labels, *labels))
        self._rehearses = not self._is_usual
        self._table, self._edition = None, 0

    @staticmethod
    def usual_labels_of(env: Any) -> str | None:
        raise NotImplementedError

    def layout(self, env: Any) -> Hashable | None:
        if not self._is_usual:
            return super().layout(env)
        if self._table != env.P:  # Users edit the table, and subclasses draw a new one at each reset.
            self._table, self._edition = copy.deepcopy(env.P), self._edition + 1
        return self._edition, np.asarray(getattr(env, "desc", 0)).tobytes()

    def labels_now(self, env: Any) -> frozenset[str] | None:
        return None if self._is_usual else super().labels_now(env)


class FrozenLakeAdapter(ToyTextAdapter):
    usual_labels = ("goal", "hole")

    @staticmethod
    def usual_labels_of(env: Any) -> str | None:
        return {b"G": "goal", b"H": "hole"}.get(env.desc.flat[env.s])


class CliffWalkingAdapter(ToyTextAdapter):
    usual_labels = ("cliff", "goal")
    _has_falls = True

    def __init__(self, env: Any, *arguments: Any, **keywords: Any) -> None:
        super().__init__(env, *arguments, **keywords)
        # A slip at the start may end there with a fall or without one.
        self.needs_reward = any(len(move) > 1 for row in env.P.values() for move in row.values())

    @staticmethod
    def usual_labels_of(env: Any) -> str | None:
        return "cliff" if env._cliff.flat[env.s] else "goal" if env.s == env.nS - 1 else None

    def tell_apart(self, states: Sequence[Hashable], reward: Any) -> Hashable:
        return cliff.tell_apart(states, reward)


class TaxiAdapter(ToyTextAdapter):
    usual_labels = ("carrying", "delivered")

    @staticmethod
    def usual_labels_of(env: Any) -> str | None:
        _, _, passenger, destination = env.decode(env.s)
        return "carrying" if passenger == _IN_TAXI else "delivered" if passenger == destination else None
