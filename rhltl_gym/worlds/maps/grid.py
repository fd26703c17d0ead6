"""Maps: cells in rows and columns, and the moves between neighbours."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import normalised
from rhltl_gym.worlds.labels import Labelling, label_set
from rhltl_gym.worlds.maps.ascii_map import FLOOR, SPACE, START, WALL, AsciiMap, checked_cell
from rhltl_gym.worlds.maps.frame import Frame
from rhltl_gym.worlds.maps.regions import Regions, checked_regions, with_regions

COMPASS = {
    "N": (-1, 0),
    "NE": (-1, 1),
    "E": (0, 1),
    "SE": (1, 1),
    "S": (1, 0),
    "SW": (1, -1),
    "W": (0, -1),
    "NW": (-1, -1),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A validated map. Its states are the cells that are not walls, numbered in reading order."""

    rows: tuple[str, ...]
    legend: dict[str, frozenset[str]]
    walls: str
    neighbours: int
    stay: bool
    cell_size: float
    state_at: np.ndarray  # (rows, columns); -1 on a wall
    cells: np.ndarray  # (states, 2): row and column
    cut_corners: bool = True
    start: tuple[int, int] | None = None  # None if the map's single @ marks the start.
    regions: Regions | None = None
    frame: Frame | None = None
    # For each cell, whether the map file has any floor within it. This is not stored.
    has_floor: np.ndarray | None = None

    @property
    def floor_for_others(self) -> np.ndarray:
        """A mask of the cells that movers can walk on, including those lost to `robot_radius` and `coarsen`.

        A stored ROS map can't distinguish the lost cells from walls, so all its cells count.
        """
        if self.has_floor is not None:
            return self.has_floor
        return self.state_at >= 0 if self.frame is None else np.ones(self.state_at.shape, bool)

    @property
    def moves(self) -> dict[str, tuple[int, int]]:
        """The name and the (row, column) offset of each action, in the order of the actions."""
        moves = {name: step for name, step in COMPASS.items() if self.neighbours == 8 or len(name) == 1}
        return moves | {"stay": (0, 0)} if self.stay else moves

    def shifted(self, offsets: list[tuple[int, int]]) -> np.ndarray:
        """Return a (states, offsets) table of the state at each offset from each state, or -1 for none."""
        margin = max(max(abs(down), abs(right)) for down, right in offsets)
        padded = np.pad(self.state_at, margin, constant_values=-1)
        width = padded.shape[1]
        centres = (self.cells[:, 0] + margin).astype(np.int64) * width + self.cells[:, 1] + margin
        table = np.empty((len(self.cells), len(offsets)), np.int32)
        for column, (down, right) in enumerate(offsets):
            table[:, column] = padded.ravel()[centres + down * width + right]
        return table

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the tables of successors and weights. Staying weighs as much as a side step."""
        steps = list(self.moves.values())
        successors = self.shifted(steps)
        if self.neighbours == 8 and not self.cut_corners:
            # Each diagonal stands between its two side steps in the compass.
            walled = successors[:, 0:8:2] < 0
            successors[:, 1:8:2][walled | np.roll(walled, -1, axis=1)] = -1
        lengths = np.array([max(math.hypot(*step), 1.0) for step in steps]) * self.cell_size
        return successors, np.where(successors >= 0, lengths, 0.0)

    @property
    def needs_version_2(self) -> bool:
        """Whether version 1 of the stored format can't hold this map, or would read it back differently."""
        has_spaces = any(SPACE in row for row in self.rows) and SPACE not in self.walls
        return has_spaces or SPACE in self.legend or self._has_blank_ends or bool(self._later_options())

    @property
    def _has_blank_ends(self) -> bool:
        return any(row != row.strip() for row in self.rows)

    def _later_options(self) -> dict[str, Any]:
        """Return the options that version 1 of the stored format lacks, unless they are at their default."""
        regions = {label: list(map(list, boxes)) for label, boxes in (self.regions or {}).items()}
        options = {
            "cut_corners": None if self.cut_corners else False,
            "start": None if self.start is None else list(self.start),
            "regions": regions or None,
            "frame": None if self.frame is None else self.frame._asdict(),
        }
        return {name: value for name, value in options.items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        return {
            "text": list(self.rows) if self._has_blank_ends else "\n".join(self.rows),
            "legend": {symbol: sorted(labels) for symbol, labels in self.legend.items()},
            "walls": self.walls,
            "neighbours": self.neighbours,
            "stay": self.stay,
            "cell_size": self.cell_size,
        } | self._later_options()


def check_option(name: str, value: Any) -> None:
    if name == "neighbours":
        checks.one_of(name, value, (4, 8))
    elif name in ("stay", "cut_corners"):
        checks.flag(name, value)
    elif name == "cell_size":
        checks.real_number(name, checks.positive_number(name, value), 1e-12, 1e12)
    elif not isinstance(value, str):
        raise MapError(f"walls must be a string of wall characters, not {value!r}.")


def checked_legend(legend: Any, walls: str) -> dict[str, frozenset[str]]:
    if not isinstance(legend, Mapping):
        raise MapError(f"The legend must map characters to labels, such as {{'B': 'base'}}, not {legend!r}.")
    checked = {}
    for key, labels in legend.items():
        symbol = normalised(key) if isinstance(key, str) else ""
        if len(symbol) != 1 or (symbol.isspace() and symbol != SPACE):
            raise MapError(f"The legend key {key!r} must be one visible character of the map, or a space.")
        if symbol in walls:
            raise MapError(f"{key!r} is a wall, which can't have labels. Take it out of the legend or walls.")
        checked[symbol] = label_set(labels, f"the legend entry {key!r}")
    return checked


def parse_grid(
    text: Any,
    legend: Any = None,
    walls: str | None = None,
    neighbours: int = 8,
    stay: bool = False,
    cell_size: float = 10.0,
    cut_corners: bool = True,
    start: Any = None,
    regions: Any = None,
    frame: Frame | None = None,
) -> tuple[Grid, Labelling, int]:
    """Parse an ASCII map, and return its grid, its labelling and the index of its start."""
    legend = {} if legend is None else legend
    if walls is None:
        walls = "" if isinstance(legend, Mapping) and WALL in legend else WALL
    options = {"neighbours": neighbours, "stay": stay, "cell_size": cell_size, "cut_corners": cut_corners}
    for option in {"walls": walls, **options}.items():
        check_option(*option)
    legend = checked_legend(legend, walls)
    drawing = AsciiMap(text, space_is_declared=SPACE in walls or SPACE in legend)
    is_state = ~drawing.any_of(walls)
    if start is None:
        start = START
    elif isinstance(start, str):
        start = normalised(start)
    mark = start if isinstance(start, str) and len(start) == 1 else ""
    if mark != START and START not in walls and START not in legend and drawing.any_of(START).sum() == 1:
        warn(
            "second-start",
            f"The start is {start!r}, so the map's {START} was read as a plain cell. Put {START} in walls if "
            f"it is a wall, and else write {FLOOR!r} in its place.",
        )
        legend[START] = frozenset()
    unknown = np.argwhere(is_state & ~drawing.any_of(mark + FLOOR + SPACE + "".join(legend)))
    if len(unknown):
        raise drawing.error_at(
            unknown[0],
            f"is an unknown character. Add it to the legend or to walls, give it as the start, or write "
            f"{FLOOR!r} for a plain cell.",
        )
    cell = _marked_cell(drawing, mark, walls) if mark else checked_cell(start, is_state.shape)
    if not is_state[cell]:
        raise drawing.error_at(cell, f"is a wall, so the start can't be {cell}. A cell is (row, column).")
    if mark not in ("", START, FLOOR):
        legend.setdefault(mark, frozenset())

    cells = np.ascontiguousarray(np.argwhere(is_state), np.int32)
    state_at = np.full(is_state.shape, -1, np.int32)
    state_at[is_state] = np.arange(len(cells))
    regions = checked_regions({} if regions is None else regions, is_state.shape)
    shape = (drawing.rows, legend, walls, int(neighbours), bool(stay), float(cell_size), state_at, cells)
    grid = Grid(*shape, bool(cut_corners), None if mark == START else cell, regions or None, frame)
    if not _can_move(grid, cell):
        raise drawing.error_at(cell, "is the start, and has no successor. Open a wall beside it, or move it.")

    symbols, symbol_of = np.unique(drawing.codes[is_state], return_inverse=True)
    by_symbol = Labelling.of_states(
        (legend.get(chr(symbol), frozenset()) for symbol in symbols), frozenset().union(*legend.values())
    )
    labelling = by_symbol._replace(letter_of=by_symbol.letter_of[symbol_of])
    return grid, with_regions(labelling, regions, state_at), int(state_at[cell])


def _can_move(grid: Grid, cell: tuple[int, int]) -> bool:
    alone = dataclasses.replace(grid, cells=np.array([cell]))
    return bool((alone.transitions()[0] >= 0).any())


def _marked_cell(drawing: AsciiMap, mark: str, walls: str) -> tuple[int, int]:
    starts = np.argwhere(drawing.any_of(mark)).tolist()
    elsewhere = "give start as another character, or as (row, column)"
    if mark in walls:
        raise MapError(f"The map has no start, since {mark!r} is a wall. To name one, {elsewhere}.")
    if not starts:
        raise MapError(f"The map has no start. Mark one cell with {mark}, or {elsewhere}.")
    if len(starts) > 1:
        first = f"row {starts[0][0] + 1}, column {starts[0][1] + 1}"
        fix = f"Keep one. If they are walls, put {mark} in walls and {elsewhere}."
        raise drawing.error_at(starts[1], f"is a second start, after {first}. {fix}")
    return starts[0][0], starts[0][1]
