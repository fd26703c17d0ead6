"""Describes and runs one cell of a sweep.

A cell is one point of the sweep's grid: an agent, a task, the shield's conditions and, for a learner, a
training seed. Cells and their outcomes travel as plain data, so workers need no shared disk.
"""

import base64
import dataclasses
import functools
import hashlib
import json
import pkgutil
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import rhltl_gym
from rhltl_agents.arenas import arena_of
from rhltl_agents.experiments.evaluation import Entrant, evaluate
from rhltl_agents.learning.training import train
from rhltl_agents.shield_setup import OPTIONAL, HasConditions, Others, with_every_option, without_unset
from rhltl_agents.tasks import task_from_dict
from rhltl_gym import RHLTLError, register_shield
from rhltl_gym.shield.options import every_shield

Outcome = dict[str, Any]  # "evaluation" and a learner's "files", or "error"


@with_every_option
@dataclasses.dataclass(frozen=True)
class Cell(HasConditions):
    agent: str
    task_name: str
    task: dict[str, Any] = dataclasses.field(repr=False)
    shield: str
    horizon: int | None
    max_gap: int | None
    first_seed: int
    episodes: int
    episode_steps: int
    settings: dict[str, Any] | None  # a learner's resolved TrainSettings
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    max_visits: int | None = None
    others: Others = ()

    conditions = property(HasConditions.as_asked)

    @functools.cached_property
    def name(self) -> str:
        """The name of the cell's folder.

        The name ends in a hash of the cell's fields, so an edited sweep never reuses a stale result.
        """
        digest = hashlib.sha256(json.dumps(self.request(), sort_keys=True).encode()).hexdigest()
        seed = f" seed {self.settings['seed']}" if self.settings else ""
        words = (
            f"{self.task_name[:40]} {self.agent} {str(self.conditions).replace('=', '')}{seed} {digest[:12]}"
        )
        return re.sub(r"[^A-Za-z0-9]+", "-", words).strip("-")

    def request(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return without_unset(fields | dict(fields.pop("others")), OPTIONAL)

    def arguments(self) -> tuple[dict[str, Any], str, list[str]]:
        """Return the arguments with which `run_cell` runs this cell."""
        shields = [f"{kind.__module__}:{kind.__qualname__}" for kind in every_shield()]
        return (
            self.request(),
            rhltl_gym.__version__,
            [name for name in shields if not name.startswith("rhltl_gym.")],
        )


def run_cell(request: dict[str, Any], version: str, shields: Sequence[str] = ()) -> Outcome:
    """Train the cell's agent if it is a learner, evaluate it, and return the outcome or the error.

    `version` is the sweep's version of rhltl-gym, which the worker's must match. `shields` names, as
    "module:class", the third-party shields that the sweep's process has registered.
    """
    if version != rhltl_gym.__version__:
        return {
            "error": f"The worker has rhltl-gym {rhltl_gym.__version__}. Install {version} on every node."
        }
    advice = ""
    try:
        for name in shields:
            try:
                register_shield(pkgutil.resolve_name(name))
            except (ImportError, AttributeError, ValueError):  # this cell may not need it
                advice += (
                    f" The worker can't import the shield {name}. Put it in a module that it can import."
                )
        with tempfile.TemporaryDirectory(prefix="rhltl-cell-", ignore_cleanup_errors=True) as scratch:
            return _run(Cell(**request), Path(scratch))
    except Exception as error:
        kind = "" if isinstance(error, RHLTLError) else f"{type(error).__name__}: "
        return {"error": f"{kind}{error}{advice}"}


def _run(cell: Cell, scratch: Path) -> Outcome:
    task, run = task_from_dict(cell.task), None
    arena_of(task).import_package()  # the task comes from the sweep file, which the user chose to run
    if cell.settings:
        settings: dict[str, Any] = {"teach": 0} | cell.settings  # stored settings leave out a teach of 0
        run = dataclasses.replace(train(scratch, task, **settings), task_name=cell.task_name)
        run.write_description()
    seeds = range(cell.first_seed, cell.first_seed + cell.episodes)
    evaluation = evaluate(
        Entrant(cell.agent, task, cell.task_name, cell.conditions, run), seeds, cell.episode_steps
    )
    files = {
        path.relative_to(scratch).as_posix(): base64.b64encode(path.read_bytes()).decode()
        for path in scratch.rglob("*")
        if path.is_file()
    }
    return {"evaluation": evaluation.as_stored(), "files": files}
