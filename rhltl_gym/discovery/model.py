"""The model of an env's episode, and how an env and its states are named."""

from collections.abc import Callable, Collection, Container, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

Reader = Callable[[Any], Any]  # a function of the unwrapped env

# (ENDED, state) and (CUT, state) name a termination and a truncation where the episode may also go on.
ENDED, CUT = "ended", "cut short"


class OwnLimit(NamedTuple):
    """The step at which an env ends its episodes, by a counter that its state leaves out.

    Attributes:
        terminates: whether the env reports a termination there, and not just a truncation.
        varies: whether trials ended at different steps. Then `steps` is the earliest.
    """

    steps: int
    terminates: bool
    varies: bool = False


class Model(NamedTuple):
    """One episode's world, whose start is the env's present state.

    Attributes:
        ends: the states on entering which the env terminates. Each must lead only to itself.
        aliases: for a state that the env doesn't show as such, what `Adapter.state_of` gives there.
        left_out: a phrase that says which of the env's moves the system lacks, if it lacks any.
        cuts: like `ends`, for the states on entering which the env truncates.
        steps: after how many the env truncates, whatever its state.
        own_limit: the env's own counter, if running out of it must count against the task.
    """

    system: TransitionSystem
    ends: Collection[Hashable] = frozenset()
    aliases: Mapping[Hashable, Hashable] = {}
    left_out: str = ""
    cuts: Collection[Hashable] = frozenset()
    steps: int | None = None
    own_limit: OwnLimit | None = None


class Needs(NamedTuple):
    """What is asked of a model. `every_move` is set when no move may be masked, as with the shield off."""

    num_actions: int
    max_states: int
    every_move: bool
    time_limit: int | None = None  # the most steps that the wrappers allow an episode
    may_be_pushed: bool = False  # whether the user expects steps that the model lacks


def plain(state: Any) -> Any:
    """Arrays and lists become tuples, and numpy's numbers Python's, so that a state can be a key."""
    if isinstance(state, np.ndarray | np.generic):
        state = state.tolist()
    if isinstance(state, set):
        return frozenset(state)
    if isinstance(state, dict):
        state = list(state.items())
    return tuple(map(plain, state)) if type(state) in (list, tuple) else state


def end_name(name: Hashable, key: Hashable, ending: str, places: Container[Any]) -> Hashable:
    """`places` has each key with each way in which an episode may end there, or "" if it may go on."""
    is_twin = ending and ((key, "") in places or (ending == CUT and (key, ENDED) in places))
    return (ending, name) if is_twin else name


def name_of(env: Any) -> str:
    return env.spec.id if getattr(env, "spec", None) else type(env).__name__


def overriders(thing: Any, method: str, base: type) -> list[type]:
    """The classes of `thing` that define `method` and come before `base`. A patched instance counts."""
    classes = type(thing).__mro__
    found = [kind for kind in classes[: classes.index(base)] if method in vars(kind)]
    return [type(thing), *found] if method in vars(thing) else found


def refusal(env: Any, reason: str, kind: type[InputError] = InputError) -> InputError:
    return kind(f"shield_env can't model {name_of(env)}: {reason}")
