"""Tells the shield where the movers and the blocked states are, after each reset and step."""

from collections.abc import Hashable
from typing import Any

from rhltl_gym.base.errors import ModelMismatchError
from rhltl_gym.discovery.others import Others
from rhltl_gym.shield.movers.sightings import is_within_reach, stepped_on
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

_ABOUT_THE_MASK = ("energy", "waiting", "obstacle", "waiting_for")


def _position_names(system: TransitionSystem, states: list[int]) -> list[Hashable]:
    spots = system.spots
    return [system.states[state] if spots is None else spots.names[spots.of_state[state]] for state in states]


class EpisodeAmongOthers:
    """Wraps an `Episode`, so that its masks keep the agent clear of movers and blocked states."""

    def __init__(self, episode: Any, others: Others) -> None:
        self._episode, self._others = episode, others

    shield = property(lambda self: self._episode.shield)
    steps = property(lambda self: self._episode.steps)
    last_step = None

    def begin(self, env: Any) -> dict[str, Any]:
        return self._observe_others(env, self._episode.begin(env))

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
            return self._observe_others(env, facts)
        if fault := self._contact(env, self.shield.task.system, [self.shield.state]):
            if not shield.recovers:
                raise fault
            facts["mismatch"] = True
        return facts

    def _contact(self, env: Any, system: TransitionSystem, states: list[int]) -> Exception | None:
        """Return the error for a mover that stands on one of the agent's `states`, or None.

        With the shield off there is no error, since the agent may have walked into the mover.
        """
        movers = Others(movers_of=self._others.movers_of).taken(env)
        met = [name for name in _position_names(system, states) if name in movers]
        return stepped_on(met[0]) if met and self.shield.mode != "off" else None

    def _is_held_up(self, env: Any, action: int) -> bool:
        """Whether the agent has stayed where it was, since its way closed during the step."""
        system, state = self.shield.task.system, self.shield.state
        targets = system.targets(state, action)
        if state in targets or self._episode.state_of(env) != system.states[state]:
            return False
        blocked = Others(blocked_of=self._others.blocked_of).taken(env)
        return not blocked.isdisjoint(_position_names(system, targets))

    def _observe_others(self, env: Any, facts: dict[str, Any]) -> dict[str, Any]:
        """Show the shield where the others are, and return `facts` with the keys that this changes."""
        self.shield.observe(*self._others.read(env))
        info = self.shield.info()
        keys = (*_ABOUT_THE_MASK, "mismatch") if info.get("mismatch") else _ABOUT_THE_MASK
        return facts | {key: info[key] for key in keys}
