"""Draws a map or a graph on matplotlib axes.

Both backdrops offer `points`, `spacing`, `paint` and `outline`.
"""

import math
from typing import Any

import numpy as np

from rhltl_gym.base.figures import literal
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps.grid import Grid

_AXES_POINTS = 370  # the side of the axes in a picture of one system
_MOST_LETTERED_CELLS = 40  # A map with a longer side shows no letters.
_MOST_NAMED_NODES = 30
_MOST_TAGS = 16
_TEXT = {"ha": "center", "va": "center", "zorder": 6}


def backdrop_of(system: TransitionSystem) -> "MapBackdrop | GraphBackdrop":
    return GraphBackdrop(system) if system.grid is None else MapBackdrop(system, system.grid)


def _tag(axes: Any, text: str, point: Any) -> None:
    """Write `text` above `point` in a white box, so that it is readable over any colour and at any scale."""
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    axes.annotate(literal(text), point, (0, 9), textcoords="offset points", size=7, bbox=box, **_TEXT)


def _border(patch: np.ndarray) -> np.ndarray:
    """Return the line segments that bound a boolean mask, with the shape (segments, 2 ends, x and y)."""
    padded = np.pad(patch, 1)
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1] + [(0, 0), (1, 0)]
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1] + [(0, 0), (0, 1)]
    return np.concatenate([level, upright])


class MapBackdrop:
    """Draws a map. `points` has each state's column and row, and `spacing` is a cell's side in points."""

    def __init__(self, system: TransitionSystem, grid: Grid) -> None:
        self._system, self._grid = system, grid
        self.points = grid.cells[:, ::-1].astype(float)
        # A scan is mostly unknown cells, so only one ring of walls is shown round the floor.
        self._first = np.maximum(grid.cells.min(axis=0) - 1, 0)
        self._last = np.minimum(grid.cells.max(axis=0) + 1, np.subtract(grid.state_at.shape, 1))
        self._side = int((self._last - self._first).max()) + 1
        self.spacing = _AXES_POINTS / self._side

    def image(self, values: np.ndarray) -> np.ndarray:
        """Arrange a number or an RGBA colour per state as an image. A wall is NaN, or transparent."""
        image = values[self._grid.state_at]
        image[self._grid.state_at < 0] = 0 if values.ndim == 2 else np.nan
        return image

    def paint(self, axes: Any, values: np.ndarray, **style: Any) -> Any:
        # Where a cell is under a pixel wide, picking the nearest would drop thin walls.
        smoothing = "nearest" if self.spacing > 1.5 else "antialiased"
        return axes.imshow(self.image(values), interpolation=smoothing, interpolation_stage="rgba", **style)

    def outline(self, axes: Any) -> None:
        """Draw the map's letters or regions. Add a scale if it has regions or metres, or is large."""
        grid = self._grid
        (top, left), (bottom, right) = self._first, self._last
        is_small = self._side <= _MOST_LETTERED_CELLS
        if is_small:
            for row, column in grid.cells:
                if grid.legend.get(symbol := grid.rows[row][column]):
                    axes.text(
                        column - 0.3, row - 0.27, literal(symbol), size=min(9, 150 / self._side), **_TEXT
                    )
        named = sorted(self._system.labels if not is_small else grid.regions or ())
        for label in named[:_MOST_TAGS]:
            self._mark(axes, label)
        axes.set(xticks=[], yticks=[])
        if grid.regions or grid.frame or not is_small:
            self._add_scale(axes)
        axes.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom + 0.5, top - 0.5))

    def _mark(self, axes: Any, label: str) -> None:
        """Outline and name each connected patch of cells with `label`, unless there are too many patches."""
        from matplotlib.collections import LineCollection
        from scipy import ndimage

        has_label = np.append(self._system.labelling.states_with(label), False)[self._grid.state_at]
        patches, count = ndimage.label(has_label, np.ones((3, 3)))
        if not 0 < count <= _MOST_TAGS:
            return
        for number, (rows, columns) in enumerate(ndimage.find_objects(patches), start=1):
            patch, corner = patches[rows, columns] == number, np.array([columns.start, rows.start]) - 0.5
            axes.add_collection(LineCollection(list(corner + _border(patch)), colors="0.15", linewidths=0.8))
            _tag(axes, label, corner + (np.flatnonzero(patch[0]).mean() + 0.5, 0))

    def _add_scale(self, axes: Any) -> None:
        """Add ticks to the axes: in metres for a ROS map that is not rotated, and otherwise in cells."""
        from matplotlib.ticker import MaxNLocator

        frame, height = self._grid.frame, len(self._grid.rows)
        origins, units, suffix = (0.0, 0.0), (1.0, 1.0), ""
        if frame and frame.yaw == 0:
            origins, units, suffix = frame.centre(0, 0, height), (frame.resolution, -frame.resolution), " m"
        spans = np.column_stack([self._first, self._last])[::-1]
        for axis, origin, unit, span in zip((axes.xaxis, axes.yaxis), origins, units, spans, strict=True):
            ticks = np.array(MaxNLocator(6, integer=not suffix).tick_values(*sorted(origin + unit * span)))
            axis.set_ticks((ticks - origin) / unit, [f"{round(tick, 9):g}{suffix}" for tick in ticks])
        axes.tick_params(labelsize=7, length=2, pad=1)
        for label in axes.get_yticklabels():
            label.set(rotation=90, verticalalignment="center")


