"""The time limits of a continuous env, counted in the shield's steps."""

from typing import Any, NamedTuple

from rhltl_gym.discovery.model import OwnLimit, Reader
from rhltl_gym.discovery.own_limit import find_own_limit
from rhltl_gym.wrappers.episode import Limit
from rhltl_gym.wrappers.repeats import Repeats


class Clocks(NamedTuple):
    """Each `TimeLimit` and the env's own counter, any of which may tick several times in one step."""

    time_limits: list[Any]
    repeats: Repeats
    own: OwnLimit | None = None

    def with_own_limit(self, env: Any, state_of: Reader) -> "Clocks":
        """Look for the unwrapped env's counter, as far as the step at which a `TimeLimit` comes anyway."""
        first, repeats = self.first(fresh=True), self.repeats
        horizon = repeats.at_reset + (first.steps + 1) * repeats.most if first else None
        return self._replace(own=find_own_limit(env, state_of, horizon))

    def first(self, fresh: bool) -> Limit | None:
        """The limit of the episode that has just begun or, with `fresh`, of one that has yet to."""
        repeats, limits = self.repeats, []
        if self.own:
            limits.append(self._limit(self.own.steps - repeats.at_reset, repeats.most, self.own.terminates))
        for wrapper, per_step in zip(self.time_limits, repeats.by_limit, strict=True):
            elapsed = 0 if fresh else wrapper._elapsed_steps or 0
            limits.append(self._limit(wrapper._max_episode_steps - elapsed, per_step, False))
        # Of limits with equal steps, one with no remainder comes first, and a termination outweighs the rest.
        return min(limits, key=lambda it: (it.steps, it.has_remainder, not it.terminates), default=None)

    def _limit(self, ticks: int, per_step: int, terminates: bool) -> Limit:
        steps, remainder = divmod(ticks, per_step)
        if remainder and self.repeats.is_steady:  # The shield then truncates before the env can terminate.
            return Limit(steps, terminates=False, has_remainder=True)
        return Limit(steps, terminates, has_remainder=False)
