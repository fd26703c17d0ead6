"""What lies where on a MiniGrid, as plain data. A cell is numbered y * width + x."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

from rhltl_gym.discovery.model import refusal

PORTABLE = ("ball", "box", "key")
OPEN, CLOSED, LOCKED = "open", "closed", "locked"
HELD, AWAY = -1, -2  # These are the places of a thing that is on no cell. AWAY means in a box, or gone.
NOTHING = -1

_BEHAVIOUR = ("can_overlap", "can_pickup", "toggle")


class World(NamedTuple):
    """All that an agent can change: each door's state, and each thing's place."""

    doors: tuple[str, ...]
    places: tuple[int, ...]

    @property
    def held(self) -> int:
        return self.places.index(HELD) if HELD in self.places else NOTHING


class Thing(NamedTuple):
    kind: str
    colour: str
    contents: int  # This is the number of the thing in a box, or NOTHING.


class Layout(NamedTuple):
    width: int
    # A tile is "" for bare ground, or "wall", "door", "goal", "lava" or "COLOUR_floor".
    tiles: tuple[str, ...]
    doors: tuple[tuple[int, str], ...]  # Each door is its cell and its colour.
    things: tuple[Thing, ...]
    world: World
    cell: int
    direction: int


class Pieces(NamedTuple):
    """The env's own doors and portable things, in the layout's order."""

    doors: list[Any]
    things: list[Any]

    def world(self, env: Any) -> World:
        cells = env.grid.grid
        return World(
            tuple([LOCKED if door.is_locked else OPEN if door.is_open else CLOSED for door in self.doors]),
            tuple(
                [HELD if t is env.carrying else cells.index(t) if t in cells else AWAY for t in self.things]
            ),
        )


def read_layout(env: Any) -> tuple[Layout, Pieces]:
    cells = env.grid.grid
    pieces = Pieces([], [])
    tiles = [""] * len(cells)
    doors = []
    samples = {}
    for cell, item in enumerate(cells):
        if item is None:
            continue
        if (kind := item.type) in PORTABLE:
            pieces.things.append(item)
            continue
        tiles[cell] = f"{item.color}_floor" if kind == "floor" else kind
        if kind == "door":
            pieces.doors.append(item)
            doors.append((cell, item.color))
        else:
            samples[type(item), kind] = item
    if env.carrying is not None:
        pieces.things.append(env.carrying)
    things = []
    for thing in pieces.things:  # The list grows by the things that boxes hold.
        is_full = thing.type == "box" and thing.contains is not None
        things.append(Thing(thing.type, thing.color, len(pieces.things) if is_full else NOTHING))
        if not is_full:
            continue
        if thing.contains.type not in PORTABLE or thing.contains in pieces.things:
            raise refusal(
                env, f"a box holds a {thing.contains.type} that is not a portable thing of its own."
            )
        pieces.things.append(thing.contains)
    _require_usual_objects(env, pieces, samples.values())
    (x, y), width = env.agent_pos, env.grid.width
    start = int(y * width + x), int(env.agent_dir)
    return Layout(width, tuple(tiles), tuple(doors), tuple(things), pieces.world(env), *start), pieces


def _require_usual_objects(env: Any, pieces: Pieces, samples: Iterable[Any]) -> None:
    movable = pieces.doors + pieces.things
    for item in (*samples, *movable):
        kind: type = type(item)
        if not (_is_usual(kind, item.type) and vars(item).keys().isdisjoint(_BEHAVIOUR)):
            raise refusal(env, f"its grid has a {kind.__name__}, an object with rules of its own.")
    if len(set(map(id, movable))) < len(movable):
        raise refusal(env, "one door or thing lies on several cells. Make an object for each cell.")
    if any(door.is_open and door.is_locked for door in pieces.doors):
        raise refusal(env, "a door is both open and locked.")


@functools.lru_cache(maxsize=64)
def _is_usual(kind: type, name: str) -> bool:
    from minigrid.core import world_object

    usual = getattr(world_object, name.capitalize(), None)
    return bool(usual and issubclass(kind, usual)) and all(
        getattr(kind, method) is getattr(usual, method) for method in _BEHAVIOUR
    )
