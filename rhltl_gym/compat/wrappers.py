"""Wrapped envs from before there was one wrapper, and the names that `adapters` had then."""

import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np

from rhltl_gym.adapters.chance.stand_ins import GENERATORS
from rhltl_gym.adapters.copies import Snapshot
from rhltl_gym.adapters.following import Episode
from rhltl_gym.adapters.terms import Terms
from rhltl_gym.adapters.wrapper import OwnTask, ShieldWrapper
from rhltl_gym.compat import State


def copy_of(env: Any, shared: Iterable[Any] = ()) -> Any:
    return Snapshot(env, shared={id(each): each for each in shared}).restore()


def reseed(env: Any, seed: int) -> None:
    for name, value in vars(env).items():
        if isinstance(value, np.random.Generator):
            setattr(env, name, np.random.default_rng(seed))
        elif isinstance(value, GENERATORS[1:]):
            value.seed(seed)


def luck_of(env: Any) -> bytes:
    return pickle.dumps([value for value in vars(env).values() if isinstance(value, GENERATORS)])


def _wrapper(wrapper: Any, state: State) -> None:
    if "_terms" in state:
        return
    options = {"shield" if name == "mode" else name: value for name, value in state.pop("_options").items()}
    terms = Terms(state["env"], max_visits=state.setdefault("max_visits", None), **options)
    shield, task, state_of = state.pop("_shield"), state.pop("_task"), state.pop("_state_of")
    if source := state.pop("_builder", None):
        source._terms, source._actions = terms, range(terms.num_actions)
        adapter, model = state.pop("_adapter"), state.pop("_model", None)
    else:
        source = adapter = OwnTask(task, state_of, terms)
        source._shield = shield
        model = shield and source.model(state["env"].unwrapped)
    if episode := shield and Episode(adapter, model, shield):
        # What the episode has been through is lost, but for where it has brought the shield.
        episode._verdict._states, episode._steps_left = frozenset(shield.automaton_states), 0
    state |= {
        "_bare": state["env"].unwrapped,
        "_terms": terms,
        "_source": source.episode,
        "_episode": episode,
    }
    state.setdefault("_visits", 0)


# Old pickles hold these two as bound methods, which are looked up before any upgrade can drop them.
ShieldWrapper._new_shield = ShieldWrapper._current_task = None  # type: ignore[attr-defined]

MOVED = {
    "rhltl_gym.adapters.copies": [__name__],
    "rhltl_gym.adapters.recent": ["rhltl_gym.adapters.following"],
    "rhltl_gym.adapters.wrapper": ["rhltl_gym.adapters.following"],
}
RENAMED = {"rhltl_gym.adapters.recent:RecentEpisodes": "rhltl_gym.adapters.sharing:RecentModels"}
UPGRADES = {"rhltl_gym.adapters.wrapper:ShieldWrapper": _wrapper}
