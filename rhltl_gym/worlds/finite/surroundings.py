"""The positions outside a model that movers can occupy, and the steps that they can take there.

Each such position that is near enough to matter becomes an extra spot, numbered after the model's spots.
"""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rhltl_gym.worlds.finite.coordinates import Lattice, is_cell
from rhltl_gym.worlds.finite.spots import Spots
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps.grid import Grid


class Surroundings:
    """The extra spots around a model.

    This base class has none. It is used for a graph that the user wrote, which lists every position.

    Attributes:
        count: the number of extra spots.
        steps: an (n, 2) array with the source and the target of each extra step that a mover may take.
        rim: the spots from which a mover may leave for a place that is too far off to have a spot.
        elsewhere: the single spot that stands for all outside positions, if their geometry is unknown.
        advice: the advice in an error about a name that is not a position.
    """

    count = 0
    steps = np.zeros((0, 2), np.int64)
    rim = range(0)
    elsewhere: int | None = None
    advice = "If it is a place where only others go, add it to the graph, with the moves that leave it."

    @property
    def names(self) -> Sequence[Hashable]:
        """The names of the extra spots."""
        return ()

    def is_place(self, name: Any) -> bool:
        """Return whether `name`, which has no spot, is still a position that a mover can occupy."""
        return False


class AroundMap(Surroundings):
    """The cells of a map that are not states. A mover there may step to a neighbouring cell.

    Movers enter only cells that contain some floor. A mover that is reported inside a wall may come out
    anywhere, but no mover is expected to go into a wall.
    """

    def __init__(self, grid: Grid, depth: int) -> None:
        height, width = self._shape = grid.state_at.shape
        self.advice = f"The map has {height} rows and {width} columns."
        # The cells are numbered in a flat copy of the map, with a border that keeps each step within it.
        spot_at = np.pad(grid.state_at, 1, constant_values=-2).ravel()
        shifts = [down * (width + 2) + right for down, right in grid.moves.values() if down or right]
        rings = [np.flatnonzero(spot_at >= 0)]
        first = size = len(grid.cells)
        for _ in range(depth):
            is_next = np.zeros(len(spot_at), bool)
            for shift in shifts:
                is_next[rings[-1] + shift] = True
            rings.append(np.flatnonzero(is_next & (spot_at == -1)))
            self.rim = range(size, size + len(rings[-1]))
            spot_at[rings[-1]] = np.arange(size, self.rim.stop)
            size = self.rim.stop
        cells = np.concatenate(rings[1:])
        self.count, self._cells = len(cells), np.column_stack(np.divmod(cells, width + 2)) - 1

        has_floor = np.pad(grid.floor_for_others, 1).ravel()
        spots, steps = spot_at[cells], []
        for shift in shifts:
            beside = spot_at[cells + shift]
            may_leave = (beside >= 0) & (has_floor[cells + shift] | ~has_floor[cells])
            may_enter = (beside >= 0) & (beside < first) & has_floor[cells]
            steps += [
                np.column_stack([spots, beside])[may_leave],
                np.column_stack([beside, spots])[may_enter],
            ]
        if grid.neighbours == 8:  # Movers can cut a corner that blocks the agent, if that corner has floor.
            for shift, next_shift in zip(shifts[::2], np.roll(shifts[::2], 1), strict=True):
                pairs = np.column_stack([spot_at[cells + shift], spot_at[cells + next_shift]])
                pairs = pairs[has_floor[cells] & ((pairs >= 0) & (pairs < first)).all(axis=1)]
                steps += [pairs, pairs[:, ::-1]]
        self.steps = np.concatenate(steps)

    @property
    def names(self) -> Sequence[Hashable]:
        return list(map(tuple, self._cells.tolist()))

    def is_place(self, name: Any) -> bool:
        return is_cell(name, self._shape)


class AroundCoordinates(Surroundings):
    """The lattice points near a model whose state names are coordinates.

    The model doesn't say whether an obstacle for the agent also stops movers. So a mover may cross every
    point that the model lacks, by the steps of the lattice.
    """

    advice = "A place that the model lacks must have coordinates like those of the states."

    def __init__(self, spots: Spots, lattice: Lattice, rings: list[list[Hashable]]) -> None:
        self._lattice, self._names = lattice, [name for ring in rings for name in ring]
        numbers = {name: number for number, name in enumerate([*spots.names, *self._names])}
        self.count, self.rim = len(self._names), range(len(numbers) - len(rings[-1]), len(numbers))
        steps = [
            (numbers[name], numbers[beside])
            for name in self._names
            for beside in lattice.neighbours(name)
            if beside in numbers
        ]
        # The agent never moves from one terminal position to a neighbouring one, but movers do.
        ends = {spots.names[spot] for spot in np.flatnonzero((spots.steps >= 0).any(axis=1))}
        steps += [(numbers[end], numbers[to]) for end in ends for to in lattice.neighbours(end) if to in ends]
        self.steps = np.array([*steps, *((end, source) for source, end in steps)], np.int64)

    @property
    def names(self) -> Sequence[Hashable]:
        return self._names

    def is_place(self, name: Any) -> bool:
        return self._lattice.has(name)


class AroundNames(Surroundings):
    """The positions outside a model whose state names reveal no geometry.

    A mover outside the model could be anywhere. So it may be on any state once the agent has made its next
    move, and the agent moves only into havens.
    """

    count = 2
    advice = (
        "A place that the model lacks must have a name of the same type and shape as those of the states."
    )

    def __init__(self, spots: Spots) -> None:
        self._forms = set(map(_form, spots.names))
        self.elsewhere, on_the_way = len(spots.names), len(spots.names) + 1
        steps = [(on_the_way, spot) for spot in range(len(spots.names))]
        self.steps = np.array([(self.elsewhere, on_the_way), *steps])

    @property
    def names(self) -> Sequence[Hashable]:
        return "a place off the model", "the way back onto the model"

    def is_place(self, name: Any) -> bool:
        return _form(name) in self._forms


def _form(name: Any) -> Any:
    if isinstance(name, tuple):
        return tuple(map(_form, name))
    return next((kind for kind in (Real, str) if isinstance(name, kind)), type(name))


def surroundings_of(system: TransitionSystem, depth: int) -> Surroundings:
    """Return the positions outside the model that are within `depth` steps of it."""
    spots = system.spots
    if spots is None:
        return Surroundings() if system.grid is None else AroundMap(system.grid, depth)
    names = [spots.names[spot] for spot in spots.of_state.tolist()]
    rows = zip(names, system.support.successors.tolist(), strict=True)
    lattice = Lattice.of(spots.names, ((name, names[to]) for name, row in rows for to in row if to >= 0))
    if lattice is None:
        return AroundNames(spots)
    rings, known = [list(spots.names)], set(spots.names)
    for _ in range(depth):
        beside = dict.fromkeys(to for name in rings[-1] for to in lattice.neighbours(name))
        rings.append([name for name in beside if name not in known])
        known.update(rings[-1])
        if len(known) > 20 * len(spots.names) + 10_000:  # A real geometry doesn't grow this fast.
            return AroundNames(spots)
    return AroundCoordinates(spots, lattice, rings[1:])
