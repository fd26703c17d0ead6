"""What `shield_env` needs to know about one kind of env."""

import abc
from collections.abc import Collection, Hashable, Sequence
from typing import Any

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.discovery.model import Model, Needs, Reader


class Adapter(abc.ABC):
    """Models an env. Every method is given the unwrapped env, and the constructor may refuse it.

    Attributes:
        labels: every label that any episode may have. If there are none, the first model's are used.
        may_copy: whether a copy of the env may be reset, to find faults before the first episode.
        needs_reward: whether `tell_apart` needs the env's own reward.
        knows_endings: whether its models say where episodes end, so that this is checked too.
        others: the functions `movers_of` and `blocked_of`, as a pair, if the env has others in it.
        advice: what to tell the user when the env leaves the model.
    """

    labels: Collection[str] = ()
    may_copy = False
    needs_reward = False
    knows_endings = True
    others: tuple[Reader | None, Reader | None] = (None, None)
    advice = "Something moves the env that its model doesn't know of."

    def __init__(self, env: Any) -> None:  # noqa: B027
        pass

    def layout(self, env: Any) -> Hashable | None:
        """Called after each reset. Episodes with equal layouts share a model, if in it each one's start can
        reach the other's. None shares nothing.
        """
        return None

    @abc.abstractmethod
    def model(self, env: Any, needs: Needs) -> Model:
        """The model of the episode whose `layout` was last asked for."""

    @abc.abstractmethod
    def state_of(self, env: Any) -> Hashable:
        """The env's state, as the model names it."""

    def labels_now(self, env: Any) -> frozenset[str] | None:
        """The labels as the env shows them, if they can be checked against the model's at each step."""
        return None

    def steps_left(self, env: Any) -> int | None:
        """The steps until the env truncates by a limit of its own, if it has one."""
        return None

    def tell_apart(self, states: Sequence[Hashable], reward: Any) -> Hashable:
        """Which of several outcomes of a move came about, when `state_of` is the same in all."""
        raise ModelMismatchError(f"The env may be in any of the states {states}, and doesn't show which.")
