"""The transition system of one MiniGrid layout.

A pose is a cell and a direction. A state is a pose in a world, named (x, y, direction, doors, places),
or else ("success" or "failure", that name) where the episode has ended.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.adapters.minigrid.layout import NOTHING, OPEN, PORTABLE, Layout, World
from rhltl_gym.adapters.minigrid.missions import FAILURE, GOES_ON, SUCCESS, Mission
from rhltl_gym.adapters.minigrid.worlds import (
    DONE,
    DROP,
    FORWARD,
    LEFT,
    PICKUP,
    REDUCTION,
    RIGHT,
    TOGGLE,
    Worlds,
    find_worlds,
)
from rhltl_gym.base.errors import LimitError
from rhltl_gym.discovery.model import Model, Needs
from rhltl_gym.solvers.energy import reachable
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.labels import Labelling

_STEPS = ((1, 0), (0, 1), (-1, 0), (0, -1))
_VERDICT_NAMES = {SUCCESS: "success", FAILURE: "failure"}
_VERDICT_LABELS = {GOES_ON: (), SUCCESS: ("goal",), FAILURE: ("failed",)}


def all_labels(colours: list[str]) -> frozenset[str]:
    by_colour = ["{}door_open", "{}floor", *(f"has_{{}}{kind}" for kind in PORTABLE)]
    prefixes = ["", *(f"{colour}_" for colour in colours)]
    named = (label.format(prefix) for label in by_colour for prefix in prefixes)
    return frozenset({"carrying", "failed", "goal", "lava", *named})


class _Poses(NamedTuple):
    """Pose 4 * n + d stands on cells[n] and faces in direction d."""

    cells: np.ndarray
    cell: np.ndarray  # [pose]
    front: np.ndarray  # [pose]: the cell in front, or one past the last cell if that is off the grid
    ahead: np.ndarray  # [pose]: the pose after a step forward, if nothing is in the way


def build_model(
    layout: Layout, mission: Mission, needs: Needs, most: int, labels: frozenset[str], name: str
) -> Model:
    """Return the model of a layout, which is reduced if the full one exceeds `needs.max_states`.

    If no model fits in `needs.max_states`, the smallest that is allowed may have up to `most` states.
    """
    poses = _poses(layout.width, tuple([tile == "wall" for tile in layout.tiles]), layout.cell)
    found, reduced = _worlds(layout, mission, poses, needs, most, name)
    targets, verdicts = _moves(layout, mission, poses, found)
    targets, verdicts = targets[:, : needs.num_actions], verdicts[:, : needs.num_actions]

    # A move that ends the episode leads to a copy of its target, which is numbered after all the others.
    size, width = targets.shape
    is_missing = targets < 0
    onward = np.where(is_missing | (verdicts != GOES_ON), np.arange(size, dtype=np.int32)[:, None], targets)
    start = 4 * int(np.searchsorted(poses.cells, layout.cell)) + layout.direction
    offsets = np.arange(0, onward.size + 1, width, dtype=np.int32)
    live = np.flatnonzero(reachable(offsets, onward.ravel(), np.array([start])))
    codes = np.where(is_missing[live], -1, targets[live] + size * verdicts[live].astype(np.int32))
    ended = np.unique(codes[codes >= size])
    kept = np.concatenate([live, ended])
    numbers = np.full(3 * size + 1, -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    successors = np.concatenate([numbers[codes], np.repeat(numbers[ended, None], width, axis=1)])

    verdict, rest = np.divmod(kept, size)
    world, pose = np.divmod(rest, len(poses.cell))
    y, x = np.divmod(poses.cell[pose], layout.width)
    # The names are plain tuples, which the garbage collector soon stops tracking. Tracking other objects
    # would take a fifth of the time.
    parts = (map(part.__getitem__, world.tolist()) for part in zip(*found.worlds, strict=True))
    names: list[Any] = list(zip(x.tolist(), y.tolist(), (pose % 4).tolist(), *parts, strict=True))
    aliases: dict[Any, Any] = {}
    for number in range(len(live), len(kept)):
        shown, names[number] = names[number], (_VERDICT_NAMES[int(verdict[number])], names[number])
        aliases[names[number]] = shown
    labelling = _labelling(layout, found.worlds, world, poses.cell[pose], verdict, labels)
    weights = (successors >= 0).astype(float)
    system = TransitionSystem(successors, weights, labelling, int(numbers[start]), names)
    return Model(system, aliases, aliases, REDUCTION if reduced else "")


@functools.lru_cache(maxsize=64)
def _poses(width: int, is_wall: tuple[bool, ...], start: int) -> _Poses:
    """Return the poses on the cells that walls don't cut off from the start."""
    outside = len(is_wall)
    fronts: dict[int, list[int]] = {}
    pending = [start]
    while pending:
        cell = pending.pop()
        if cell not in fronts and cell != outside and not is_wall[cell]:
            steps = ((cell + down * width + right, cell % width + right) for right, down in _STEPS)
            fronts[cell] = [to if 0 <= x < width and 0 <= to < outside else outside for to, x in steps]
            pending += fronts[cell]
    cells = np.array(sorted(fronts))
    front = np.array([fronts[cell] for cell in cells.tolist()]).ravel()
    ahead = 4 * np.searchsorted(cells, front) + np.arange(len(front)) % 4
    return _Poses(cells, np.repeat(cells, 4), front, ahead)


