"""The kernels that turn a default observation into the portable one. docs/generalist.md lists the parts."""

import math
from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned
from rhltl_gym.views.default import RESET, SKIP
from rhltl_gym.views.portable import search
from rhltl_gym.views.portable.search import (
    AMPLE,
    CENTRE,
    FAR_PRICES,
    SIDE,
    VIOLATION_PRICE,
    Allowance,
    Memory,
    Scratch,
    Terrain,
)

SLOTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW", "stay")
VIEW = tuple(
    (down, right) for down in range(-2, 3) for right in range(-2, 3) if math.hypot(down, right) < 2.5
)

CELL_PARTS = ("rewards", "reach")
MOVE_PARTS = (
    *("mask", "move_detour", "move_slack", "move_spare", "move_risk"),
    *("gain_free", "gain_careful", "gain_thrifty", "far_free", "far_thrifty", "far_total", "far_ways"),
)
STANDING_PARTS = ("to_go", "nearly_there", "accepting", "slack", "room", "spare", "pace", "spare_risk")
PROSPECT_PARTS = ("mean_reward", *(f"best_{name}" for name in MOVE_PARTS[5:]))
WORLD_PARTS = ("diagonals", "slip", "reward_floor", "decay", "regrowth", "richness", "move_cost")

_CELLS, _SLOTS = len(VIEW), len(SLOTS)
_REACH = _CELLS
_MASK, _DETOUR, _SLACK, _SPARE, _RISK, _GAINS = (2 * _CELLS + part * _SLOTS for part in range(6))
_STANDING = 2 * _CELLS + len(MOVE_PARTS) * _SLOTS
_PROSPECT = _STANDING + len(STANDING_PARTS)
_WORLD = _PROSPECT + len(PROSPECT_PARTS)
SIZE = _WORLD + len(WORLD_PARTS)

_VIEW_PLACES = np.array([CENTRE + down * SIDE + right for down, right in VIEW])
# These have an entry for each part from "gain_free" on. A move that falls short of the best by about the span
# shows as 0, and a best value that reaches the high shows as 1.
_SPANS = np.array([2.0, 2.0, 2.0, 2.0, 2.0, 4.0, 4.0])
_HIGHS = np.array([2.0, 2.0, 2.0, 4.0, 4.0, 6.0, 8.0])
_BLUR = 0.01  # Without this offset, the square root's infinite slope at 0 would amplify rounding errors.


class Source(NamedTuple):
    """The positions of the default observation's parts, and the scales that undo their normalisation."""

    automaton: int
    singles: int  # the index of "energy", which the shield's other parts follow in order
    is_budget: bool
    keeps_time: bool
    horizon: int
    max_gap: int  # 0 for none
    longest_move: float
    typical_steps: float
    typical_risk: float
    per_reward: float


class Model(NamedTuple):
    source: Source
    terrain: Terrain
    to_go: np.ndarray  # [product state]
    visible: np.ndarray  # [state, cell of the view]
    world: np.ndarray  # the parts that never change


@hot
def _clip(value: float, low: float = 0.0) -> float:
    return min(max(value, low), 1.0)


@hot
def _share(value: float, half: float) -> float:
    """Squash `value` into the range from 0 to 1, so that `half` maps to 1/2."""
    return max(value, 0.0) / (max(value, 0.0) + half)


@hot
def _write_view(
    model: Model, default: np.ndarray, state: int, sightings: np.ndarray, now: int, out: np.ndarray
) -> None:
    """Write the visible rewards and their mean, and record each reward in `sightings`."""
    total = 0.0
    for cell in range(_CELLS):
        reward, shown = default[cell] * model.source.per_reward, model.visible[unsigned(state), cell]
        out[cell] = _clip(reward, -1.0)
        total += out[cell]
        if shown >= 0:
            sightings[unsigned(shown)].time, sightings[unsigned(shown)].reward = now, reward
    out[_PROSPECT] = _clip(2 * total / (_CELLS - 1), -1.0)


