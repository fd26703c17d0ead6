"""Reads a sweep file (see docs/experiments.md) into cells, the points of its grid (see `cells.py`)."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rhltl_agents.arenas import arena_of
from rhltl_agents.baselines.registry import BASELINES
from rhltl_agents.experiments.references import able_baselines, reference_agent, reference_conditions
from rhltl_agents.generalist.agent import obstacle_to
from rhltl_agents.learning.settings import ALGORITHMS, TrainSettings, require_fitting_actions, setting_names
from rhltl_agents.seeds import evaluation_seeds
from rhltl_agents.shield_setup import MOST_EPISODE_STEPS, Conditions, condition_names
from rhltl_agents.sweeps.cells import Cell
from rhltl_agents.tasks import (
    AnyTask,
    choose_task,
    has_movers,
    looks_like_env_id,
    time_limit,
    with_movers,
    with_slip,
)
from rhltl_gym import FormulaError, InputError, LimitError
from rhltl_gym.base import checks
from rhltl_gym.base.options import OPTIONS, are_rivals
from rhltl_gym.base.textfiles import TomlFile
from rhltl_gym.shield.options import ShieldOptions, every_shield
from rhltl_gym.task.movers import checked_movers
from rhltl_gym.task.sources.catalogue import BUILTIN_NAMES

FORMAT_VERSION = 3  # version 2 only added keys, and version 3 only gives `teach` its default
MOST_CELLS = 100_000

_TASK_KEYS = {"task": "tasks", "slip": "slips"} | {key: key for key in ("movers", "formula", "env_options")}
_OTHER_KEYS = ("agents", "seeds", "episodes", "first_seed", "episode_steps", "train")
_EVERY_CELL_HAS = ("shield", "horizon", "max_visits")


def _condition_keys() -> dict[str, str]:
    """Return the sweep file's key for each condition, such as "horizons" for `horizon`.

    A plural can't be guessed for an arbitrary name, so `max_visits` and any option that is not a field of
    `Conditions` keep their names.
    """
    return {name: f"{name}s" if name in Conditions._fields[:-1] else name for name in condition_names()}


def _keys() -> list[str]:
    return ["version", *_TASK_KEYS.values(), *_condition_keys().values(), *_OTHER_KEYS]


def read_sweep_file(path: Path, **changes: Any) -> list[Cell]:
    """Return each cell of the file's grid once, together with the cells of the reference agents.

    `changes` replace the file's values.
    """
    file = TomlFile(path, FORMAT_VERSION)
    file.allow_keys(_keys())
    _apply(file, changes)
    agents = _axis(file, "agents", [], _agent)
    axes = {name: _axis(file, key, [None], _condition(name)) for name, key in _condition_keys().items()}
    seeds = _axis(file, "seeds", [0], lambda seed: TrainSettings(seed=seed).seed)
    for algorithm in (ALGORITHMS[0], *(agent for agent in agents if agent in ALGORITHMS)):
        _check_training(file, algorithm)
    with file.at("first_seed" if "first_seed" in file.table else "episodes"):
        episodes = evaluation_seeds(file.table.get("first_seed", 0), file.table.get("episodes", 200))
    sources = _axis(file, "tasks", ["case-study"], str)
    slips = _axis(file, "slips", [None], _slip)
    crowds = _axis(
        file, "movers", [None], lambda each: None if each in (None, "none") else checked_movers(each)
    )
    size = math.prod(map(len, (sources, slips, crowds, agents, seeds, *axes.values())))
    if size > MOST_CELLS:
        raise LimitError(f"{path} would need {size:,} cells, and the limit is {MOST_CELLS:,}. Split it up.")
    tasks = _tasks(file, sources, slips, crowds, is_beside=changes.get("task") is None)
    _require_use(file, axes, list(tasks.values()))

    cells = []
    training = ({} if file.table.get("version", 2) > 2 else {"teach": 0}) | file.table.get("train", {})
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
                    given = training | conditions._asdict()
                    chosen = TrainSettings.for_task(task, algorithm=agent, seed=seed, **given)
                    settings = chosen.resolved(task, steps).to_dict()
                judged = {"first_seed": episodes.start, "episodes": len(episodes), "episode_steps": steps}
                cells.append(Cell(agent, name, stored, settings=settings, **judged, **conditions._asdict()))
    return cells


def _apply(file: TomlFile, changes: dict[str, Any]) -> None:
    keys = _TASK_KEYS | _condition_keys()
    checks.known_keys(changes, keys, "keyword")
    given = {name: value for name, value in changes.items() if value not in (None, {})}
    for name in given.keys() - _TASK_KEYS.keys():
        _condition(name)(given[name])  # checked here, so that an error does not blame the file
        for rival in (other for other in OPTIONS if name in OPTIONS and are_rivals(name, other)):
            file.table.pop(keys[rival], None)
    file.table |= {keys[name]: value for name, value in given.items()}


def _limits(axes: dict[str, list[Any]]) -> list[str]:
    return [name for name, values in axes.items() if name not in _EVERY_CELL_HAS and values != [None]]


def _conditions(task: AnyTask, axes: dict[str, list[Any]]) -> Iterator[Conditions]:
    """Yield the `Conditions` for each combination of the values in `axes`.

    A limit is combined only with the shields that can keep it. Rival limits, which can't be set together,
    share one axis of the grid.
    """
    for shield, horizon, visits in itertools.product(*(axes[name] for name in _EVERY_CELL_HAS)):
        shared: dict[str, list[tuple[str, Any]]] = {}
        for name in (name for name in _limits(axes) if _fits(task, shield, name)):
            first = next((other for other in shared if are_rivals(name, other)), name)
            shared.setdefault(first, []).extend((name, value) for value in axes[name])
        for limits in itertools.product(*shared.values()):
            yield Conditions.on(task, shield, horizon, max_visits=visits, **dict(limits))


def _fits(task: AnyTask, shield: str | None, name: str) -> bool:
    try:
        return arena_of(task).can_keep(ShieldOptions(shield, **{name: True}), name)
    except InputError:  # that shield can't serve the task at all
        return False


def _require_use(file: TomlFile, axes: dict[str, list[Any]], tasks: list[AnyTask]) -> None:
    """Raise `InputError` if no shield of the sweep can keep some limit, which would otherwise be ignored."""
    for name in _limits(axes):
        if not any(_fits(task, shield, name) for task in tasks for shield in axes["shield"]):
            modes = [
                mode for kind in every_shield() for mode, kept in kind.modes.items() if OPTIONS[name] in kept
            ]
            able = [mode for mode in modes if any(_fits(task, mode, name) for task in tasks)]
            key = _condition_keys()[name]
            moves = "" if able else ", and a task with no random moves"
            with file.at(key):
                raise InputError(
                    f'{key} needs "{(able or modes)[0]}" among the shields{moves}. Add that, or remove {key}.'
                )


def _require_able(agents: list[str], task: AnyTask, name: str) -> None:
    able = able_baselines(task)
    for agent in agents:
        if agent in ALGORITHMS:
            require_fitting_actions(agent, task)
        if agent not in (*able, *ALGORITHMS):
            why = "its moves are random" if arena_of(task).shows_reward_field else "it shows no reward field"
            why = f"it {obstacle_to(task)}" if agent == "generalist" else why
            why = "it can't keep clear of movers" if has_movers(task) else why
            raise InputError(f"{agent} can't act on {name}, since {why}. Use {', '.join(able)} or a learner.")


def _axis(file: TomlFile, key: str, default: list[Any], check: Callable[[Any], Any]) -> list[Any]:
    """Return the checked values of `key` without duplicates. A single value stands for a list of one."""
    values = file.table.get(key, default)
    with file.at(key):
        if values == []:
            raise InputError(f"{key} needs at least one value, as in: {key} = [...]")
        listed = values if isinstance(values, list) else [values]
        return list(
            dict.fromkeys(check(value.strip() if isinstance(value, str) else value) for value in listed)
        )


def _condition(name: str) -> Callable[[Any], Any]:
    """Return a function that checks a value of the condition `name`, and returns the checked value.

    The text "none" stands for the default, since TOML has no null.
    """
    return lambda value: getattr(TrainSettings().updated(**{name: None if value == "none" else value}), name)


def _slip(value: Any) -> float | None:
    return None if value in (None, "none") else checks.real_number("slip", value, 0, 1)


def _agent(name: Any) -> str:
    checks.known_keys({str(name): None}, [*BASELINES, *ALGORITHMS], "agent")
    return name


def _check_training(file: TomlFile, algorithm: str) -> None:
    keys = [name for name in setting_names() if name not in ("algorithm", "seed", *condition_names())]
    file.forbid_below("train", set(_keys()) - set(keys))
    file.allow_keys(keys, "train")
    for key, value in file.table.get("train", {}).items():
        with file.at(key, "train"):
            TrainSettings(algorithm).updated(**{key: value})


def _tasks(
    file: TomlFile, sources: list[str], slips: list[float | None], crowds: list[Any], is_beside: bool
) -> dict[str, AnyTask]:
    formula = file.typed("formula", str, "text in quotes")
    file.forbid_below("env_options", set(_keys()))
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
        for movers, slip in itertools.product(crowds, slips):
            with file.at("movers"):
                crowded = with_movers(task, source if is_file else name, movers)
            with file.at("slips"):
                slipping, full_name = with_slip(*crowded, slip)
            tasks[full_name] = slipping
    return tasks
