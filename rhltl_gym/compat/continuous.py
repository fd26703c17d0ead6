"""Continuous shields from before a bound had a cell of its own. They keep the cells that they solved."""

from typing import Any

import numpy as np

from rhltl_gym.compat import State


def _game(game: Any, state: State) -> None:
    state.setdefault("grid", state["dynamics"].grid)


def _rules(owner: Any, state: State) -> None:
    for name in state.keys() & {"rules", "unhurried", "_rules"}:
        if "cuts" not in state[name].grid.dtype.names:
            state[name] = state[name]._replace(grid=state["dynamics"].grid)


def _shield(shield: Any, state: State) -> None:
    _rules(shield, state)
    for name in ("_run", "_spare"):
        if len(state[name].answers) != (count := len(state["tables"].names)):
            state[name] = state[name]._replace(answers=np.zeros(count, np.int8))


UPGRADES = {
    "rhltl_gym.shield.continuous_shield:ContinuousShield": _shield,
    "rhltl_gym.shield.deadline.continuous.cell_game:CellGame": _game,
    "rhltl_gym.shield.deadline.continuous.tables:ContinuousTables": _rules,
}
