"""Draws the worst-case number of steps to a visit, over one or two axes of a continuous world."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.figures import import_matplotlib
from rhltl_gym.drawing.slices import RUN_COLOUR, Slice, with_legend
from rhltl_gym.worlds.continuous.dynamics import Dynamics

_LOST_COLOUR = "0.82"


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
    """Return the figure of `ContinuousShield.draw`. `Slice.of` explains the last four arguments."""
    view = Slice.of(dynamics, start, run, axes, at)
    shown = view.shown
    cell = np.minimum(
        (view.point - dynamics.low) * (dynamics.cells / (dynamics.high - dynamics.low)),
        np.subtract(dynamics.cells, 1),
    )
    plane = steps.of_cells[
        tuple(slice(None) if axis in shown else int(place) for axis, place in enumerate(cell))
    ]

    state = [] if steps.automaton_state is None else [f"automaton state {steps.automaton_state}"]
    panel = view.new_panel(steps.formula, ", ".join(view.held_values() + state))
    panel.set_facecolor(_LOST_COLOUR)
    if len(shown) == 1:
        _draw_line(panel, dynamics, plane, view.run)
    else:
        _draw_plane(panel, plane.T if shown[0] < shown[1] else plane)
        view.draw_run(panel)
        view.outline_labels(panel, steps.labels)
    if np.isinf(plane).any():
        within = f" within {steps.gap_bound:,} steps" if steps.gap_bound else ""
        panel.fill([], [], color=_LOST_COLOUR, label=f"lost: no visit is sure{within}")
    return with_legend(panel)


def _draw_line(panel: Any, dynamics: Dynamics, steps: np.ndarray, states: np.ndarray | None) -> None:
    edges = np.linspace(dynamics.low[0], dynamics.high[0], len(steps) + 1)
    is_won = np.isfinite(steps)
    top = steps.max(initial=1, where=is_won) * 1.05
    panel.stairs(np.where(is_won, top, 0), edges, fill=True, color="white")
    panel.stairs(np.where(is_won, steps, np.nan), edges, baseline=None, linewidth=2)
    panel.set(ylim=(0, top), ylabel="steps to a visit, at worst")
    if states is not None:
        panel.plot(states[:, 0], np.zeros(len(states)), "|", color=RUN_COLOUR, clip_on=False, label="run")


def _draw_plane(panel: Any, steps: np.ndarray) -> None:
    image = panel.imshow(
        np.ma.masked_invalid(steps),
        origin="lower",
        extent=(*panel.get_xlim(), *panel.get_ylim()),
        aspect="auto",
        interpolation="nearest",
        cmap="YlGnBu",
        vmin=0,
        vmax=steps.max(initial=1, where=np.isfinite(steps)),
    )
    whole = import_matplotlib("ticker").MaxNLocator(integer=True)
    panel.figure.colorbar(image, label="steps to a visit, at worst", ticks=whole)
