"""The worlds that picking up, dropping and toggling can bring about, wherever the agent may stand."""

from collections.abc import Iterator
from typing import NamedTuple

from rhltl_gym.adapters.minigrid.layout import AWAY, CLOSED, HELD, LOCKED, NOTHING, OPEN, Layout, World
from rhltl_gym.adapters.minigrid.missions import GOES_ON, Mission

LEFT, RIGHT, FORWARD, PICKUP, DROP, TOGGLE, DONE = range(7)
LEFT_OUT = -1  # This stands for the world after a move that the reduced model lacks.

REDUCTION = "no door is closed, and a thing is put down only where a thing or the agent was at the start"


class Worlds(NamedTuple):
    worlds: list[World]  # The first world is the layout's.
    # A change is a world, an action, the cell in front, and the next world.
    changes: list[tuple[int, int, int, int]]


def find_worlds(
    layout: Layout, mission: Mission, ground: list[int], reduced: bool, most: int
) -> Worlds | None:
    """Return the worlds that the agent can bring about, or None if there are more than `most`.

    `ground` has the cells on which a thing can be put down.
    """
    drop_cells = {layout.cell, *layout.world.places} if reduced else set(ground)
    numbers, found = {layout.world: 0}, Worlds([layout.world], [])
    for number, world in enumerate(found.worlds):  # The list grows as new worlds are found.
        if len(numbers) > most:
            return None
        if number and mission.verdict(world) != GOES_ON:
            continue
        for action, cell, after in _changes(layout, world, ground, drop_cells, reduced):
            if action == PICKUP and mission.pickup_toggles:
                continue
            if after is not None and after not in numbers:
                numbers[after] = len(numbers)
                found.worlds.append(after)
            found.changes.append((number, action, cell, LEFT_OUT if after is None else numbers[after]))
    return found


def _changes(
    layout: Layout, world: World, ground: list[int], drop_cells: set[int], reduced: bool
) -> Iterator[tuple[int, int, World | None]]:
    """Each action that does something to the cell in front, with the next world, or None if left out."""
    doors, places, held = *world, world.held
    for number, (cell, colour) in enumerate(layout.doors):
        has_key = held != NOTHING and layout.things[held][:2] == ("key", colour)
        if doors[number] == OPEN:
            yield TOGGLE, cell, None if reduced else World(_with(doors, number, CLOSED), places)
        elif doors[number] != LOCKED or has_key:
            yield TOGGLE, cell, World(_with(doors, number, OPEN), places)
    for number, cell in enumerate(places):
        thing = layout.things[number]
        if cell >= 0 and held == NOTHING:
            yield PICKUP, cell, World(doors, _with(places, number, HELD))
        if cell >= 0 and thing.kind == "box":
            opened = _with(places, number, AWAY)
            opened = opened if thing.contents == NOTHING else _with(opened, thing.contents, cell)
            yield TOGGLE, cell, World(doors, opened)
    if held != NOTHING:
        for cell in ground:
            if cell not in places:
                yield DROP, cell, World(doors, _with(places, held, cell)) if cell in drop_cells else None


def _with(values: tuple, index: int, value: object) -> tuple:
    return (*values[:index], value, *values[index + 1 :])
