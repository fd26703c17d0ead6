"""Draws an automaton, with its states on a circle."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base.figures import literal, new_figure

_MOST_STATES = 60
_MOST_GUARDS = 40
_BEND = 0.2


def draw_diagram(
    size: int,
    initial: Collection[int],
    accepting: Collection[int],
    guards: Mapping[tuple[int, int], list[str]],
) -> Any:
    """Return a figure of `size` states. `guards` maps (source, target) to the guards of the edges between."""
    figure = new_figure(8, 7)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.8, 1.8), ylim=(-1.575, 1.575))
    axes.axis("off")
    if size > _MOST_STATES:
        axes.text(0, 0, f"{size:,} states are too many to draw: see to_hoa().", ha="center")
        return figure
    angles = np.pi - 2 * np.pi * np.arange(size) / size
    places = np.column_stack([np.cos(angles), np.sin(angles)])

    def arrow(tail: np.ndarray, head: np.ndarray, bend: float) -> None:
        style = {"arrowstyle": "-|>", "color": "0.35", "shrinkA": 15, "shrinkB": 15}
        axes.annotate("", head, tail, arrowprops=style | {"connectionstyle": f"arc3,rad={bend}"})

    for (source, target), terms in guards.items():
        tail, head = places[source], places[target]
        if source == target:
            axes.scatter(*tail * 1.13, s=600, facecolors="none", edgecolors="0.35")
            middle = tail * 1.33 + (0, 0.14 if abs(tail[1]) < 0.1 else 0)
        else:
            arrow(tail, head, _BEND)
            along = head - tail
            middle = tail + 0.4 * along + 0.48 * _BEND * np.array([along[1], -along[0]])
        if len(guards) <= _MOST_GUARDS:
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
            axes.text(*middle, literal(" |\n".join(terms)), size=7, ha="center", va="center", bbox=box)
    for state, place in enumerate(places):
        axes.scatter(*place, s=800, color="white", edgecolors="black", zorder=3)
        if state in accepting:
            axes.scatter(*place, s=520, color="white", edgecolors="black", zorder=3)
        if state in initial:
            arrow(place + (0, -0.45), place, 0)
        axes.text(*place, str(state), ha="center", va="center", zorder=4)
    return figure
