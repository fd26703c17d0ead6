"""Draws the worst-case number of steps to a visit, over one or two axes of a continuous world."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.figures import import_matplotlib, literal, new_figure
from rhltl_gym.worlds.continuous.arguments import state_rows
from rhltl_gym.worlds.continuous.dynamics import Dynamics

_LOST_COLOUR, _RUN_COLOUR = "0.82", "#e4002b"
_LABEL_COLOURS = ("#ff9500", "#ff5fd2", "black", "#00c8ff", "#8b4513")
_POINTS = 400  # Labels are evaluated at this many points along each axis.


class Steps(NamedTuple):
    """The data to draw. `of_cells` has each cell's worst-case number of steps to a visit, or inf.

    The other fields describe the task for which those numbers were computed.
    """

    of_cells: np.ndarray
    formula: str
    labels: Sequence[str]
    gap_bound: int | None
    automaton_state: int | None


def draw_steps(dynamics: Dynamics, steps: Steps, start: Any, run: Any, axes: Any, at: Any) -> Any:
    """Return the figure of `ContinuousShield.draw`, which explains `run`, `axes` and `at`.

    Axes that are not shown are held at their value in `at`, or else in the run's first state, in `start`, or
    at the middle of the box if `start` is None.
    """
    shown = _shown_axes(dynamics, axes)
    states = None if run is None else dynamics.wrapped(state_rows(run, len(dynamics.axes)))
    point = _slice_point(dynamics, shown, start if states is None or not len(states) else states[0], at)
    cell = np.minimum(
        (point - dynamics.low) * (dynamics.cells / (dynamics.high - dynamics.low)),
        np.subtract(dynamics.cells, 1),
    )
    plane = steps.of_cells[
        tuple(slice(None) if axis in shown else int(place) for axis, place in enumerate(cell))
    ]

    figure = new_figure(7.2, 5.6, layout="constrained")
    sliced = [f"{name} = {point[axis]:.3g}" for axis, name in enumerate(dynamics.axes) if axis not in shown]
    sliced += [] if steps.automaton_state is None else [f"automaton state {steps.automaton_state}"]
    title = "\n".join(filter(None, [steps.formula, ", ".join(sliced)]))
    panel = figure.add_subplot(title=literal(title), facecolor=_LOST_COLOUR)
    panel.set_xlabel(literal(dynamics.axes[shown[0]]))
    if len(shown) == 1:
        _draw_line(panel, dynamics, plane, states)
    else:
        _draw_plane(panel, dynamics, shown, plane.T if shown[0] < shown[1] else plane, states)
        _outline_labels(panel, dynamics, steps.labels, shown, point)
    if np.isinf(plane).any():
        within = f" within {steps.gap_bound:,} steps" if steps.gap_bound else ""
        panel.fill([], [], color=_LOST_COLOUR, label=f"lost: no visit is sure{within}")
    if panel.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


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


def _draw_line(panel: Any, dynamics: Dynamics, steps: np.ndarray, states: np.ndarray | None) -> None:
    edges = np.linspace(dynamics.low[0], dynamics.high[0], len(steps) + 1)
    is_won = np.isfinite(steps)
    top = steps.max(initial=1, where=is_won) * 1.05
    panel.stairs(np.where(is_won, top, 0), edges, fill=True, color="white")
    panel.stairs(np.where(is_won, steps, np.nan), edges, baseline=None, linewidth=2)
    panel.set(xlim=edges[[0, -1]], ylim=(0, top), ylabel="steps to a visit, at worst")
    if states is not None:
        panel.plot(states[:, 0], np.zeros(len(states)), "|", color=_RUN_COLOUR, clip_on=False, label="run")


def _draw_plane(
    panel: Any, dynamics: Dynamics, shown: list[int], steps: np.ndarray, states: np.ndarray | None
) -> None:
    (left, bottom), (right, top) = dynamics.low[shown], dynamics.high[shown]
    image = panel.imshow(
        np.ma.masked_invalid(steps),
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="nearest",
        cmap="YlGnBu",
        vmin=0,
        vmax=steps.max(initial=1, where=np.isfinite(steps)),
    )
    whole = import_matplotlib("ticker").MaxNLocator(integer=True)
    panel.figure.colorbar(image, label="steps to a visit, at worst", ticks=whole)
    panel.set(xlim=(left, right), ylim=(bottom, top), ylabel=literal(dynamics.axes[shown[1]]))
    if states is not None and len(states):
        path = states[:, shown]
        is_long = np.abs(np.diff(states, axis=0)) > (dynamics.high - dynamics.low) / 2
        is_seam = (is_long & dynamics.wraps)[:, shown]
        broken = np.insert(path, np.flatnonzero(is_seam.any(axis=1)) + 1, np.nan, axis=0)
        edge = [import_matplotlib("patheffects").withStroke(linewidth=3, foreground="white")]
        panel.plot(*broken.T, color=_RUN_COLOUR, linewidth=1.5, path_effects=edge, label="run")
        panel.plot(*path[0], "o", color=_RUN_COLOUR, markeredgecolor="white", markersize=8, label="start")


def _outline_labels(
    panel: Any, dynamics: Dynamics, names: Sequence[str], shown: list[int], point: np.ndarray
) -> None:
    points = np.tile(point, (_POINTS, _POINTS, 1))
    across, up = np.linspace(dynamics.low[shown], dynamics.high[shown], _POINTS).T
    points[..., shown[0]], points[..., shown[1]] = np.meshgrid(across, up)
    for number, name in enumerate(names):
        holds = dynamics.holds(name, points.reshape(-1, len(point))).reshape(_POINTS, _POINTS)
        if holds.any() and not holds.all():
            colour = _LABEL_COLOURS[number % len(_LABEL_COLOURS)]
            panel.contour(across, up, holds, [0.5], colors=colour, linewidths=2)
            panel.plot([], [], color=colour, linewidth=2, label=literal(name))
