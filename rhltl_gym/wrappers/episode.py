"""One episode of an env under a shield, whatever the world and the shield."""

from typing import Any, NamedTuple

from rhltl_gym.discovery.model import Reader
from rhltl_gym.discovery.step_limit import warn_of_unseen_limit
from rhltl_gym.shield.protocol import Ending


class Limit(NamedTuple):
    """The earliest of an episode's time limits.

    Attributes:
        steps: how many whole steps the episode has.
        terminates: whether the env's own counter then terminates the episode.
        has_remainder: whether the env would go on for a part of a step, which the dynamics don't describe.
    """

    steps: int
    terminates: bool = False
    has_remainder: bool = False


class Episode:
    """Tells a `RunningShield` where each of the env's steps has led. The methods take the unwrapped env.

    Args:
        shield: a shield that stands at the episode's start.
        state_of: reads the env's state, as the shield takes it.
        limit: the time limit that the shield has planned for.
    """

    steps = 0

    def __init__(self, shield: Any, state_of: Reader, limit: Limit | None) -> None:
        self.shield, self.state_of, self._limit = shield, state_of, limit

    @property
    def last_step(self) -> int | None:
        """The step at which the wrapper must truncate, because the next would be only a part of a step."""
        return self._limit.steps if self._limit and self._limit.has_remainder else None

    def begin(self, env: Any) -> dict[str, Any]:
        """Return the shield's part of the info after a reset."""
        return self.shield.info()

    def follow(self, env: Any, action: Any, reward: Any, terminated: bool, truncated: bool) -> dict[str, Any]:
        """Follow the allowed action that the env has just carried out, and return the shield's info."""
        self.steps += 1
        facts = self._arrive(env, action, reward, terminated, truncated)
        if truncated and not terminated and not self._expects_truncation():
            warn_of_unseen_limit(env)
        return facts

    def _arrive(
        self, env: Any, action: Any, reward: Any, terminated: bool, truncated: bool
    ) -> dict[str, Any]:
        if not terminated:
            return self.shield.arrive(action, self.state_of(env), Ending.NONE)
        is_timed_out = self._limit and self._limit.terminates and self._is_out_of_time()
        return self.shield.arrive(
            action, self.state_of(env), Ending.UNMODELLED if is_timed_out else Ending.MODELLED
        )

    def _is_out_of_time(self) -> bool:
        return self._limit is not None and self.steps >= self._limit.steps

    def _expects_truncation(self) -> bool:
        return self._is_out_of_time() or self.shield.mode == "off"