@hot
def _best_source(model: Model, default: np.ndarray, state: int, action: int) -> tuple[int, float]:
    """Return the tracked product state from which `action` gets nearest to a visit, or -1 if there is none.

    Also returns the least distance to a visit from any tracked product state.
    """
    best, nearest, to_go = -1, np.inf, np.inf
    for automaton_state in range(model.terrain.width):
        if default[unsigned(model.source.automaton + automaton_state)]:
            product_state = state * model.terrain.width + automaton_state
            target = model.terrain.hops[unsigned(product_state), action].target
            to_go = min(to_go, model.to_go[unsigned(product_state)])
            if target >= 0 and model.to_go[unsigned(target)] < nearest:
                best, nearest = product_state, model.to_go[unsigned(target)]
    return best, to_go


@hot
def _write_standing(
    model: Model, singles: np.ndarray, to_go: float, out: np.ndarray
) -> tuple[float, float, float]:
    """Write the `STANDING_PARTS`, and return what the shield has left to spend.

    The three results are the detour that fits under the energy's ceiling, the spare steps and the spare risk.
    """
    source, count = model.source, len(model.terrain.actions)
    slack, room, spare, spare_risk = AMPLE, AMPLE, AMPLE, 0.0
    if source.is_budget:
        spare_risk = singles[4] * source.typical_risk
        if source.keeps_time:
            spare = singles[5] * source.typical_steps
    elif source.keeps_time:
        plan = source.horizon * source.longest_move
        slack = singles[2] * plan
        room = AMPLE if singles[1] else slack + plan - 0.5
        if source.max_gap:
            # The default observation counts only up to 8 spare steps. More are estimated from the energy.
            spare = 0.0
            for action in range(count):
                spare = max(spare, 8.0 * singles[4 + 2 * count + action])
            if spare == 8:
                spare = max(spare, source.max_gap * (1 - singles[3]) - to_go)
    to_go = min(to_go, AMPLE) if source.keeps_time else AMPLE
    standing = out[_STANDING:]
    standing[0], standing[1] = _share(to_go, 16.0), _clip(1 - to_go / 6)
    standing[2] = singles[1]
    standing[3], standing[4] = _clip(slack / 6, -1.0), _share(room, 4.0)
    standing[5], standing[6] = _share(spare, 8.0), _share(spare, to_go + 1) if spare < AMPLE else 1.0
    standing[7] = _share(spare_risk, 0.03)
    return room, spare, spare_risk


@hot
def _write_move(
    model: Model, singles: np.ndarray, action: int, spare: float, out: np.ndarray
) -> tuple[float, float]:
    """Write the shield's parts for an allowed move. Return the spare steps after the move, and its risk."""
    source, actions = model.source, model.terrain.actions
    count, slot, risk = len(actions), actions[action].slot, 0.0
    if source.is_budget:
        risk = singles[6 + action] * source.typical_risk
        spare -= 4 * singles[6 + count + action]
    elif source.keeps_time:
        out[_SLACK + slot] = _clip(singles[4 + count + action] * source.longest_move)
        if source.max_gap:
            counted = 8.0 * singles[4 + 2 * count + action]
            spare = counted if counted < 8 else spare
    out[_MASK + slot], out[_SPARE + slot] = 1, _clip(1 - spare / 8)
    out[_RISK + slot] = _clip(risk * VIOLATION_PRICE, -1.0)
    return spare, risk


@hot
def _write_against_best(out: np.ndarray) -> None:
    """Rewrite each move's gains relative to the best allowed move, and record the best gains.

    A square root spreads out the small differences, which decide most moves.
    """
    for part in range(len(_SPANS)):
        values, best = out[_GAINS + part * _SLOTS :], -AMPLE
        for slot in range(_SLOTS):
            best = max(best, values[slot] if out[_MASK + slot] else -AMPLE)
        out[_PROSPECT + 1 + part] = _clip(best / _HIGHS[part], -1.0)
        for slot in range(_SLOTS):
            shortfall = math.sqrt(max(best - values[slot], 0.0) / _SPANS[part] + _BLUR) - math.sqrt(_BLUR)
            values[slot] = out[_MASK + slot] * _clip(1 - shortfall)


