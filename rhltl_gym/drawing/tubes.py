"""Draws a plan's tube and a loop's gates, over one or two axes of a continuous world."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.figures import import_matplotlib
from rhltl_gym.drawing.slices import Slice, with_legend

_PLAN_COLOURS, _LOOP_COLOURS = ("#1f5fbf", "#a9c8f5"), ("#1a7f37", "#b7e4c1")  # of the line, and of the boxes
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


class Boxes(NamedTuple):
    """Sets of states, in the order in which a run meets them. Each lies within its `radii` of its centre."""

    centres: np.ndarray
    radii: np.ndarray


def draw_tubes(view: Slice, formula: str, labels: Sequence[str], tube: Boxes, gates: Boxes | None) -> Any:
    """Return the figure of `TubeShield.draw`.

    The tube, the gates and the run are projected onto the shown axes. Only the labels depend on the slice.
    """
    held = ", ".join(view.held_values())
    panel = view.new_panel(formula, f"labels at {held}" if held else "")
    if gates is not None:
        _draw_boxes(panel, view, gates, _LOOP_COLOURS, "loop, with a box round each gate", is_ring=True)
    _draw_boxes(panel, view, tube, _PLAN_COLOURS, "plan, with its tube", is_ring=False)
    view.draw_run(panel)
    if len(view.shown) == 1:
        panel.set(ylabel="steps along the plan, the loop or the run", ylim=(-0.5, panel.dataLim.ymax + 0.5))
    view.outline_labels(panel, labels)
    return with_legend(panel)


def _draw_boxes(
    panel: Any, view: Slice, boxes: Boxes, colours: tuple[str, str], name: str, is_ring: bool
) -> None:
    dynamics, (line, fill) = view.dynamics, colours
    centres = dynamics.wrapped(boxes.centres)
    places = view.places(centres)
    radii, periods = np.full(places.shape, 0.5), np.zeros(2)  # With one axis, a box is one step high.
    radii[:, : len(view.shown)] = boxes.radii[:, view.shown]
    periods[: len(view.shown)] = ((dynamics.high - dynamics.low) * dynamics.wraps)[view.shown]
    corners = places[:, None] + _CORNERS * radii[:, None]
    # A box that reaches over the seam of a wrapping axis also shows at the other end.
    shifts = itertools.product(*(sorted({-period, 0, period}) for period in periods))
    copies = np.concatenate([corners + shift for shift in shifts])
    collection = import_matplotlib("collections").PolyCollection
    panel.add_collection(collection(copies, facecolors=fill, edgecolors=fill, linewidths=0.5, zorder=1))
    path = view.path(np.concatenate([centres, centres[:1]]) if is_ring else centres)
    # The line lies above the run, which may follow it exactly.
    panel.plot(*path.T, ".-", color=line, linewidth=0.6, markersize=3, zorder=3, label=name)
