"""What `shield_env` needs to know about one kind of env."""

import abc
from collections.abc import Collection, Hashable, Sequence
from typing import Any

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.discovery.model import Model, Needs, Reader


class Adapter(abc.ABC):
    """The base class of adapters, which build the finite model of one kind of env.

    Every `env` argument is the unwrapped env. The constructor may raise to refuse an env.

    Attributes:
        labels: every label that any episode may have. If empty, the first model's labels are used.
        may_copy: whether a copy of the env may be reset, to find faults before the first episode.
        needs_reward: whether `tell_apart` needs the env's own reward.
        knows_endings: whether its models say where episodes end, so that this is checked too.
        others: the functions `movers_of` and `blocked_of`, as a pair, for movers and blocked states.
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
        """Return a key for the episode's world, or None if its model must not be shared.

        This method is called after each reset. Two episodes with equal keys share a model, if in that model
        each one's start can reach the other's.
        """
        return None

    @abc.abstractmethod
    def model(self, env: Any, needs: Needs) -> Model:
        """Return the model of the episode for which `layout` was last called."""

    @abc.abstractmethod
    def state_of(self, env: Any) -> Hashable:
        """Return the env's state, as the model names it."""

    def labels_now(self, env: Any) -> frozenset[str] | None:
        """Return the env's present labels, which are checked against the model's, or None for no check."""
        return None

    def steps_left(self, env: Any) -> int | None:
        """Return the number of steps until the env truncates by a limit of its own, or None."""
        return None

    def tell_apart(self, states: Sequence[Hashable], reward: Any) -> Hashable:
        """Return the one of `states` that a move has led to, when `state_of` is the same in all of them.

        `reward` is the step's reward. By default this method raises `ModelMismatchError`.
        """
        raise ModelMismatchError(f"The env may be in any of the states {states}, and doesn't show which.")
