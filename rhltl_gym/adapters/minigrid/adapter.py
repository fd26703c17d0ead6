"""The adapter for MiniGrid's envs, and for subclasses that only draw grids of their own."""

from collections.abc import Hashable
from typing import Any

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.adapters.minigrid.layout import read_layout
from rhltl_gym.adapters.minigrid.missions import mission_reader
from rhltl_gym.adapters.minigrid.model import all_labels, build_model
from rhltl_gym.discovery.model import Model, Needs, name_of

# How many times `max_states` a model may have, when there is no smaller one. Layouts of one env vary in
# size, as each further door doubles it, and an env that was accepted must not stop in mid-training.
_FIRST_ROOM, _LATER_ROOM = 8, 32


class MiniGridAdapter(Adapter):
    may_copy = True

    def __init__(self, env: Any) -> None:
        from minigrid.core.constants import COLOR_TO_IDX

        self._read_mission = mission_reader(env)
        self.labels = all_labels(list(COLOR_TO_IDX))
        self._room = _FIRST_ROOM

    def layout(self, env: Any) -> Hashable:
        self._layout, self._pieces = read_layout(env)
        self._mission = self._read_mission(env, self._pieces)
        return self._layout.width, self._layout.tiles, self._layout.doors, self._layout.things, self._mission

    def model(self, env: Any, needs: Needs) -> Model:
        most = self._room * needs.max_states
        model = build_model(self._layout, self._mission, needs, most, frozenset(self.labels), name_of(env))
        self._room = _LATER_ROOM
        return model

    def state_of(self, env: Any) -> Hashable:
        x, y = env.agent_pos
        return int(x), int(y), int(env.agent_dir), *self._pieces.world(env)

    def steps_left(self, env: Any) -> int:
        return int(env.max_steps - env.step_count)
