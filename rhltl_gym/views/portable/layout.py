"""The portable observation, whose size and meaning are the same on every map and task.

The portable observation is a function of the episode's default observations and states, and of the task's
model. So it reveals nothing more, and an agent can compute it in an env that gives the default one.
"""

import dataclasses
import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base.errors import InputError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import Direct
from rhltl_gym.shield.contract import Tables
from rhltl_gym.task.settings import Settings
from rhltl_gym.views.default import ObservationLayout
from rhltl_gym.views.forecast import SIGHTING, Forecast, forecast_of
from rhltl_gym.views.portable import encoding
from rhltl_gym.views.portable.encoding import SIZE, SLOTS, VIEW, Model, Source
from rhltl_gym.views.portable.routes import routes_of
from rhltl_gym.views.portable.search import ACTION, AMPLE, SIDE, Memory, Scratch, Terrain
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps.grid import Grid

_SIZES = (
    dict.fromkeys(encoding.CELL_PARTS, len(VIEW))
    | dict.fromkeys(encoding.MOVE_PARTS, len(SLOTS))
    | dict.fromkeys(encoding.STANDING_PARTS + encoding.PROSPECT_PARTS + encoding.WORLD_PARTS, 1)
)
PARTS = {
    name: slice(stop - _SIZES[name], stop)
    for name, stop in zip(_SIZES, np.cumsum(list(_SIZES.values())).tolist(), strict=True)
}
_SIGNED_PARTS = ("rewards", "move_detour", "move_risk", "slack", *encoding.PROSPECT_PARTS)
# The portable observation can be computed only for a shield that has one of these two sets of parts.
_SLACK = ("slack", "gap_used", "move_energy", "move_slack", "move_spare")
_ALLOWANCES = ("risk_left", "steps_left", "spare_risk", "spare_steps", "move_risk", "move_steps")
_RICHNESS = 0.18  # Under the default settings, a cell usually holds this fraction of the highest reward.
_DIAGONAL_GRACE = 0.6  # Diagonal moves put energies close together, so the ceiling can fall in small steps.
_DESCENT = 0.999  # A move lowers the energy if its detour is less than one side step.


def obstacle(system: TransitionSystem, visible_radius: float | None) -> str | None:
    """Return why a system and view radius have no portable observation, and what to do, or else None."""
    if system.grid is None:
        return "needs a map, and this task is on a graph"
    cell_size = system.grid.cell_size
    if visible_radius is not None and not 5 <= (visible_radius / cell_size * (1 + 1e-9)) ** 2 < 8:
        return (
            f"needs the default view of 2.5 cells, which is visible_radius={2.5 * cell_size:g} on this map, "
            f"not {visible_radius:g}"
        )
    return None


def can_read(tables: Tables | type[Tables]) -> bool:
    """Return whether the portable observation can be computed from this shield's observation parts."""
    return (*tables.single_parts, *tables.move_parts) in (_SLACK, _ALLOWANCES)


