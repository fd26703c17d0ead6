"""Runs a short trial on copies of an env, if the env can be copied and stepped safely."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from rhltl_gym.discovery.chance.outside import Outside
from rhltl_gym.discovery.copies import Snapshot
from rhltl_gym.discovery.reach import may_drive_a_machine

Result = TypeVar("Result")


def tried_on_copies(env: Any, trial: Callable[[Snapshot], Result]) -> Result | None:
    """Return the result of `trial`, or None if the env can't be copied whole or a copy raises.

    A part that can't be copied may be a connection to a real machine, and so may a global that the
    copies share. Such an env is never stepped.
    """
    try:
        snapshot = Snapshot(env)
        outside = Outside(snapshot.kept)
        if snapshot.lacking or may_drive_a_machine(outside.reached):
            return None
        with outside.undisturbed():
            return trial(snapshot)
    except Exception:  # The env's own code may need options or hardware, and real steps are still checked.
        return None


def trial_actions(space: gym.Space[Any], count: int) -> list[Any]:
    """The actions of a `Discrete` space in turn, or else seeded samples from a copy of the space."""
    if isinstance(space, gym.spaces.Discrete):
        return [int(space.start + step % space.n) for step in range(count)]
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(count)]
