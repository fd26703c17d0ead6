"""Searches for the rewards that lie ahead of each move, along moves that the shield is likely to allow.

The *near* search tries every path of three moves. The *far* search goes further, but only outwards. Both
predict the shield's mask from the routes alone, so they may be wrong. The real mask never depends on them.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.views.forecast import SIGHTING, Forecast, expected_reward, regrown

# These are the assumed costs of a side step of detour and of a violation, in units of the highest reward.
NEAR_PRICES, FAR_PRICES, VIOLATION_PRICE = (0.0, 0.15, 0.4), (0.0, 0.25), 20.0
DISCOUNT, _TOTAL_DISCOUNT = 0.9, 0.7
# Uncertain rewards are scaled up, because the agent can pick the best cell once several are in view.
OPTIMISM = 1.3
AMPLE = 1e6  # stands for no limit

# A path of three moves stays within a square of cells, numbered in reading order.
SIDE = 7
CENTRE = SIDE * SIDE // 2
LEAST_DETOUR = 3  # This row of `Scratch.square` follows the three rows of rewards.
# The far search adds another ring of nodes only while it has fewer nodes and fewer rings than these.
_ENOUGH_NODES, _MOST_RINGS = 150, 12

ACTION = np.dtype([("slot", "i8"), ("shift", "i8"), ("cost", "f4")], align=True)
# Steps are counted across episodes, so a reset need not clear the sightings.
CLOCK = np.dtype([("now", "i8"), ("began", "i8")])
NODE = np.dtype(
    [("state", "i4"), ("ring", "i4")]
    + [(name, "f4") for name in ("spent", "worth", "free", "thrifty", "total", "ways", "sources")]
)
_LINK = np.dtype([("source", "i2"), ("target", "i2"), ("detour", "f4"), ("cost", "f4")])


class Terrain(NamedTuple):
    """The constant tables that the searches read. Rewards are in units of the highest reward."""

    hops: np.ndarray  # [product state, action] of HOP
    actions: np.ndarray  # [action] of ACTION
    width: int  # the number of automaton states
    state_at: np.ndarray  # the map with a margin of walls, row after row
    stride: int
    places: np.ndarray  # [state]: the state's index in `state_at`
    forecast: Forecast
    usual: float  # the assumed reward of a step beyond the end of the far search
    grace: float  # how much less than a side step the energy's ceiling usually falls in a step
    widest: float  # the longest detour that a move after the first may make


class Memory(NamedTuple):
    sightings: np.ndarray  # [run, state] of SIGHTING
    clocks: np.ndarray  # [run] of CLOCK

    @classmethod
    def empty(cls, runs: int, num_states: int) -> "Memory":
        return cls(np.zeros((runs, num_states), SIGHTING), np.zeros(runs, CLOCK))


class Scratch(NamedTuple):
    square: np.ndarray  # [4, place]: what a cell is worth at each of three moves, and its least detour
    nodes: np.ndarray
    links: np.ndarray
    node_of: np.ndarray  # [product state]: its node, valid only if that node's `state` matches
    firsts: np.ndarray  # [action]: the node that the action leads to, or -1

    @classmethod
    def empty(cls, terrain: Terrain) -> "Scratch":
        links = _ENOUGH_NODES * len(terrain.actions)
        return cls(
            np.zeros((4, SIDE * SIDE), np.float32),
            np.zeros(_ENOUGH_NODES + links, NODE),
            np.zeros(links, _LINK),
            np.zeros(len(terrain.hops), np.uint16),
            np.zeros(len(terrain.actions), np.int64),
        )


class Allowance(NamedTuple):
    room: float  # the total detour that fits under the energy's ceiling
    spare: float  # the total detour that fits before the deadline
    risk: float


@hot
def worth(terrain: Terrain, sightings: np.ndarray, clock: np.record, state: int, ahead: int) -> float:
    """Return the expected reward for entering `state` after `ahead` other moves."""
    sighting, unseen = sightings[unsigned(state)], terrain.forecast.unseen
    if sighting.time < clock.began:
        return OPTIMISM * unseen[unsigned(min(clock.now - clock.began + ahead, len(unseen) - 1))]
    mean, certain = expected_reward(terrain.forecast, sighting, clock.now + ahead)
    return mean if certain else OPTIMISM * mean


@hot
def fill_square(
    terrain: Terrain, sightings: np.ndarray, clock: np.record, state: int, square: np.ndarray
) -> None:
    """Fill `square` with the discounted worth of the cells around `state` at each of the next three moves."""
    square[LEAST_DETOUR, :] = AMPLE
    weight, centre = 1.0, terrain.places[unsigned(state)]
    for ahead in range(3):
        for down in range(-ahead - 1, ahead + 2):
            for right in range(-ahead - 1, ahead + 2):
                other = terrain.state_at[unsigned(centre + down * terrain.stride + right)]
                value = worth(terrain, sightings, clock, other, ahead) if other >= 0 else 0.0
                square[ahead, unsigned(CENTRE + down * SIDE + right)] = weight * value
        weight *= DISCOUNT


@hot
def _most_detour(terrain: Terrain, allowance: Allowance, moves: int) -> np.float32:
    return np.float32(min(allowance.room + moves * terrain.grace, allowance.spare))


@hot
def _on_return(terrain: Terrain, untouched: float, ahead: int, steps_since: int) -> float:
    """Return the worth of a cell that the path already entered `steps_since` moves ago."""
    if terrain.forecast.depletes:
        return DISCOUNT**ahead * OPTIMISM * regrown(terrain.forecast, steps_since)
    return untouched


@hot
def search_near(
    terrain: Terrain, square: np.ndarray, first: np.record, place: int, allowance: Allowance
) -> tuple[float, float, float]:
    """Return the best gain of two more moves after the hop `first` to `place`, at each of `NEAR_PRICES`.

    The price is charged on the detours of the whole path. The search also lowers the `LEAST_DETOUR` row of
    `square` for the cells that it reaches.
    """
    hops, actions, least = terrain.hops, terrain.actions, square[LEAST_DETOUR]
    never, violation, widest = np.float32(AMPLE), np.float32(VIOLATION_PRICE), np.float32(terrain.widest)
    free = careful = thrifty = -never
    spent = first.detour * first.carries
    # The shield has allowed the first move, so a continuation with no detour is assumed to fit.
    most_second = (
        max(_most_detour(terrain, allowance, 2), spent + np.float32(1e-3)) if first.carries else never
    )
    most_third = max(_most_detour(terrain, allowance, 3), most_second)
    least[unsigned(place)] = min(least[unsigned(place)], spent)
    held = square[1, unsigned(place)], square[2, unsigned(place)]
    square[1, unsigned(place)] = _on_return(terrain, held[0], 1, 1)
    square[2, unsigned(place)] = _on_return(terrain, held[1], 2, 2)
    for action in range(len(actions)):
        second = hops[unsigned(first.target), action]
        if second.target < 0 or spent + second.detour > most_second or second.risk > allowance.risk:
            continue
        if second.detour > widest:
            continue
        middle = unsigned(place + actions[action].shift)
        so_far, limit = (spent + second.detour) * second.carries, most_third if second.carries else never
        risk_left = np.float32(allowance.risk - second.risk)
        gain = square[1, middle] - actions[action].cost - violation * second.risk
        least[middle] = min(least[middle], so_far)
        kept = square[2, middle]
        square[2, middle] = _on_return(terrain, kept, 2, 1)
        for last in range(len(actions)):
            third, end = hops[unsigned(second.target), last], middle + unsigned(actions[last].shift)
            fits = (third.target >= 0) & (so_far + third.detour <= limit) & (third.risk <= risk_left)
            fits &= third.detour <= widest
            # A path that doesn't fit gets a huge loss, which is faster than skipping it with a branch.
            loss = never * np.float32(not fits)
            detour = (so_far + third.detour) * third.carries
            total = gain + square[2, end] - actions[last].cost - violation * third.risk - loss
            free = max(free, total)
            careful = max(careful, total - np.float32(NEAR_PRICES[1]) * detour)
            thrifty = max(thrifty, total - np.float32(NEAR_PRICES[2]) * detour)
            least[end] = min(least[end], detour + loss)
        square[2, middle] = kept
    square[1, unsigned(place)], square[2, unsigned(place)] = held
    if free < -AMPLE / 2:
        cost = 2.0 * actions[0].cost
        return -cost, -cost - NEAR_PRICES[1] * spent, -cost - NEAR_PRICES[2] * spent
    return np.float64(free), np.float64(careful), np.float64(thrifty)


@hot
def add_node(scratch: Scratch, count: int, hop: np.record, ring: int, before: float) -> tuple[int, int]:
    """Find or add the node that `hop` leads to, and return its index and the new number of nodes.

    `before` is the detour made before the hop. After a visit, no detour counts.
    """
    number = widened(scratch.node_of[unsigned(hop.target)])
    spent = np.float32(before + hop.detour if hop.carries else -AMPLE)
    if number < count and scratch.nodes[unsigned(number)].state == hop.target:
        node = scratch.nodes[unsigned(number)]
        if node.ring == ring:
            node.spent = min(node.spent, spent)
        return number, count
    node = scratch.nodes[unsigned(count)]
    node.state, node.ring, node.spent, node.sources = hop.target, ring, spent, 0
    scratch.node_of[unsigned(hop.target)] = count
    return count, count + 1


@hot
def _spread(terrain: Terrain, scratch: Scratch, count: int, allowance: Allowance) -> tuple[int, int]:
    """Add rings of nodes around the first `count` nodes, and return the numbers of nodes and of links."""
    begin, links, ring = 0, 0, 1
    while begin < count < _ENOUGH_NODES and ring < _MOST_RINGS:
        end, most = count, _most_detour(terrain, allowance, ring + 1)
        for source in range(begin, end):
            node = scratch.nodes[unsigned(source)]
            left = min(max(most - node.spent, np.float32(1e-3)), np.float32(terrain.widest))
            for action in range(len(terrain.actions)):
                hop = terrain.hops[unsigned(node.state), action]
                if (hop.target < 0) | (hop.detour > left) | (hop.risk > allowance.risk):
                    continue
                target, count = add_node(scratch, count, hop, ring, node.spent)
                link = scratch.links[unsigned(links)]
                link.source, link.target, link.detour = source, target, hop.detour * hop.carries
                link.cost = terrain.actions[action].cost + np.float32(VIOLATION_PRICE) * hop.risk
                links += target >= end
                scratch.nodes[unsigned(target)].sources += np.float32(target >= end)
        begin, ring = end, ring + 1
    return count, links


@hot
def search_far(
    terrain: Terrain,
    sightings: np.ndarray,
    clock: np.record,
    scratch: Scratch,
    count: int,
    allowance: Allowance,
) -> None:
    """Score the paths that lead outwards from each of the first `count` nodes, without its own `worth`.

    `free` and `thrifty` get the best gain of a path at each of `FAR_PRICES`. `total` gets the sum of the
    rewards, where each reward is split among the nodes that lead to it. `ways` gets the number of paths,
    where a path with a detour counts for less.
    """
    count, links = _spread(terrain, scratch, count, allowance)
    nodes, base = scratch.nodes, terrain.usual - terrain.actions[0].cost
    for number in range(count):
        node = nodes[unsigned(number)]
        state = widened(np.uint32(node.state) // np.uint32(terrain.width))
        node.worth = worth(terrain, sightings, clock, state, node.ring) - base
        node.free = node.thrifty = node.total = node.ways = 0
    for number in range(links - 1, -1, -1):
        link = scratch.links[unsigned(number)]
        source, target = nodes[unsigned(link.source)], nodes[unsigned(link.target)]
        gain, discount = target.worth - link.cost, np.float32(DISCOUNT)
        free = discount * (gain + target.free)
        thrifty = discount * (gain + target.thrifty - np.float32(FAR_PRICES[1]) * link.detour)
        source.free = max(source.free, free) if source.ways else free
        source.thrifty = max(source.thrifty, thrifty) if source.ways else thrifty
        source.total += np.float32(_TOTAL_DISCOUNT) * (target.worth + base + target.total) / target.sources
        source.ways += (np.float32(1) + target.ways) / (np.float32(1) + max(link.detour, np.float32(0))) ** 2