class PortableLayout(OwnsArrays):
    """Where each part of the portable observation is.

    Attributes:
        parts: the slice of each part, by name. They are the same for every task.
        slots: for each of the env's actions, its place in a part that describes the moves.
        visible: (states, 21), the state that each slot of "rewards" shows, or -1.
        reward_scale: what the rewards are divided by, which is the top of `reward_range`.
        reward_unit: what a learner should divide rewards by, so that tasks weigh about the same.
        model: what the kernel needs to write an observation.
    """

    size = SIZE
    parts = PARTS

    def __init__(
        self, tables: Tables, default: ObservationLayout, settings: Settings, random_rewards: bool
    ) -> None:
        system = tables.task.system
        shown = *tables.single_parts, *tables.move_parts
        reason = None if can_read(tables) else f"can't read the parts of shield={tables.mode!r}"
        if reason := obstacle(system, settings.visible_radius) or reason:
            raise InputError(f'observation="portable" {reason}. Use the default observation.')
        grid = system.grid
        assert grid is not None
        self.visible, self.reward_scale = default.visible, settings.reward_range[1]
        actions = _actions(grid, settings.move_cost / self.reward_scale)
        self.slots = actions["slot"].copy()
        decay = settings.decay / self.reward_scale if random_rewards else 0.0
        regrowth = settings.spawn_probability if random_rewards else 1.0
        forecast = _forecast(settings) if random_rewards else forecast_of(None)
        richness = float(forecast.unseen[-1] + forecast.regrown[:16][-1]) / 2 if random_rewards else _RICHNESS
        self.reward_unit = self.reward_scale * math.sqrt((richness + 0.02) / (_RICHNESS + 0.02))
        self.bytes_per_env = 12 * SIZE + system.num_states * SIGHTING.itemsize
        source = Source(
            automaton=default.parts["automaton"].start,
            singles=default.parts["energy"].start,
            is_budget=shown == _ALLOWANCES,
            keeps_time=tables.keeps_time,
            horizon=tables.horizon,
            max_gap=tables.max_gap or 0,
            longest_move=default.encoding.longest_move / grid.cell_size,
            typical_steps=1 / default.encoding.per_step,
            typical_risk=1 / default.encoding.per_risk,
            per_reward=default.reward_scale / self.reward_scale,
        )
        world = {
            "diagonals": grid.neighbours == 8,
            "slip": _share(system.slip or 0.0, 0.1),
            "reward_floor": settings.reward_range[0] / self.reward_scale,
            "decay": _share(decay, 0.04),
            "regrowth": _share(regrowth, 0.05),
            "richness": _share(richness, _RICHNESS),
            "move_cost": _share(float(actions["cost"][0]), 0.1),
        }
        constants = np.array([world[name] for name in encoding.WORLD_PARTS], np.float32)
        routes = routes_of(tables, grid.cell_size)
        margin = SIDE // 2
        state_at = np.pad(grid.state_at, margin, constant_values=-1).astype(np.int32)
        # At horizon 1 a plan is a single move, so every move must lower the energy.
        must_descend = shown == _SLACK and tables.keeps_time and tables.horizon == 1
        grace = _DIAGONAL_GRACE if grid.neighbours == 8 else 0.0
        terrain = Terrain(
            hops=routes.hops,
            actions=actions,
            width=tables.task.automaton.num_states,
            state_at=state_at.ravel(),
            stride=state_at.shape[1],
            places=np.flatnonzero(state_at >= 0),
            forecast=forecast,
            usual=richness / 2,
            grace=1.0 if must_descend else grace,
            widest=_DESCENT if must_descend else AMPLE,
        )
        self.model = Model(source, terrain, routes.to_go, self.visible, constants)

    def new_memory(self, runs: int) -> Memory:
        """Return an empty record of what each of `runs` runs has seen."""
        return Memory.empty(runs, len(self.visible))

    def new_scratch(self) -> Scratch:
        """Return working space for the searches. Each thread needs its own."""
        return Scratch.empty(self.model.terrain)

    @staticmethod
    def space() -> gym.spaces.Box:
        """Return the Gymnasium space of one portable observation."""
        low = np.zeros(SIZE, np.float32)
        for name in _SIGNED_PARTS:
            low[PARTS[name]] = -1
        return gym.spaces.Box(low, np.ones(SIZE, np.float32), dtype=np.float32)

    def visible_rewards(self, observation: np.ndarray, state: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the states that an observation made at `state` shows, and their rewards."""
        shown = self.visible[state] >= 0
        rewards = np.asarray(observation, float)[PARTS["rewards"]] * self.reward_scale
        return self.visible[state][shown], rewards[shown]


def _share(value: float, half: float) -> float:
    return value / (value + half)


def _forecast(settings: Settings) -> Forecast:
    """Return the forecast, in units of the highest reward.

    The forecast is coarse, because training builds one for each of thousands of tasks.
    """
    low, top = settings.reward_range
    scaled = dataclasses.replace(
        settings, reward_range=(max(low / top, 1e-9), 1.0), decay=min(settings.decay / top, 1.0)
    )
    return forecast_of(scaled, steps=256, quantiles=64)


def _actions(grid: Grid, cost_of_weight: float) -> np.ndarray:
    side_cost = min(cost_of_weight * grid.cell_size, 100.0)  # Beyond this cost, no reward matters.
    return np.array(
        [
            (SLOTS.index(name), down * SIDE + right, side_cost * max(math.hypot(down, right), 1))
            for name, (down, right) in grid.moves.items()
        ],
        ACTION,
    )


class PortableObserver(OwnsArrays):
    """Holds a batch's portable `observations`, and the `kernel` that updates them.

    Each thread calls `kernel` with `arguments`, followed by the thread's own entry of `shares`.
    """

    def __init__(
        self,
        layout: PortableLayout,
        commands: np.ndarray,
        defaults: np.ndarray,
        outcomes: np.ndarray,
        bounds: list[int],
    ) -> None:
        self.layout = layout
        self.observations = np.zeros((len(defaults), SIZE), np.float32)
        memory = layout.new_memory(len(defaults))
        self.arguments: tuple[Any, ...] = (
            layout.model,
            memory,
            commands,
            defaults,
            outcomes,
            self.observations,
        )
        self.shares = [(layout.new_scratch(), *share) for share in itertools.pairwise(bounds)]
        self.kernel = Direct(encoding.write_batch, *self.arguments, *self.shares[0])
