"""Figures of results. Each function returns a matplotlib figure, or None if there is nothing to draw."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rhltl_agents.experiments.episodes import Trace
from rhltl_agents.experiments.summary import Row
from rhltl_gym.base.figures import literal, new_figure

_MOST_ROWS, _MOST_TASKS = 200, 8
_MARKERS = "osD^v<>P*X"


def _labels(rows: Sequence[Row]) -> list[str]:
    """Return a label for each row: its agent, with its task and shield if those differ between rows."""
    several_tasks = len({row.task for row in rows}) > 1
    several_shields = len({row.conditions for row in rows}) > 1
    labels = []
    for row in rows:
        task = f"{row.task}: " if several_tasks else ""
        shield = f" ({row.shield})" if several_shields else ""
        labels.append(literal(task + row.agent + shield))
    return labels


def _panels(count: int, width: float, height: float, rows: int = 1, **sharing: bool) -> tuple[Any, Any]:
    figure = new_figure(width, height * rows, layout="constrained")
    panels = figure.subplots(rows, count, squeeze=False, **sharing).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, panels


def _legend(figure: Any, axes: Any) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", fontsize=8, frameon=False)


def draw_traces(traces: Mapping[str, Trace]) -> Any:
    """Draw the paper's figure: energy and cumulative reward over one episode."""
    figure, (energy, reward) = _panels(2, 11, 3.6)
    for name, trace in traces.items():
        (line,) = energy.plot(trace.energies, label=literal(name))
        visits = [step for step, value in enumerate(trace.energies) if value == 0 and step > 0]
        energy.plot(visits, [0] * len(visits), "o", color=line.get_color())
        reward.plot(np.cumsum(trace.rewards))
    energy.set(xlabel="step", ylabel="energy (a dot is an accepting visit)")
    reward.set(xlabel="step", ylabel="cumulative reward")
    _legend(figure, energy)
    return figure


def draw_trade_off(
    points: Sequence[tuple[float, float]], per_round: bool, chosen: tuple[float, float] | None
) -> Any:
    """Draw the least mean gap between accepting visits that can be kept at each risk.

    `points` are (risk, least mean gap) pairs. `chosen` is the shield's own pair of limits, shown as a star.
    """
    figure, (axes,) = _panels(1, 7, 4.4)
    # Policies that mostly fail are quick about it, and would squeeze the useful part of the curve.
    most_risk = max(0.5, chosen[0] if chosen else 0)
    risks, gaps = np.array(sorted([point for point in points if point[0] <= most_risk] or points)).T
    marked = np.array([*zip(risks, gaps, strict=True), *([chosen] if chosen else [])])
    # More risk never needs more time, so each gap holds up to the next point.
    edge, top = min(1.0, 1.15 * marked[:, 0].max() + 0.005), 1.5 * marked[:, 1].max()
    outline = [*risks, edge], [*gaps, gaps[-1]]
    axes.fill_between(*outline, top, step="post", alpha=0.15, label="limits that can be kept")
    axes.step(
        *outline, where="post", marker="o", markersize=4, markevery=range(len(risks)), label="least mean gap"
    )
    if chosen:
        axes.plot(*chosen, "*", color="tab:red", markersize=13, label="the limits in force")
    if top > 30 * gaps.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set_ylim(0.7 * gaps.min(), top)
    axes.set(xlabel="round_risk" if per_round else "risk", ylabel="mean_gap, in steps")
    axes.legend(fontsize=9, loc="upper right")
    return figure


def draw_rewards(rows: Sequence[Row]) -> Any:
    if not 0 < len(rows) <= _MOST_ROWS:
        return None
    figure, panels = _panels(2, 10, 1.2 + 0.32 * len(rows), sharey=True)
    colours = ["tab:orange" if row.trainings else "tab:blue" for row in rows]
    for axes, measure in zip(panels, ("reward", "accepting_visits"), strict=True):
        means, margins = np.array([getattr(row, measure) for row in rows]).T
        axes.barh(range(len(rows)), means, xerr=margins, color=colours, capsize=3)
        axes.set_xlabel(f"{measure.replace('_', ' ')} per episode, with 95% interval")
    panels[0].set_yticks(range(len(rows)), _labels(rows))
    panels[0].invert_yaxis()
    return figure


def draw_visits(rows: Sequence[Row]) -> Any:
    """Draw reward against accepting visits. A line joins one agent's results at different `max_gap`."""
    if not 0 < len(rows) <= _MOST_ROWS:
        return None
    figure, (axes,) = _panels(1, 9.5, 5)
    lines: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        lines.setdefault(
            (row.task, row.agent, row.trained_under, row.conditions._replace(max_gap=None)), []
        ).append(row)
    labels = _labels([_under(line[0], max_gap=None) for line in lines.values()])
    for number, (line, label) in enumerate(zip(lines.values(), labels, strict=True)):
        line.sort(key=lambda row: row.accepting_visits.mean)
        (x, x_margin), (y, y_margin) = np.array(
            [(row.accepting_visits, row.reward) for row in line]
        ).transpose(1, 2, 0)
        drawn = axes.errorbar(
            x, y, y_margin, x_margin, marker=_MARKERS[number % len(_MARKERS)], label=label, markersize=5
        )
        for row, place in zip(line, zip(x, y, strict=True), strict=True):
            if row.conditions.max_gap is not None:
                # Neighbouring lines are labelled on opposite sides.
                offset, colour = (-24, -10) if number % 2 else (4, 4), drawn.lines[0].get_color()
                text = f"K={row.conditions.max_gap}"
                axes.annotate(text, place, offset, textcoords="offset points", size=7, color=colour)
    axes.set(xlabel="accepting visits per episode", ylabel="reward per episode")
    _legend(figure, axes)
    return figure