def _worlds(
    layout: Layout, mission: Mission, poses: _Poses, needs: Needs, most: int, name: str
) -> tuple[Worlds, bool]:
    """Return all the worlds if they are few enough, or else the reduced model's, and whether reduced."""
    ground = [cell for cell in poses.cells.tolist() if not layout.tiles[cell]]
    attempts = [(False, most)] if needs.every_move else [(False, needs.max_states), (True, most)]
    for reduced, limit in attempts:
        if found := find_worlds(layout, mission, ground, reduced, max(limit // len(poses.cell), 1)):
            return found, reduced
    which = "With the shield off, the model needs every move, and" if needs.every_move else "Even reduced,"
    raise LimitError(
        f"shield_env can't model {name}: its {len(layout.things)} things and {len(layout.doors)} doors can "
        f"be arranged in too many ways. {which} it would have more than {most:,} states. Use a smaller env, "
        "or pass a larger max_states."
    )


def _moves(layout: Layout, mission: Mission, poses: _Poses, found: Worlds) -> tuple[np.ndarray, np.ndarray]:
    """The target and the verdict of each action, for the states numbered world * poses + pose."""
    count, outside = len(found.worlds), len(layout.tiles)
    tiles = np.array([*layout.tiles, "wall"])
    world, pose = np.arange(count, dtype=np.int32), np.arange(len(poses.cell), dtype=np.int32)

    after = np.empty((count, outside + 1, DONE + 1), np.int32)
    after[:] = world[:, None, None]
    source, action, cell, target = np.array(found.changes, np.int32).reshape(-1, 4).T
    after[source, cell, action] = target
    if mission.pickup_toggles:
        after[:, :, PICKUP] = after[:, :, TOGGLE]
    after = after[:, poses.front]

    is_free = np.tile(tiles != "wall", (count, 1))
    for number, (door, _) in enumerate(layout.doors):
        is_free[:, door] = [each.doors[number] == OPEN for each in found.worlds]
    places = np.array([each.places for each in found.worlds], int).reshape(count, len(layout.things))
    is_free[world[:, None], np.where(places < 0, outside, places)] = False

    moved = np.empty_like(after)
    moved[:] = pose[:, None]
    moved[:, :, LEFT], moved[:, :, RIGHT] = pose - pose % 4 + (pose - 1) % 4, pose - pose % 4 + (pose + 1) % 4
    moved[:, :, FORWARD] = np.where(is_free[:, poses.front], poses.ahead, pose)

    verdicts = np.array([mission.verdict(each) for each in found.worlds], np.int8)[after]
    verdicts[:, tiles[poses.front] == "goal", FORWARD] = SUCCESS
    verdicts[:, tiles[poses.front] == "lava", FORWARD] = FAILURE
    for ending_cell, verdict in mission.ending_cells:
        verdicts[poses.cell[moved] == ending_cell] = verdict
    if mission.done_cells is not None:
        verdicts[:, :, TOGGLE] = FAILURE
        verdicts[:, :, DONE] = np.where(np.isin(poses.cell, list(mission.done_cells)), SUCCESS, FAILURE)
    if mission.drop_cells is not None:
        holds = np.array([each.held != NOTHING for each in found.worlds])
        lands = (after[:, :, DROP] != world[:, None]) & np.isin(poses.front, list(mission.drop_cells))
        verdicts[holds, :, DROP] = np.where(lands, SUCCESS, FAILURE)[holds]

    targets = np.where(after < 0, -1, after * len(pose) + moved).astype(np.int32)
    targets[:, poses.front == outside] = -1  # The env raises at any step that faces off the grid.
    return targets.reshape(-1, DONE + 1), verdicts.reshape(-1, DONE + 1)


def _labelling(
    layout: Layout,
    worlds: list[World],
    world: np.ndarray,
    cell: np.ndarray,
    verdict: np.ndarray,
    declared: frozenset[str],
) -> Labelling:
    of_worlds = Labelling.of_states((_world_labels(layout, each) for each in worlds), declared)
    of_tiles = Labelling.of_states(map(_tile_labels, layout.tiles), declared)
    shape = (len(of_worlds.letters), len(of_tiles.letters), len(_VERDICT_LABELS))
    codes = np.ravel_multi_index((of_worlds.letter_of[world], of_tiles.letter_of[cell], verdict), shape)
    used, letter_of = np.unique(codes, return_inverse=True)
    letters = tuple(
        of_worlds.letters[first].union(of_tiles.letters[second], _VERDICT_LABELS[third])
        for first, second, third in zip(*np.unravel_index(used, shape), strict=True)
    )
    return Labelling(letters, letter_of.astype(np.int32), declared.union(*letters))


def _world_labels(layout: Layout, world: World) -> frozenset[str]:
    labels: list[str] = []
    for (_, colour), state in zip(layout.doors, world.doors, strict=True):
        if state == OPEN:
            labels += "door_open", f"{colour}_door_open"
    if world.held != NOTHING:
        kind, colour, _ = layout.things[world.held]
        labels += "carrying", f"has_{kind}", f"has_{colour}_{kind}"
    return frozenset(labels)


@functools.cache
def _tile_labels(tile: str) -> frozenset[str]:
    return frozenset(("floor", tile) if tile.endswith("floor") else (tile,) if tile == "lava" else ())
