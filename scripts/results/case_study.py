"""The sections on the paper's case study."""

import dataclasses

from results.parts import LEARNER, WORK, Section, columns, markdown, protocol, ratio, run_sweep
from rhltl_agents import Results
from rhltl_agents.experiments import figures
from rhltl_agents.experiments.references import REFERENCE
from rhltl_agents.experiments.showcase import draw_showcase
from rhltl_agents.experiments.summary import Row
from rhltl_agents.experiments.tables import cells_of
from rhltl_gym.base.figures import png_bytes

_COLUMNS = ("shield", "reward", "ratio", "accepting visits", "longest gap / bound")


def comparison() -> Section:
    results = run_sweep("comparison")
    rows = {row.agent: row for row in results.rows}
    against_others = markdown(
        {"agent": f"`{agent}`"}
        | {
            f"ratio to `{other}`": ratio(rows[agent], rows[other])
            for other in (f"{REFERENCE}-eager", "lookahead")
        }
        for agent in ("lookahead", LEARNER)
    )
    seconds = max(one.training["seconds"] for one in results.evaluations if one.training)
    texts = _texts(results, "µs per decision")
    texts |= {"against_others": against_others, "training_seconds": f"{seconds:.0f}"}
    cells = (WORK / "comparison" / "cells").glob(f"*{LEARNER}*seed-0-*")
    return Section(
        [results], texts, draw_showcase(max(cells, key=lambda cell: cell.stat().st_mtime), 100, seed=0)
    )


def shields() -> Section:
    results = run_sweep("shields")
    texts = _texts(results, "violations", "violations in training")
    return Section([results], texts, {"shields.png": png_bytes(figures.draw_learning(results.rows))})


def gaps() -> Section:
    lines, points = run_sweep("gaps"), run_sweep("gaps-baselines")
    # Both have the reference, which must count once.
    others = [one for one in lines.evaluations if one.agent != REFERENCE]
    results = dataclasses.replace(points, evaluations=points.evaluations + others)
    return Section(
        [lines, points], _texts(results), {"visits.png": png_bytes(figures.draw_visits(results.rows))}
    )


def horizons() -> Section:
    results = run_sweep("horizons")
    lines: dict[str, dict[str, str]] = {}
    for row in results.rows:
        line = lines.setdefault(row.agent, {"reward of": f"`{row.agent}`"})
        line[f"N={row.conditions.horizon}"] = cells_of(row)["reward"]
    texts = _texts(results) | {"table": markdown(lines.values())}
    return Section([results], texts, {"horizons.png": png_bytes(figures.draw_horizons(results.rows))})


def algorithms() -> Section:
    results = run_sweep("algorithms")
    return Section([results], _texts(results, "interventions"), {})


def _texts(results: Results, *more_columns: str) -> dict[str, str]:
    def line(row: Row) -> dict[str, str]:
        return {"agent": f"`{row.agent}`"} | columns(row, *_COLUMNS, *more_columns)

    table = markdown(map(line, results.rows))
    return {"protocol": protocol(results, "case-study"), "table": table, "verdict": _verdict(results)}


def _verdict(results: Results) -> str:
    """Over every record under the energy shield: training, its evaluations, and the judged episodes."""
    shielded = [one for one in results.evaluations if one.shield == "energy"]
    violations = late = 0
    for one in shielded:
        judged = {
            "violations": sum(one.episodes["violations"]),
            "longest_gap": max(one.episodes["longest_gap"]),
        }
        for record in [judged, *([one.training, *one.training["curve"]] if one.training else [])]:
            violations += int(record["violations"])
            late += record["longest_gap"] > (one.gap_bound or 0)
    return (
        f"Under the energy shield, training and every evaluation had **{violations} violations and {late} "
        "gaps over the bound**."
    )