def _under(row: Row, **conditions: Any) -> Row:
    return dataclasses.replace(row, conditions=row.conditions._replace(**conditions))


def draw_horizons(rows: Sequence[Row]) -> Any:
    """Draw reward and accepting visits against the horizon, with a line for each agent."""
    lines: dict[tuple[Any, ...], list[Row]] = {}
    rows = [row for row in rows if row.conditions.horizon]  # a continuous world has none
    for row in sorted(rows, key=lambda row: row.conditions.horizon):
        lines.setdefault(
            (row.task, row.agent, row.trained_under, row.conditions._replace(horizon=0)), []
        ).append(row)
    if len(lines) == len(rows) or len(rows) > _MOST_ROWS:
        return None
    figure, panels = _panels(2, 11, 3.8)
    horizons = sorted({row.conditions.horizon for row in rows})
    labels = _labels([_under(line[0], horizon=0) for line in lines.values()])
    for axes, measure in zip(panels, ("reward", "accepting_visits"), strict=True):
        for line, label, marker in zip(lines.values(), labels, itertools.cycle(_MARKERS), strict=False):
            means, margins = np.array([getattr(row, measure) for row in line]).T
            places = [horizons.index(row.conditions.horizon) for row in line]
            axes.errorbar(
                places, means, margins, marker=marker, label=label.replace(" N=0", ""), markersize=5
            )
        axes.set_xticks(range(len(horizons)), map(str, horizons))
        axes.set(xlabel="horizon", ylabel=f"{measure.replace('_', ' ')} per episode")
    _legend(figure, panels[0])
    return figure


def draw_learning(rows: Sequence[Row]) -> Any:
    """Draw the learning curves, each as the mean over the training seeds, with their range as a band."""
    learners = [row for row in rows if row.trainings and not row.trained_under]
    if not 0 < len(learners) <= _MOST_ROWS:
        return None
    figure, panels = _panels(3, 13, 3.8)
    titles = {
        "reward": "reward per validation episode",
        "accepting_visits": "accepting visits per validation episode",
        "training_violations": "violations in training so far",
    }
    for row, label in zip(learners, _labels(learners), strict=True):
        curves = [training["curve"] for training in row.trainings]
        steps = np.array([point["steps"] for point in curves[0]])
        for axes, (key, title) in zip(panels, titles.items(), strict=True):
            points = [np.array([(point["steps"], point[key]) for point in curve]).T for curve in curves]
            values = np.array([np.interp(steps, *pair) for pair in points])
            axes.plot(steps / 1e6, values.mean(axis=0), label=label)
            axes.fill_between(steps / 1e6, values.min(axis=0), values.max(axis=0), alpha=0.2)
            axes.set(xlabel="million steps of training", ylabel=title)
    most = max(panels[-1].get_ylim()[1], 1)
    panels[-1].set_ylim(-0.03 * most, most)
    _legend(figure, panels[0])
    return figure


def draw_training_episodes(rows: Sequence[Row]) -> Any:
    """Draw the return and the failure rate of training episodes, with a row of panels for each task."""
    learners = [row for row in rows if row.training_episodes and not row.trained_under]
    tasks = list(dict.fromkeys(row.task for row in learners))
    if not 0 < len(learners) <= _MOST_ROWS or len(tasks) > _MOST_TASKS:
        return None
    figure, panels = _panels(2, 11, 3.4, len(tasks))
    titles = {
        "training_reward": "return per training episode",
        "training_failures": "share of them that failed",
    }
    for task, pair in zip(tasks, panels.reshape(-1, 2), strict=True):
        own = [row for row in learners if row.task == task]
        for number, (row, label) in enumerate(zip(own, _labels(own), strict=True)):
            steps = _stretch_ends(row)
            for axes, key in zip(pair, titles, strict=True):
                values = np.ma.masked_invalid(
                    [_per_episode(one["curve"], key, steps) for one in row.trainings]
                )
                style = {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 3}
                axes.plot(steps / 1e3, values.mean(axis=0), label=label, **style)
                axes.fill_between(
                    steps / 1e3, values.min(axis=0), values.max(axis=0), color=f"C{number}", alpha=0.2
                )
        for axes, title in zip(pair, titles.values(), strict=True):
            axes.set(xlabel="thousand steps of training", ylabel=title)
            axes.set_title(literal(task), fontsize=10)
        pair[1].set_ylim(-0.03, 1.03)
        pair[1].legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _stretch_ends(row: Row) -> np.ndarray:
    """Return the step counts that divide training into the intervals over which episodes are averaged.

    The envs of a batch reach their time limit together, so a short interval could hold nothing but successes.
    Where training is long enough, each interval therefore spans at least two time limits of every env.
    """
    steps = np.array([point["steps"] for point in row.trainings[0]["curve"][1:]])
    settings = next(one.settings for one in row.evaluations if one.settings)
    shortest = 2 * settings["num_envs"] * settings["episode_steps"]
    ends = list(steps[-1:])
    for step in steps[::-1]:
        if shortest <= step <= ends[0] - shortest:
            ends.insert(0, step)
    return np.array(ends)


def _per_episode(curve: list[dict[str, float]], key: str, steps: np.ndarray) -> np.ndarray:
    """Return the mean of `key` over the episodes that ended in the interval up to each of `steps`.

    The mean is NaN for an interval in which no episode ended.
    """
    at, totals, counts = np.array(
        [[point[name] for name in ("steps", key, "training_episodes")] for point in curve]
    ).T
    totals, counts = (np.diff(np.interp([0, *steps], at, sums)) for sums in (totals, counts))
    return totals / np.where(counts > 0, counts, np.nan)
