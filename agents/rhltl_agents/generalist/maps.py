"""Random maps: open ground, blocks, rooms, mazes, aisles and caves."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

FLOOR, WALL, HAZARD, START = ".#X@"
_LEAST_FLOOR = 20


def _open(random: Generator, rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, columns), bool)


def _scattered(random: Generator, rows: int, columns: int) -> np.ndarray:
    return random.random((rows, columns)) < random.uniform(0.05, 0.3)


def _blocks(random: Generator, rows: int, columns: int) -> np.ndarray:
    walls, share = _open(random, rows, columns), random.uniform(0.1, 0.35)
    while walls.mean() < share:
        top, left = random.integers((rows, columns))
        height, width = random.integers(1, (rows // 2 + 1, columns // 2 + 1))
        walls[top : top + height, left : left + width] = True
    return walls


def _partitioned(
    random: Generator, rows: int, columns: int, side: int, door: int, loops: float
) -> np.ndarray:
    """Return the walls of square rooms.

    The rooms are joined by the doors of a random spanning tree, and by a share `loops` of the other doors.
    """
    walls, pitch = _open(random, rows, columns), side + 1
    walls[side::pitch], walls[:, side::pitch] = True, True
    rooms = [(top, left) for top in range(0, rows, pitch) for left in range(0, columns, pitch)]
    group = {room: {room} for room in rooms}
    pairs = [(room, (room[0] + down, room[1] + pitch - down)) for room in rooms for down in (0, pitch)]
    for number in random.permutation(len(pairs)):
        (top, left), other = pairs[number]
        if other not in group or (other in group[top, left] and random.random() >= loops):
            continue
        joined = group[top, left] | group[other]
        group.update(dict.fromkeys(joined, joined))
        view, across, along = (walls, top, left) if other[0] > top else (walls.T, left, top)
        first = along + random.integers(max(min(side, view.shape[1] - along) - door, 0) + 1)
        view[across + side, first : first + door] = False
    return walls


def _rooms(random: Generator, rows: int, columns: int) -> np.ndarray:
    side, door = int(random.integers(3, 10)), int(random.integers(1, 4))
    return _partitioned(random, rows, columns, side, door, random.uniform(0.2, 1))


def _maze(random: Generator, rows: int, columns: int) -> np.ndarray:
    side = int(random.integers(1, 3))
    return _partitioned(random, rows, columns, side, side, random.uniform(0, 0.6))


def _aisles(random: Generator, rows: int, columns: int) -> np.ndarray:
    aisle, depth, length = random.integers((1, 1, 3), (4, 3, 9))
    down, right = np.ogrid[:rows, :columns]
    return (down % (aisle + depth) >= aisle) & (right % (aisle + length) >= aisle)


def _cave(random: Generator, rows: int, columns: int) -> np.ndarray:
    height = ndimage.gaussian_filter(random.random((rows, columns)), random.uniform(1, 3))
    return height < np.quantile(height, random.uniform(0.2, 0.45))


SHAPES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "open": _open,
    "scattered": _scattered,
    "blocks": _blocks,
    "rooms": _rooms,
    "maze": _maze,
    "aisles": _aisles,
    "cave": _cave,
}


def draw_map(
    random: Generator, shape: str, size: tuple[int, int], hazard_share: float, places: Iterable[str]
) -> list[str] | None:
    """Return the rows of a random ASCII map, with the start and `places` in its largest safe region.

    The result is None if that region is too small.
    """
    walls = SHAPES[shape](random, *size)
    walls = walls.T if random.random() < 0.5 else walls
    danger = ndimage.gaussian_filter(random.random(walls.shape), random.choice([0.0, 1.0]))
    cells = np.where(walls, WALL, np.where(danger < np.quantile(danger, hazard_share), HAZARD, FLOOR))
    stretches = ndimage.label(cells == FLOOR)[0]
    sizes = np.bincount(stretches.ravel(), minlength=2)[1:]
    if sizes.max() < _LEAST_FLOOR:
        return None
    free = stretches == 1 + sizes.argmax()
    for character in (START, *places):
        for _ in range(1 if character == START else random.choice([1, 2, 3], p=[0.75, 0.2, 0.05])):
            if not free.any():
                return None
            top, left = random.choice(np.argwhere(free))
            height, width = (
                (1, 1) if character == START or random.random() < 0.7 else random.integers(1, 4, 2)
            )
            box = np.s_[top : top + height, left : left + width]
            cells[box][free[box]] = character
            free[box] = False
    return ["".join(row) for row in cells.tolist()]
