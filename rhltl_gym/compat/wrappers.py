"""Upgrades pickled envs from before there was one wrapper, and serves the old names of `adapters`."""

import functools
import math
from typing import Any

from rhltl_gym.compat import State
from rhltl_gym.wrappers.episode import Limit
from rhltl_gym.wrappers.modelled_episode import ModelledEpisode, state_shown
from rhltl_gym.wrappers.shield_wrapper import OwnTask, ShieldWrapper
from rhltl_gym.wrappers.terms import Terms


class _Verdict:
    """Receives the pickled `Verdict` of version 0.3: automaton states, and the steps not yet read."""


def _episode(episode: Any, state: State) -> None:
    if (verdict := state.pop("_verdict", None)) is None:
        return
    shield, steps_left = state["shield"], state.pop("_steps_left")
    shield.automaton_runs = tuple(sorted(verdict._states))
    for index in verdict._unread:
        shield.read_labels(verdict._task.system.labelling.at(index))
    shield.letter = shield.task.system.labelling.at(shield.state)
    state["_limit"] = None if steps_left == math.inf else Limit(steps_left + state.get("steps", 0))
    state["state_of"] = functools.partial(state_shown, state["_adapter"])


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
    if episode := shield and ModelledEpisode(adapter, model, shield):
        episode._limit = Limit(0)  # The steps so far are lost, so any truncation counts as expected.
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
    "rhltl_gym.adapters.adapter": ["rhltl_gym.discovery.model"],
    "rhltl_gym.adapters.others.watching": ["rhltl_gym.wrappers.among_others"],
    "rhltl_gym.adapters.following": ["rhltl_gym.wrappers.modelled_episode"],
    "rhltl_gym.adapters.recent": ["rhltl_gym.adapters.following"],
    "rhltl_gym.adapters.wrapper": ["rhltl_gym.adapters.following"],
}
RENAMED = {
    "rhltl_gym.adapters.following:Episode": "rhltl_gym.wrappers.modelled_episode:ModelledEpisode",
    "rhltl_gym.adapters.recent:RecentEpisodes": "rhltl_gym.wrappers.sharing:RecentModels",
    "rhltl_gym.adapters.verdict:Verdict": f"{__name__}:_Verdict",
}
UPGRADES = {
    "rhltl_gym.wrappers.modelled_episode:ModelledEpisode": _episode,
    "rhltl_gym.wrappers.shield_wrapper:ShieldWrapper": _wrapper,
}
