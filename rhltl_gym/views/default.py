"""The observation: its parts, their bounds, and the kernel that writes them. docs/envs.md explains each."""

import math
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_gym.base.jit import hot, unsigned
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.shield.budget import accounts
from rhltl_gym.shield.budget.construction import BudgetTables
from rhltl_gym.shield.energy.constraints import FREE
from rhltl_gym.shield.energy.tracking import Rules, Trackers
from rhltl_gym.shield.selection import Tables
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.task.settings import LARGEST_REWARD

RESET, SKIP = -1, -2  # what an env of a batch may be told, other than an action

_BINS = 10
_SPARE_STEPS = 8  # more steps to spare than this look the same
_MOVE_STEPS = 4  # and so do higher costs of a move, in expected steps
_USUAL_RISK = 0.1  # the unit of risk where there is no limit above 0

# The parts after "accepting": those of one number, and those with one for each action.
_ENERGY_PARTS = ("slack", "gap_used"), ("move_energy", "move_slack", "move_spare")
_BUDGET_PARTS = ("risk_left", "steps_left", "spare_risk", "spare_steps"), ("move_risk", "move_steps")
_SIGNED_PARTS = {"slack", "move_energy", "move_risk", "move_steps"}


class Encoding(NamedTuple):
    """What the kernel needs to write an observation."""

    visible: np.ndarray  # [state, slot]
    places: np.ndarray  # [state, 2]: row and column as shares of the map
    level_energies: np.ndarray
    reward_scale: float
    longest_move: float
    horizon: int
    width: int  # the number of automaton states
    per_risk: float = 1.0
    per_step: float = 1.0


