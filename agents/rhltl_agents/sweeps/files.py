"""Sweep files, as docs/experiments.md describes them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from rhltl_agents.arenas import arena_of
from rhltl_agents.baselines.registry import BASELINES
from rhltl_agents.experiments.references import able_baselines, reference_agent, reference_conditions
from rhltl_agents.generalist.agent import obstacle_to
from rhltl_agents.learning.settings import ALGORITHMS, TrainSettings
from rhltl_agents.seeds import evaluation_seeds
from rhltl_agents.shield_setup import MOST_EPISODE_STEPS, Conditions
from rhltl_agents.sweeps.cells import Cell
from rhltl_agents.tasks import (
    AnyTask,
    choose_task,
    has_random_moves,
    looks_like_env_id,
    time_limit,
    with_slip,
)
from rhltl_gym import FormulaError, InputError, LimitError
from rhltl_gym.base import checks
from rhltl_gym.base.textfiles import TomlFile
from rhltl_gym.task.sources.catalogue import BUILTIN_NAMES

FORMAT_VERSION = 2  # it only adds keys, so a file of version 1 is read as it is
MOST_CELLS = 100_000

# The key of each axis, by the name of one of its values.
_CONDITION_AXES = {name: name if name == "max_visits" else f"{name}s" for name in Conditions._fields}
_CHANGES = {"task": "tasks", "slip": "slips", "formula": "formula", "env_options": "env_options"}
_CHANGES |= _CONDITION_AXES
_KEYS = ("version", *_CHANGES.values(), "agents", "seeds", "episodes", "first_seed", "episode_steps", "train")
_SET_BY_AXES = ("algorithm", "seed", *_CONDITION_AXES)
_TRAIN_KEYS = [field.name for field in dataclasses.fields(TrainSettings) if field.name not in _SET_BY_AXES]
_ALTERNATIVES = _GAPS, _RISKS = ("max_gap", "mean_gap"), ("risk", "round_risk")
_SHIELDS_WITH = {
    "max_gap": ("energy", "budget", None),
    "mean_gap": ("budget", None),
    "risk": ("budget", "safety", "energy", None),
    "round_risk": ("budget", "safety", "energy", None),
}


def read_sweep_file(path: Path, **changes: Any) -> list[Cell]:
    """The cells of the grid, each once, with the references that they are measured against."""
    file = TomlFile(path, FORMAT_VERSION)
    file.allow_keys(_KEYS)
    _apply(file, changes)
    agents = _axis(file, "agents", [], _agent)
    axes = {name: _axis(file, key, [None], _condition(name)) for name, key in _CONDITION_AXES.items()}
    seeds = _axis(file, "seeds", [0], lambda seed: TrainSettings(seed=seed).seed)
    for algorithm in (ALGORITHMS[0], *(agent for agent in agents if agent in ALGORITHMS)):
        _check_training(file, algorithm)
    with file.at("first_seed" if "first_seed" in file.table else "episodes"):
        episodes = evaluation_seeds(file.table.get("first_seed", 0), file.table.get("episodes", 200))
    sources = _axis(file, "tasks", ["case-study"], str)
    slips = _axis(file, "slips", [None], _slip)
    size = math.prod(map(len, (sources, slips, agents, seeds, *axes.values())))
    if size > MOST_CELLS:
        raise LimitError(f"{path} would need {size:,} cells, and the limit is {MOST_CELLS:,}. Split it up.")
    tasks = _tasks(file, sources, slips, is_beside=changes.get("task") is None)
    _require_use(file, axes, tasks.values())

    cells = []
    for name, task in tasks.items():
        with file.at("episode_steps"):
            steps = file.table.get("episode_steps", time_limit(task, name))
            checks.whole_number("episode_steps", steps, 1, MOST_EPISODE_STEPS)
        with file.at("agents"):
            _require_able(agents, task, name)
        with file.at("shields"):
            shields = list(_conditions(task, axes))
        grid = [(agent, conditions.for_baseline(agent)) for agent in agents for conditions in shields]
        reference, stored = reference_agent(task), task.to_dict()
        references = [(reference, reference_conditions(reference, conditions)) for conditions in shields]
        for agent, conditions in dict.fromkeys(references + grid):
            for seed in seeds if agent in ALGORITHMS else [None]:
                settings = None
                if seed is not None:
                    given = file.table.get("train", {}) | conditions._asdict()
                    chosen = TrainSettings.for_task(task, algorithm=agent, seed=seed, **given)
                    settings = chosen.resolved(task, steps).to_dict()
                judged = {"first_seed": episodes.start, "episodes": len(episodes), "episode_steps": steps}
                cells.append(Cell(agent, name, stored, settings=settings, **judged, **conditions._asdict()))
    return cells


def _apply(file: TomlFile, changes: dict[str, Any]) -> None:
    checks.known_keys(changes, _CHANGES, "keyword")
    given = {name: value for name, value in changes.items() if value not in (None, {})}
    for name, value in given.items():  # a fault in these is not the file's
        if name in _CONDITION_AXES:
            _condition(name)(value)
    for pair in _ALTERNATIVES:
        if not given.keys().isdisjoint(pair):
            for name in pair:
                file.table.pop(_CHANGES[name], None)
    file.table |= {_CHANGES[name]: value for name, value in given.items()}


def _conditions(task: AnyTask, axes: dict[str, list[Any]]) -> Iterator[Conditions]:
    """Each limit goes with the shields that can keep it."""

    def alternatives(shield: str | None, *names: str) -> list[dict[str, Any]]:
        in_use = [name for name in names if axes[name] != [None] and _fits(task, shield, name)]
        return [{name: value} for name in in_use for value in axes[name]] or [{}]

    for shield, horizon, visits in itertools.product(axes["shield"], axes["horizon"], axes["max_visits"]):
        for gap in alternatives(shield, *_GAPS):
            for risk in alternatives(shield, *_RISKS):
                yield Conditions.on(task, shield, horizon, max_visits=visits, **gap, **risk)


def _fits(task: AnyTask, shield: str | None, name: str) -> bool:
    return shield in _SHIELDS_WITH[name] and not (name == "max_gap" and has_random_moves(task))


def _require_use(file: TomlFile, axes: dict[str, list[Any]], tasks: Iterable[AnyTask]) -> None:
    """A limit that no cell keeps would be lost silently."""
    pairs = list(itertools.product(tasks, axes["shield"]))
    for name, shields in _SHIELDS_WITH.items():
        if axes[name] != [None] and not any(_fits(task, shield, name) for task, shield in pairs):
            key, moves = _CONDITION_AXES[name], ", and a task with no random moves" * (name == "max_gap")
            with file.at(key):
                raise InputError(
                    f'{key} needs "{shields[0]}" among the shields{moves}. Add that, or remove {key}.'
                )


def _require_able(agents: list[str], task: AnyTask, name: str) -> None:
    able = able_baselines(task)
    for agent in agents:
        if agent not in (*able, *ALGORITHMS):
            why = "its moves are random" if arena_of(task).shows_reward_field else "it shows no reward field"
            why = f"it {obstacle_to(task)}" if agent == "generalist" else why
            raise InputError(f"{agent} can't act on {name}, since {why}. Use {', '.join(able)} or a learner.")


def _axis(file: TomlFile, key: str, default: list[Any], check: Callable[[Any], Any]) -> list[Any]:
    """A list, or one value that stands for a list of one."""
    values = file.table.get(key, default)
    with file.at(key):
        if values == []:
            raise InputError(f"{key} needs at least one value, as in: {key} = [...]")
        listed = values if isinstance(values, list) else [values]
        return list(
            dict.fromkeys(check(value.strip() if isinstance(value, str) else value) for value in listed)
        )


def _condition(name: str) -> Callable[[Any], Any]:
    """ "none" stands for the default, since TOML has no null."""
    return lambda value: getattr(TrainSettings().updated(**{name: None if value == "none" else value}), name)


def _slip(value: Any) -> float | None:
    return None if value in (None, "none") else checks.real_number("slip", value, 0, 1)


def _agent(name: Any) -> str:
    checks.known_keys({str(name): None}, [*BASELINES, *ALGORITHMS], "agent")
    return name


def _check_training(file: TomlFile, algorithm: str) -> None:
    file.forbid_below("train", set(_KEYS) - set(_TRAIN_KEYS))
    file.allow_keys(_TRAIN_KEYS, "train")
    for key, value in file.table.get("train", {}).items():
        with file.at(key, "train"):
            TrainSettings(algorithm).updated(**{key: value})


def _tasks(
    file: TomlFile, sources: list[str], slips: list[float | None], is_beside: bool
) -> dict[str, AnyTask]:
    formula = file.typed("formula", str, "text in quotes")
    file.forbid_below("env_options", set(_KEYS))
    tasks = {}
    for source in sources:
        path = file.beside(source) if is_beside else Path(source)
        is_env = (formula is not None or looks_like_env_id(source)) and not path.is_file()
        is_file = source not in BUILTIN_NAMES and not is_env
        try:
            task, name = choose_task(
                path if is_file else source, None, formula, file.table.get("env_options")
            )
        except InputError as error:
            is_the_formula = formula is not None and isinstance(error, FormulaError)
            raise file.placed(error, file.line_of("formula" if is_the_formula else "tasks")) from None
        for slip in slips:
            with file.at("slips"):
                slipping, full_name = with_slip(task, source if is_file else name, slip)
            tasks[full_name] = slipping
    return tasks
