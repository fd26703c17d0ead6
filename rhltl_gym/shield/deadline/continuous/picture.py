"""A figure of the steps to go, over two axes of a continuous world."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.figures import import_matplotlib, literal, new_figure
from rhltl_gym.shield.deadline.continuous.tables import ContinuousTables
from rhltl_gym.solvers.games.solver import Solver
from rhltl_gym.system.continuous.arguments import state_rows
from rhltl_gym.system.continuous.dynamics import Dynamics
from rhltl_gym.system.continuous.grid import worst_of_parts, wrapped

_LOST_COLOUR, _RUN_COLOUR = "0.82", "#e4002b"
_LABEL_COLOURS = ("#ff9500", "#ff5fd2", "black", "#00c8ff", "#8b4513")
_POINTS = 400  # along each axis, at which labels are tried


def draw_steps(
    tables: ContinuousTables, start: Any, run: Any, axes: Any, at: Any, automaton_state: int | None
) -> Any:
    """As `ContinuousShield.draw`. `start` may be None."""
    dynamics, shown = tables.dynamics, _shown_axes(tables.dynamics, axes)
    states = None if run is None else wrapped(dynamics.grid, state_rows(run, len(dynamics.axes)))
    point = _slice_point(dynamics, shown, start if states is None or not len(states) else states[0], at)
    cell = np.minimum((point - dynamics.low) * dynamics.grid["per_unit"], dynamics.grid["cells"] - 1)
    plane = _steps_from_cells(tables, automaton_state)[
        tuple(slice(None) if axis in shown else int(place) for axis, place in enumerate(cell))
    ]

    figure = new_figure(7.2, 5.6, layout="constrained")
    sliced = [f"{name} = {point[axis]:.3g}" for axis, name in enumerate(dynamics.axes) if axis not in shown]
    sliced += [] if automaton_state is None else [f"automaton state {automaton_state}"]
    title = "\n".join(filter(None, [str(tables.automaton.formula or ""), ", ".join(sliced)]))
    panel = figure.add_subplot(title=literal(title), facecolor=_LOST_COLOUR)
    panel.set_xlabel(literal(dynamics.axes[shown[0]]))
    if len(shown) == 1:
        _draw_line(panel, dynamics, plane, states)
    else:
        _draw_plane(panel, dynamics, shown, plane.T if shown[0] < shown[1] else plane, states)
        _outline_labels(panel, tables, shown, point)
    if np.isinf(plane).any():
        within = f" within {tables.gap_bound:,} steps" if tables.gap_bound else ""
        panel.fill([], [], color=_LOST_COLOUR, label=f"lost: no visit is sure{within}")
    if panel.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _steps_from_cells(tables: ContinuousTables, automaton_state: int | None) -> np.ndarray:
    """The ranks won't do: they are 0 wherever the step into a cell is a visit, and a start is none."""
    if not tables.game:
        raise InputError('With shield="off" there are no cells to draw. Use shield="deadline".')
    script, max_gap = tables.game.script, tables.rules.clock.max_gap
    if automaton_state is not None:
        checks.whole_number("automaton_state", automaton_state, 0, tables.automaton.num_states - 1)
        first = np.flatnonzero(tables.game.origins == automaton_state)
        script = script._replace(initial=first.astype(script.initial.dtype))
    game, solution = tables.game.solved(lambda solver: (solver.game, solver.within(max_gap)))
    steps = Solver(game._replace(script=script)).steps(solution, np.arange(len(game.kind_of)))
    return worst_of_parts(tables.game.grid, np.where(steps <= max_gap, steps, np.inf))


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
    return np.clip(wrapped(dynamics.grid, point), dynamics.low, dynamics.high)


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
        path, grid = states[:, shown], dynamics.grid[shown]
        is_seam = grid["wraps"] & (np.abs(np.diff(path, axis=0)) > (grid["high"] - grid["low"]) / 2)
        broken = np.insert(path, np.flatnonzero(is_seam.any(axis=1)) + 1, np.nan, axis=0)
        edge = [import_matplotlib("patheffects").withStroke(linewidth=3, foreground="white")]
        panel.plot(*broken.T, color=_RUN_COLOUR, linewidth=1.5, path_effects=edge, label="run")
        panel.plot(*path[0], "o", color=_RUN_COLOUR, markeredgecolor="white", markersize=8, label="start")


def _outline_labels(panel: Any, tables: ContinuousTables, shown: list[int], point: np.ndarray) -> None:
    dynamics, points = tables.dynamics, np.tile(point, (_POINTS, _POINTS, 1))
    across, up = np.linspace(dynamics.low[shown], dynamics.high[shown], _POINTS).T
    points[..., shown[0]], points[..., shown[1]] = np.meshgrid(across, up)
    for number, name in enumerate(tables.names):
        holds = dynamics.holds(name, points.reshape(-1, len(point))).reshape(_POINTS, _POINTS)
        if holds.any() and not holds.all():
            colour = _LABEL_COLOURS[number % len(_LABEL_COLOURS)]
            panel.contour(across, up, holds, [0.5], colors=colour, linewidths=2)
            panel.plot([], [], color=colour, linewidth=2, label=literal(name))
