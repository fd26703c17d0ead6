"""The model of an env's episode, and how an env and its states are named."""

from collections.abc import Callable, Collection, Container, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

Reader = Callable[[Any], Any]  # A reader is a function of the unwrapped env.

# If an episode may either end or go on in a state, the model names the ending (ENDED, state) for a
# termination, and (CUT, state) for a truncation.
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
    """The finite model of one episode, which starts in the env's present state.

    Attributes:
        system: the states, moves and labels.
        ends: the states on entering which the env terminates. Each must lead only to itself.
        aliases: what `Adapter.state_of` returns in a state, where that differs from the state's name.
        left_out: a phrase that says which of the env's moves the system lacks, if it lacks any.
        cuts: the states on entering which the env truncates. Each must lead only to itself.
        steps: the number of steps after which the env truncates, whatever its state.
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
    """What `shield_env` asks of a model.

    `every_move` is set when the model may leave out no move, as with the shield off.
    """

    num_actions: int
    max_states: int
    every_move: bool
    time_limit: int | None = None  # The wrappers allow an episode at most this many steps.
    may_be_pushed: bool = False  # This is set if the user expects steps that the model lacks.


def plain(state: Any) -> Any:
    """Return `state` in a hashable form, with tuples for arrays and lists, and Python's numbers."""
    if isinstance(state, np.ndarray | np.generic):
        state = state.tolist()
    if isinstance(state, set):
        return frozenset(state)
    if isinstance(state, dict):
        state = list(state.items())
    return tuple(map(plain, state)) if type(state) in (list, tuple) else state


def end_name(name: Hashable, key: Hashable, ending: str, places: Container[Any]) -> Hashable:
    """Return the model's name for a state that is entered with `ending`.

    The name is `(ending, name)` if it must be told apart from another way to enter the state, and otherwise
    `name`. `places` has a pair `(key, ending)` for each way to enter each state, with the ending "" where the
    episode goes on.
    """
    has_counterpart = ending and ((key, "") in places or (ending == CUT and (key, ENDED) in places))
    return (ending, name) if has_counterpart else name


def name_of(env: Any) -> str:
    return env.spec.id if getattr(env, "spec", None) else type(env).__name__


def overriders(thing: Any, method: str, base: type) -> list[type]:
    """Return the classes of `thing` that define `method` and come before `base` in its MRO.

    If the instance itself has been patched with the method, its class is put first.
    """
    classes = type(thing).__mro__
    found = [kind for kind in classes[: classes.index(base)] if method in vars(kind)]
    return [type(thing), *found] if method in vars(thing) else found


def refusal(env: Any, reason: str, kind: type[InputError] = InputError) -> InputError:
    """Return the error which says that `shield_env` can't model `env`, and why."""
    return kind(f"shield_env can't model {name_of(env)}: {reason}")
