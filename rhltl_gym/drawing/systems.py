"""Draws a map or a graph, as a figure to which other code can add."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rhltl_gym.base.figures import literal, new_figure
from rhltl_gym.drawing.backdrops import MapBackdrop, backdrop_of
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

_PALETTE = ("#7fb2e5", "#f6c667", "#c5a3e0", "#8fd6cf", "#f2a7c3", "#d4b08c", "#cfd97a", "#a8b4f0")
_HAZARDS = {"unsafe": "#c9a0a0", "lava": "#c9a0a0", "hole": "#c9a0a0"}
WALL_COLOUR = "#3b3b3b"
_MOST_PANELS = 24


class SystemPicture:
    """A figure of the labelled states, with a legend. `points` says where each state is on `axes`."""

    def __init__(self, system: TransitionSystem) -> None:
        self.figure = new_figure(5.6, 6.4)  # This comes first, since it handles matplotlib's first import.
        from matplotlib.colors import to_rgba_array
        from matplotlib.patches import Patch

        self.axes = self.figure.add_axes((0.04, 0.125, 0.92, 0.805))
        self.backdrop = backdrop_of(system)
        self.points, self.spacing = self.backdrop.points, self.backdrop.spacing
        names = [" + ".join(sorted(letter)) for letter in system.labelling.letters]
        ordinary = sorted(set(names) - {"", *_HAZARDS})
        colours = {"": "white"} | _HAZARDS | {n: _PALETTE[i % len(_PALETTE)] for i, n in enumerate(ordinary)}
        self.colours = to_rgba_array([colours[name] for name in names])[system.labelling.letter_of]
        self.backdrop.paint(self.axes, self.colours)
        self.backdrop.outline(self.axes)
        if system.grid is not None:
            self.axes.set_facecolor(WALL_COLOUR)
        start = {"marker": "s", "markerfacecolor": "none", "color": "0.3", "linestyle": "", "label": "start"}
        self.handles = [
            *(Patch(color=colours[name], label=literal(name)) for name in sorted(set(names) - {""})[:10]),
            *self.axes.plot(
                *self.points[system.initial], markersize=min(max(self.spacing / 2, 5), 12), **start
            ),
        ]
        self.axes.apply_aspect()
        self.axes.set(xlim=self.axes.get_xlim(), ylim=self.axes.get_ylim())
        self.show_legend()

    def show_legend(self) -> None:
        self.figure.legends.clear()
        self.figure.legend(handles=self.handles, loc="lower center", ncols=4, fontsize=8, frameon=False)


def draw_values(system: TransitionSystem, panels: Mapping[str, np.ndarray], caption: str) -> Any:
    """Return a figure with a panel for each array in `panels`, all on one colour scale.

    Each array has one number per state.
    """
    titles = list(panels)[:_MOST_PANELS]
    columns = math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(3.6 * columns + 1, 3.7 * rows, layout="constrained")
    if len(titles) < len(panels):
        figure.suptitle(f"The first {len(titles)} of {len(panels)}")
    backdrop = backdrop_of(system)
    shown = np.array([panels[title] for title in titles])
    shown[~np.isfinite(shown)] = np.nan
    for number, (title, values) in enumerate(zip(titles, shown, strict=True), start=1):
        axes = figure.add_subplot(rows, columns, number, title=title)
        if isinstance(backdrop, MapBackdrop):  # Dark walls differ from infinite values, which are blank.
            axes.set_facecolor(WALL_COLOUR)
            backdrop.paint(axes, np.ones((system.num_states, 4), np.float32))
        painted = backdrop.paint(axes, values, cmap="summer", vmin=0, vmax=np.nanmax(shown) or 1)
        backdrop.outline(axes)
    figure.colorbar(painted, ax=figure.axes, label=caption, shrink=0.8)
    return figure