class GraphBackdrop:
    """Draws a graph. `points` has each node's x and y, and `spacing` is the room for a node, in points."""

    def __init__(self, system: TransitionSystem) -> None:
        self._system = system
        successors = system.support.successors
        sources, actions = np.nonzero(successors >= 0)
        self._arcs = np.column_stack([sources, successors[sources, actions]])
        self.points = self._laid_out() if system.positions is None else system.positions
        self._is_small = system.num_states <= _MOST_NAMED_NODES
        self.spacing = 28.0 if self._is_small else min(max(130 / math.sqrt(system.num_states), 5), 16)

    def _laid_out(self) -> np.ndarray:
        import networkx as nx

        graph = nx.empty_graph(self._system.num_states)
        graph.add_edges_from(self._arcs.tolist())
        layout = nx.spring_layout(graph, seed=0) if len(graph) <= 2000 else nx.circular_layout(graph)
        return np.array([layout[node] for node in graph])

    def paint(self, axes: Any, values: np.ndarray, **style: Any) -> Any:
        size, rim = (380.0, 1.0) if self._is_small else ((self.spacing / 2.2) ** 2, self.spacing / 30)
        labelling = self._system.labelling
        is_labelled = np.array(list(map(bool, labelling.letters)))[labelling.letter_of]
        stands_out = is_labelled & (not self._is_small and is_labelled.sum() <= _MOST_NAMED_NODES)
        order = np.argsort(stands_out, kind="stable")
        style |= {"s": np.where(stands_out, 90, size)[order], "edgecolors": "0.4", "linewidths": rim}
        return axes.scatter(*self.points[order].T, c=values[order], zorder=2, plotnonfinite=True, **style)

    def outline(self, axes: Any) -> None:
        """Draw the edges and names.

        On a large graph only one-way edges get arrows, and only labels are named.
        """
        from matplotlib.collections import LineCollection

        axes.set(xticks=[], yticks=[])
        axes.margins(0.12 if self._is_small else 0.06)
        if self._is_small:
            self._arrows(axes, self._arcs, 0.85)
            for point, state in zip(self.points, self._system.states, strict=True):
                axes.annotate(literal(state), point, (0, 15), textcoords="offset points", size=7, **_TEXT)
            return
        axes.add_collection(
            LineCollection(list(self.points[self._arcs]), colors="0.65", linewidths=0.8, zorder=1)
        )
        codes = self._arcs @ [[len(self.points), 1], [1, len(self.points)]]
        self._arrows(axes, self._arcs[~np.isin(codes[:, 1], codes[:, 0])], 0.6)
        axes.set_aspect(_aspect(self.points), adjustable="datalim")
        for label in sorted(self._system.labels)[:_MOST_TAGS]:
            places = self.points[self._system.labelling.states_with(label)]
            for point in places if len(places) <= 4 else ():
                _tag(axes, label, point)

    def _arrows(self, axes: Any, arcs: np.ndarray, share: float) -> None:
        tails, lengths = self.points[arcs[:, 0]], self.points[arcs[:, 1]] - self.points[arcs[:, 0]]
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "headwidth": 6}
        axes.quiver(*tails.T, *(share * lengths).T, color="0.65", minlength=0, zorder=1, **style)


def _aspect(points: np.ndarray) -> float:
    """Return the aspect ratio for the axes, which is 1 unless the points look like longitude and latitude.

    They do if they lie close together, far from zero and within the globe's bounds.
    """
    longitude, latitude = np.abs(points).max(axis=0)
    is_a_town = longitude <= 180 and latitude <= 85 and np.ptp(points, axis=0).max() < min(2, latitude / 10)
    return 1 / math.cos(math.radians(latitude)) if is_a_town else 1.0
