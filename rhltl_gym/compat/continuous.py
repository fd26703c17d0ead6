"""Upgrades the continuous shields and episodes that version 0.3 pickled, keeping their solved cells."""

from typing import Any

import numpy as np

from rhltl_gym.compat import State
from rhltl_gym.shield.cells.grid import grid_of
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.wrappers.clocks import Clocks
from rhltl_gym.wrappers.episode import Limit
from rhltl_gym.wrappers.repeats import Repeats


def _set_grid(dynamics: Any, *box: Any) -> None:
    """Serve the `Dynamics.from_dict` of version 0.3, whose code cloudpickle stored inside its pickles.

    That code calls this method, sets `outputs` and `label_outputs`, and ends by calling `_add_labels`.
    """

    def finish(labels: Any, ends: Any) -> None:
        del dynamics._add_labels
        dynamics._set_step(dynamics.outputs)
        for name, output in list(dynamics.label_outputs.items()):
            dynamics._set_label(name, output)
        dynamics._add_labels(labels, ends)

    dynamics._set_box(*box)
    dynamics._add_labels = finish


Dynamics._set_grid, Dynamics.grid = _set_grid, property(grid_of)  # type: ignore[attr-defined]


def _game(game: Any, state: State) -> None:
    state.setdefault("grid", grid_of(state["dynamics"]))


def _rules(owner: Any, state: State) -> None:
    for name in state.keys() & {"rules", "unhurried", "_rules"}:
        if "cuts" not in state[name].grid.dtype.names:
            state[name] = state[name]._replace(grid=grid_of(state["dynamics"]))


def _shield(shield: Any, state: State) -> None:
    _rules(shield, state)
    for name in ("_run", "_spare"):
        if len(state[name].answers) != (count := len(state["tables"].names)):
            state[name] = state[name]._replace(answers=np.zeros(count, np.int8))


def _episode(episode: Any, state: State) -> None:
    if "_state_of" in state:  # An old episode doesn't know its limit, so any truncation counts as expected.
        state |= {"state_of": state.pop("_state_of"), "_limit": Limit(0)}


def _episodes(episodes: Any, state: State) -> None:
    if (limits := state.pop("_time_limits", None)) is not None:
        state["_clocks"] = Clocks(limits, Repeats(1, (1,) * len(limits)))


RENAMED = {"rhltl_gym.adapters.continuous.episodes:ContinuousEpisode": "rhltl_gym.wrappers.episode:Episode"}
MOVED = {
    "rhltl_gym.shield.deadline.continuous.complaints": ["rhltl_gym.shield.real_states"],
    "rhltl_gym.shield.deadline.continuous.free_actions": ["rhltl_gym.shield.box_actions"],
    "rhltl_gym.shield.deadline.continuous.tables": ["rhltl_gym.shield.label_game"],
    "rhltl_gym.shield.deadline.continuous.cell_game": ["rhltl_gym.shield.label_game"],
    "rhltl_gym.system.continuous.intervals": ["rhltl_gym.tracing.values"],
    "rhltl_gym.system.continuous.lenient": [],
    "rhltl_gym.system.continuous.symbols": ["rhltl_gym.tracing.refusals"],
}
UPGRADES = {
    "rhltl_gym.wrappers.episode:Episode": _episode,
    "rhltl_gym.wrappers.continuous_episodes:ContinuousEpisodes": _episodes,
    "rhltl_gym.shield.cells.shield:ContinuousShield": _shield,
    "rhltl_gym.shield.cells.cell_game:CellGame": _game,
    "rhltl_gym.shield.cells.tables:ContinuousTables": _rules,
}