@hot
def write_portable(
    model: Model,
    memory: Memory,
    scratch: Scratch,
    run: int,
    default: np.ndarray,
    state: int,
    begins: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` from the default observation that a run made at `state`. Call this once at each step."""
    source, terrain, count = model.source, model.terrain, len(model.terrain.actions)
    sightings, clock = memory.sightings[run], memory.clocks[run]
    clock.now += 1
    if begins or clock.began == 0:
        clock.began = clock.now
    singles, mask = default[source.singles :], default[len(default) - count :]
    out[:] = 0
    for part in range(len(model.world)):
        out[_WORLD + part] = model.world[part]
    _write_view(model, default, state, sightings, clock.now, out)
    search.fill_square(terrain, sightings, clock, state, scratch.square)
    room, spare, spare_risk = _write_standing(model, singles, _best_source(model, default, state, 0)[1], out)
    # A deadline counts moves, and a diagonal can make a detour without adding a move.
    leeway = 1e-3 + (0 if source.is_budget else 2 * source.longest_move - 2)
    spare_risk = spare_risk * 1.001 + 1e-12  # The float32 observation has rounded the spare risk.

    nodes = 0
    for action in range(count):
        scratch.firsts[action] = -1
        if not mask[action]:
            continue
        slot, place = terrain.actions[action].slot, CENTRE + terrain.actions[action].shift
        spare_after, risk = _write_move(model, singles, action, spare, out)
        origin = _best_source(model, default, state, action)[0]
        loss = terrain.actions[action].cost + VIOLATION_PRICE * (risk if origin >= 0 else 1.0)
        for part in range(6):
            out[_GAINS + part * _SLOTS + slot] = scratch.square[0, unsigned(place)] - loss
        if origin < 0:  # The move is a certain violation, which only shield="off" allows.
            out[_RISK + slot] = 1
            continue
        first = terrain.hops[unsigned(origin), action]
        out[_DETOUR + slot] = _clip(first.detour / 2.5, -1.0)
        allowance = Allowance(room, first.detour + spare_after + leeway, spare_risk - risk)
        gains = search.search_near(terrain, scratch.square, first, place, allowance)
        for price in range(3):
            out[_GAINS + price * _SLOTS + slot] += gains[price]
        out[_GAINS + 4 * _SLOTS + slot] -= FAR_PRICES[1] * first.detour * first.carries
        scratch.firsts[action], nodes = search.add_node(scratch, nodes, first, 0, 0.0)

    search.search_far(terrain, sightings, clock, scratch, nodes, Allowance(room, spare + leeway, spare_risk))
    for action in range(count):
        if scratch.firsts[action] >= 0:
            node, far = scratch.nodes[unsigned(scratch.firsts[action])], out[_GAINS + 3 * _SLOTS :]
            slot = terrain.actions[action].slot
            far[slot] += node.free
            far[_SLOTS + slot] += node.thrifty
            far[2 * _SLOTS + slot] += node.total
            far[3 * _SLOTS + slot] = math.log1p(node.ways)
    _write_against_best(out)
    for cell in range(_CELLS):
        least = scratch.square[search.LEAST_DETOUR, unsigned(_VIEW_PLACES[cell])]
        out[_REACH + cell] = 1 - _share(least + 1.5, 4.0) if least < AMPLE / 2 else 0.0


@hot
def write_batch(
    model: Model,
    memory: Memory,
    commands: np.ndarray,
    defaults: np.ndarray,
    outcomes: np.ndarray,
    out: np.ndarray,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    for env in range(start, stop):
        if commands[env] != SKIP:
            begins = commands[env] == RESET
            write_portable(model, memory, scratch, env, defaults[env], outcomes[env].state, begins, out[env])
