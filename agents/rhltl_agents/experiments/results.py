"""The results of a comparison or a sweep, and the files that hold them."""

import csv
import dataclasses
import functools
import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from rhltl_agents import formats, storage
from rhltl_agents.experiments import figures
from rhltl_agents.experiments.evaluation import Evaluation
from rhltl_agents.experiments.summary import Row, summarise, wait_column
from rhltl_agents.learning.runs import Folder
from rhltl_gym.base.figures import png_bytes

FORMAT = "rhltl-results"
RESULTS, SUMMARY, EPISODES = "results.json", "summary.csv", "episodes.csv"

_FIGURES = {
    "rewards.png": figures.draw_rewards,
    "visits.png": figures.draw_visits,
    "horizons.png": figures.draw_horizons,
    "learning.png": figures.draw_learning,
    "episodes.png": figures.draw_training_episodes,
}


@dataclasses.dataclass(frozen=True)
class Results:
    """The measurements of every episode of every agent in a comparison or a sweep.

    `rows` summarises the episodes, and `failures` names the cells of a sweep that failed.
    """

    evaluations: list[Evaluation]
    seeds: range
    episode_steps: dict[str, int]  # by task
    tasks: dict[str, dict[str, Any]] = dataclasses.field(repr=False)  # as Task.to_dict gives them
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    libraries: dict[str, str] = dataclasses.field(default_factory=dict)  # by default, the evaluations'

    def __post_init__(self) -> None:
        makers = storage.merged_versions(one.libraries for one in self.evaluations)
        object.__setattr__(self, "libraries", self.libraries or makers or storage.library_versions())

    @functools.cached_property
    def rows(self) -> list[Row]:
        """The summary of the evaluations, as the rows of the table of results."""
        return summarise(self.evaluations)

    def save(self, folder: Folder, overwrite: bool = False) -> None:
        """Write results.json, summary.csv, episodes.csv and the figures."""
        folder = Path(folder)
        require_room_for_results(folder, overwrite)
        summary = [row.flat() for row in self.rows]
        evaluations = [one.as_stored() for one in self.evaluations]
        content = {
            "first_seed": self.seeds.start,
            "episodes": len(self.seeds),
            "episode_steps": self.episode_steps,
            "libraries": self.libraries,
            "failures": self.failures,
            "summary": summary,
            "evaluations": evaluations,
            "tasks": self.tasks,
        }
        files = {
            RESULTS: formats.as_bytes(FORMAT, content, evaluations),
            SUMMARY: _as_csv(lambda: summary),
            EPISODES: _as_csv(self._episode_lines),
        }
        try:
            files |= {
                name: png_bytes(figure) for name, draw in _FIGURES.items() if (figure := draw(self.rows))
            }
        finally:  # a figure that can't be drawn must not cost the numbers
            storage.write_together({folder / name: data for name, data in files.items()})
        for name in _FIGURES.keys() - files.keys():
            (folder / name).unlink(missing_ok=True)

    @classmethod
    def open(cls, folder: Folder) -> "Results":
        """Read a folder that `save` wrote, or its results.json."""
        path = Path(folder) / RESULTS if Path(folder).is_dir() else Path(folder)
        data = formats.read(path, FORMAT, _from_version_1)
        with storage.damage_to(path):
            seeds = range(data["first_seed"], data["first_seed"] + data["episodes"])
            evaluations = [Evaluation(**fields) for fields in data["evaluations"]]
            return cls(
                evaluations, seeds, data["episode_steps"], data["tasks"], data["failures"], data["libraries"]
            )

    def _episode_lines(self) -> Iterator[dict[str, Any]]:
        for one in self.evaluations:
            who = {"agent": one.agent, "task": one.task, **one.conditions.to_dict()}
            who["training_seed"] = one.settings["seed"] if one.settings else None
            columns = one.episodes | {wait_column(label): waits for label, waits in one.waits.items()}
            for number, seed in enumerate(self.seeds):
                yield who | {"seed": seed} | {name: values[number] for name, values in columns.items()}


def _from_version_1(data: storage.Document) -> storage.Document:
    """Upgrade results from format version 1, by copying the library versions into each evaluation.

    Version 1 had one record of the libraries for all evaluations. It also had no waits, which stay empty.
    """
    return data | {"evaluations": [one | {"libraries": data["libraries"]} for one in data["evaluations"]]}


def require_room_for_results(folder: Path, overwrite: bool) -> None:
    for name in (RESULTS, SUMMARY, EPISODES, *_FIGURES):
        storage.require_writable(folder / name, overwrite)


def _as_csv(lines: Callable[[], Iterable[dict[str, Any]]]) -> bytes:
    """Return CSV with a row for each dict from `lines()`, and a blank where a dict lacks a column."""
    text, titles = io.StringIO(), dict.fromkeys(title for line in lines() for title in line)
    writer = csv.writer(text)
    writer.writerows([titles] if titles else [])
    writer.writerows([_inert(line.get(title)) for title in titles] for line in lines())
    return text.getvalue().encode(errors="replace")


def _inert(value: Any) -> Any:
    """Put an apostrophe before text such as =SUM(A1), which a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
