"""MiniGrid's Dynamic-Obstacles.

The balls move first, each to a free cell beside it, and then the agent. A step forward fails the episode only
if a ball or a wall was in front *before* the balls moved. A ball that comes there merely holds the agent up.
So a ball is a blocked cell, and the cells that it could reach need not be kept clear. To wait is to turn.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.discovery.model import Model, Needs, refusal
from rhltl_gym.discovery.others import Others
from rhltl_gym.worlds.finite.spots import Spots
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

_FORWARD = ((1, 0), (0, 1), (-1, 0), (0, -1))
_TILES = ("", "wall", "goal")


def _balls(env: Any) -> list[tuple[int, int]]:
    return [(int(ball.cur_pos[0]), int(ball.cur_pos[1])) for ball in env.obstacles]


class ObstaclesAdapter(Adapter):
    """Models Dynamic-Obstacles, with each ball as a blocked cell (x, y).

    A state is (x, y, direction). Where the episode has ended, it is ("success", state) or ("failure", state).
    """

    labels = ("goal", "failed")
    may_copy = True
    others = Others(blocked_of=_balls)

    def layout(self, env: Any) -> Hashable:
        tiles = tuple("" if item is None or item in env.obstacles else item.type for item in env.grid.grid)
        if strange := set(tiles).difference(_TILES):
            raise refusal(
                env, f"among moving obstacles it knows walls and goals, and this grid has a {min(strange)}."
            )
        return env.grid.width, tiles

    def state_of(self, env: Any) -> Hashable:
        return int(env.agent_pos[0]), int(env.agent_pos[1]), int(env.agent_dir)

    def steps_left(self, env: Any) -> int:
        return int(env.max_steps - env.step_count)

    def model(self, env: Any, needs: Needs) -> Model:
        layout: Any = self.layout(env)
        tiles = {divmod(cell, layout[0])[::-1]: tile for cell, tile in enumerate(layout[1]) if tile != "wall"}
        moves: dict[Any, Any] = {}
        for (x, y), tile in tiles.items():
            if tile == "goal":
                continue
            for heading, (right, down) in enumerate(_FORWARD):
                here, ahead = (x, y, heading), (x + right, y + down, heading)
                forward: set[Any] = {("success", ahead) if tiles.get(ahead[:2]) else ahead}
                if ahead[:2] not in tiles:
                    forward = {("failure", here)}
                elif needs.every_move and ahead in forward:
                    # A ball may have been in front, or may have come there.
                    forward |= {here, ("failure", here), ("failure", ahead)}
                turns = [((x, y, (heading + turn) % 4), 1.0) for turn in (-1, 1)]
                moves[here] = [*turns, (forward, 1.0)]
        ends = {to: to[1] for row in moves.values() for to in sorted(row[2][0], key=repr) if to not in moves}
        moves |= {end: [(end, 1.0)] * 3 for end in ends}
        labels = {end: "goal" if end[0] == "success" else "failed" for end in ends}
        system = TransitionSystem.from_moves(moves, self.state_of(env), labels, self.labels)

        cells = {cell: number for number, cell in enumerate(tiles)}
        of_state = np.array([cells[ends.get(state, state)[:2]] for state in system.states], np.int32)
        system.spots = Spots(tuple(cells), of_state, np.zeros((len(cells), 0), int))
        return Model(system, ends, ends)