class ObservationLayout(OwnsArrays):
    """Where each part of the observation is.

    Attributes:
        parts: the slice of each part, by name.
        visible: (states, slots), the state that each slot of "rewards" shows, or -1.
        reward_scale: what the rewards are divided by. It is a power of 2, so no bit is lost.
    """

    def __init__(self, tables: Tables, visible: np.ndarray, highest_reward: float, signed: bool) -> None:
        system, width = tables.task.system, tables.task.automaton.num_states
        self.visible = visible
        self.reward_scale = 2.0 ** math.ceil(math.log2(highest_reward))
        sizes = {"rewards": visible.shape[1], "position": 2 + 2 * _BINS, "automaton": width}
        singles, per_action = _BUDGET_PARTS if isinstance(tables, BudgetTables) else _ENERGY_PARTS
        sizes |= dict.fromkeys(["energy", "accepting", *singles], 1)
        sizes |= dict.fromkeys([*per_action, "mask"], system.num_actions)
        stops = np.cumsum(list(sizes.values())).tolist()
        self.parts = {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)}
        self.size = stops[-1]
        self._signed = signed

        if system.grid is not None:
            cells, shape = system.grid.cells, system.grid.state_at.shape
            if system.grid.frame:  # a ROS map is mostly unknown space, which would leave few bins in use
                cells = cells - cells.min(axis=0)
                shape = cells.max(axis=0) + 1
        else:
            side = math.ceil(math.sqrt(system.num_states))
            cells, shape = np.column_stack(np.divmod(np.arange(system.num_states), side)), (side, side)
        self.encoding = Encoding(
            visible,
            np.ascontiguousarray((cells + 0.5) / shape, np.float32),
            tables.task.level_energies,
            self.reward_scale,
            float(system.weights.max()),
            tables.horizon,
            width,
        )
        if isinstance(tables, BudgetTables):
            risk = tables.risk or tables.round_risk or _USUAL_RISK
            self.encoding = self.encoding._replace(
                per_risk=1 / max(risk, 1e-300), per_step=1 / tables.typical_steps
            )

    def space(self) -> gym.spaces.Box:
        low, high = np.zeros(self.size, np.float32), np.ones(self.size, np.float32)
        for name in _SIGNED_PARTS & set(self.parts):
            low[self.parts[name]] = -1
        if self._signed:
            high[self.parts["rewards"]] = LARGEST_REWARD / self.reward_scale
            low[self.parts["rewards"]] = -LARGEST_REWARD / self.reward_scale
        return gym.spaces.Box(low, high, dtype=np.float32)

    def visible_rewards(self, observation: np.ndarray, state: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the states that an observation made at `state` shows, and their rewards."""
        shown = self.visible[state] >= 0
        rewards = np.asarray(observation, float)[self.parts["rewards"]] * self.reward_scale
        return self.visible[state][shown], rewards[shown]


@hot
def _clip(value: float, low: float) -> float:
    return min(max(value, low), 1.0)


@hot
def _ceiling(encoding: Encoding, below: int, energy: float) -> float:
    """The energy under which a plan must end. When free, it is as high as a plan can usually climb."""
    return (
        energy + encoding.horizon * encoding.longest_move if below == FREE else encoding.level_energies[below]
    )


@hot
def _write_position(encoding: Encoding, state: int, rest: np.ndarray) -> None:
    for axis in range(2):
        share = encoding.places[state, axis]
        rest[axis] = share
        rest[2 + axis * _BINS + min(int(share * _BINS), _BINS - 1)] = 1


@hot
def write_accounts(
    encoding: Encoding, rules: accounts.Rules, trackers: accounts.Trackers, run: int, rest: np.ndarray
) -> None:
    """`write_standing`, for the budget shield."""
    standing, moves = trackers.standing[run], trackers.moves[run]
    rest[:] = 0
    _write_position(encoding, standing.state, rest)
    rest[2 + 2 * _BINS + rules.automaton_states[unsigned(standing.node)]] = not standing.violated
    rest = rest[2 + 2 * _BINS + encoding.width :]
    rest[0] = min(accounts.energy(standing) * encoding.per_step, 1.0)
    rest[1] = standing.accepting
    rest[2] = min((standing.risk + standing.spare_risk) * encoding.per_risk / 2, 1.0)
    rest[3] = min((standing.steps + standing.spare_steps) * encoding.per_step / 2, 1.0)
    rest[4] = min(standing.spare_risk * encoding.per_risk, 1.0)
    rest[5] = min(standing.spare_steps * encoding.per_step, 1.0)
    count = unsigned(len(moves))
    for action in range(count):
        move, first = moves[action], unsigned(6) + action
        rest[first] = _clip(move.risk * encoding.per_risk, -1)
        rest[first + count] = _clip(move.steps / _MOVE_STEPS, -1)
        rest[first + count + count] = move.allowed


@hot
def write_standing(encoding: Encoding, rules: Rules, trackers: Trackers, run: int, rest: np.ndarray) -> None:
    """Write every part of an observation after the rewards, in the order of `ObservationLayout.parts`."""
    standing, moves = trackers.standing[run], trackers.moves[run]
    rest[:] = 0
    _write_position(encoding, standing.state, rest)
    rest = rest[2 + 2 * _BINS :]
    for place in range(standing.count):
        rest[trackers.pairs[run, 0, place].state - standing.state * encoding.width] = 1
    rest = rest[encoding.width :]

    energy, ceiling, per_move = 0.0, 0.0, 1 / encoding.longest_move
    if standing.count == 0:
        rest[0] = 1
    else:
        energy = encoding.level_energies[standing.level]
        ceiling = _ceiling(encoding, standing.below, energy)
        rest[0] = energy / encoding.level_energies[-1] if standing.level else 0
        rest[1] = standing.level == 0
        rest[2] = _clip((ceiling - energy) * per_move / encoding.horizon, -1)
        rest[3] = standing.age / max(rules.max_gap, 1)
    count = unsigned(len(moves))
    for action in range(count):
        move, first = moves[action], unsigned(4) + action
        rest[first + unsigned(3) * count] = move.allowed
        if move.level != DEAD:
            energy_after = encoding.level_energies[unsigned(move.level)]
            used = ceiling - _ceiling(encoding, move.below, energy_after)
            rest[first] = _clip((energy_after - energy) * per_move, -1)
            rest[first + count] = _clip(used * per_move / 2, 0)
            rest[first + count + count] = _clip(move.spare / _SPARE_STEPS, 0)
