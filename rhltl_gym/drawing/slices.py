"""What the pictures of a continuous world share: the choice of axes, the labels, and a run on top."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.figures import import_matplotlib, literal, new_figure
from rhltl_gym.worlds.continuous.arguments import state_rows
from rhltl_gym.worlds.continuous.dynamics import Dynamics

RUN_COLOUR = "#e4002b"
_LABEL_COLOURS = ("#ff9500", "#ff5fd2", "black", "#00c8ff", "#8b4513")
_POINTS = 400  # Labels are evaluated at this many points along each axis.
_TITLE_WIDTH = 70  # characters


class Slice(NamedTuple):
    """The plane through `point` along the two axes `shown`, or the line if the world has only one axis.

    Attributes:
        run: the states to draw on top, or None.
    """

    dynamics: Dynamics
    shown: list[int]
    point: np.ndarray
    run: np.ndarray | None

    @classmethod
    def of(cls, dynamics: Dynamics, start: Any, run: Any, axes: Any, at: Any) -> "Slice":
        """Check the user's `run`, `axes` and `at`, which `ContinuousShield.draw` explains.

        Axes that are not shown are held at their value in `at`, or else in the run's first state, in `start`,
        or at the middle of the box if `start` is None.
        """
        shown = _shown_axes(dynamics, axes)
        states = None if run is None else dynamics.wrapped(state_rows(run, len(dynamics.axes)))
        point = _slice_point(dynamics, shown, start if states is None or not len(states) else states[0], at)
        return cls(dynamics, shown, point, states)

    def held_values(self) -> list[str]:
        """Return "name = value" for each axis that is not shown."""
        axes = enumerate(self.dynamics.axes)
        return [f"{name} = {self.point[axis]:.3g}" for axis, name in axes if axis not in self.shown]

    def new_panel(self, formula: str, subtitle: str) -> Any:
        """Return the only panel of a new figure, with the names and the ranges of the shown axes."""
        title = "\n".join(filter(None, [formula, textwrap.fill(subtitle, _TITLE_WIDTH)]))
        panel = new_figure(7.2, 5.6, layout="constrained").add_subplot(title=literal(title))
        dynamics = self.dynamics
        for side, axis in zip("xy", self.shown, strict=False):
            limits = dynamics.low[axis], dynamics.high[axis]
            panel.set(**{f"{side}label": literal(dynamics.axes[axis]), f"{side}lim": limits})
        return panel

    def places(self, states: np.ndarray) -> np.ndarray:
        """Return where each of `states` is drawn. In a world with one axis, its height is its index."""
        places = states[:, self.shown]
        return places if len(self.shown) == 2 else np.column_stack([places, np.arange(len(states))])

    def path(self, states: np.ndarray) -> np.ndarray:
        """Return the `places` of `states`, with a row of NaN wherever they cross a wrapping axis's seam."""
        dynamics = self.dynamics
        is_long = np.abs(np.diff(states, axis=0)) > (dynamics.high - dynamics.low) / 2
        is_seam = (is_long & dynamics.wraps)[:, self.shown].any(axis=1)
        return np.insert(self.places(states), np.flatnonzero(is_seam) + 1, np.nan, axis=0)

    def draw_run(self, panel: Any) -> None:
        if self.run is None or not len(self.run):
            return
        path = self.path(self.run)
        edge = [import_matplotlib("patheffects").withStroke(linewidth=3, foreground="white")]
        panel.plot(*path.T, color=RUN_COLOUR, linewidth=1.5, path_effects=edge, label="run")
        panel.plot(*path[0], "o", color=RUN_COLOUR, markeredgecolor="white", markersize=8, label="start")

    def outline_labels(self, panel: Any, names: Sequence[str]) -> None:
        """Draw the border of each label that has one in the slice, over the panel's present ranges."""
        points = np.tile(self.point, (_POINTS, _POINTS, 1))
        across, up = (np.linspace(low, high, _POINTS) for low, high in (panel.get_xlim(), panel.get_ylim()))
        for axis, values in zip(self.shown, np.meshgrid(across, up), strict=False):
            points[..., axis] = values
        for number, name in enumerate(names):
            holds = self.dynamics.holds(name, points.reshape(-1, len(self.point))).reshape(_POINTS, _POINTS)
            if holds.any() and not holds.all():
                colour = _LABEL_COLOURS[number % len(_LABEL_COLOURS)]
                panel.contour(across, up, holds, [0.5], colors=colour, linewidths=2)
                panel.plot([], [], color=colour, linewidth=2, label=literal(name))


def with_legend(panel: Any) -> Any:
    """Return the panel's figure, with a legend beneath it if anything has a name."""
    if panel.get_legend_handles_labels()[0]:
        panel.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return panel.figure


def _axis(dynamics: Dynamics, name: str, axis: Any) -> int:
    if not isinstance(axis, str):
        return checks.whole_number(f"An axis in {name}", axis, 0, len(dynamics.axes) - 1)
    return dynamics.axes.index(checks.one_of(f"An axis in {name}", axis, dynamics.axes))


def _shown_axes(dynamics: Dynamics, axes: Any) -> list[int]:
    usual = list(range(min(len(dynamics.axes), 2)))
    if axes is None:
        return usual
    if isinstance(axes, Sequence) and not isinstance(axes, str):
        shown = [_axis(dynamics, "axes", axis) for axis in axes]
        if len(set(shown)) == len(shown) == len(usual):
            return shown
    raise checks.refusal("axes", f"{len(usual)} different ones of {', '.join(dynamics.axes)}", axes)


def _slice_point(dynamics: Dynamics, shown: list[int], start: Any, at: Any) -> np.ndarray:
    point = (dynamics.low + dynamics.high) / 2 if start is None else np.array(start, float)
    if not isinstance(at, Mapping | None):
        raise checks.refusal("at", 'axes with their values, as in {"heading": 0}', at)
    for key, value in (at or {}).items():
        axis = _axis(dynamics, "at", key)
        if axis in shown:
            raise InputError(f"{dynamics.axes[axis]} is drawn, so it can't be held at a value. Drop one.")
        ends = (-np.inf, np.inf) if dynamics.wraps[axis] else (dynamics.low[axis], dynamics.high[axis])
        point[axis] = checks.real_number(dynamics.axes[axis], value, *map(float, ends))
    return np.clip(dynamics.wrapped(point), dynamics.low, dynamics.high)
