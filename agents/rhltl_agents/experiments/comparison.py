"""Baselines and saved runs, side by side on the same seeds."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rhltl_agents.arenas import arena_of
from rhltl_agents.experiments.evaluation import Entrant, evaluate, saved_run
from rhltl_agents.experiments.references import (
    able_baselines,
    can_act_under,
    reference_agent,
    reference_conditions,
)
from rhltl_agents.experiments.results import Results
from rhltl_agents.experiments.summary import recipe
from rhltl_agents.foreign.continuous import checked_for_any_world
from rhltl_agents.learning.runs import Folder, Run, task_beside
from rhltl_agents.seeds import evaluation_seeds
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.tasks import AnyTask, Source, differences, has_random_moves, time_limit
from rhltl_gym import InputError
from rhltl_gym.base import checks
from rhltl_gym.base.options import OPTIONS, are_rivals, takes_options
from rhltl_gym.shield.options import ShieldOptions


def line_up(
    agents: Sequence[Folder] | Callable[[AnyTask], list[str]],
    task: Source | None = None,
    *,
    slip: float | None = None,
    movers: Any = None,
    formula: str | None = None,
    env_options: Mapping[str, Any] | None = None,
    **asked: Any,
) -> list[Entrant]:
    """Return an `Entrant` (an agent with its task and conditions) for each of `agents`, all on one task.

    A saved run keeps its own shield, and the first saved run sets the default task and conditions. `agents`
    may be a function that picks baselines for the task. `asked` holds fields of `Conditions`, which apply to
    the baselines.
    """
    runs = {} if callable(agents) else {os.fspath(agent): saved_run(agent) for agent in agents}
    # A run on a family has no task or shield of its own, so it is lined up as a baseline is.
    own = {agent: run for agent, run in runs.items() if run and not run.settings.family}
    saved = list(own.values())
    loaded, name = task_beside(saved[0] if saved else None, task, slip, formula, env_options, movers)
    runs |= dict.fromkeys(agents(loaded) if callable(agents) else ())
    for run in saved:
        if parts := differences(run.task, loaded):
            raise InputError(
                f"The run in {run.folder} was trained on another task: see its {' and '.join(parts)}. "
                "Compare agents on one task at a time."
            )
    asked = {key: value for key, value in asked.items() if value is not None}
    conditions = Conditions.on(loaded, **(_handed_down(saved[0], asked) if saved else {}) | asked)
    entrants = [
        Entrant(
            agent,
            loaded,
            name,
            own[agent].conditions if agent in own else conditions.for_baseline(agent),
            run,
        )
        for agent, run in runs.items()
    ]
    _require_distinct(entrants)
    return _with_deadline(entrants, conditions) if arena_of(loaded).is_judged_by_deadline else entrants


def _with_deadline(entrants: list[Entrant], conditions: Conditions) -> list[Entrant]:
    """Return the entrants, with a `max_gap` for each that has neither one nor the deadline shield.

    The value is the first `max_gap` that is set in `conditions` or among the entrants. Success is judged by
    this deadline, so sharing it makes the entrants' successes comparable.
    """
    given = (each.max_gap for each in (conditions, *(one.conditions for one in entrants)) if each.max_gap)
    deadline = next(given, None)
    return [
        one
        if one.conditions.shield == "deadline" or one.conditions.max_gap
        else dataclasses.replace(one, conditions=one.conditions._replace(max_gap=deadline))
        for one in entrants
    ]


def _handed_down(run: Run, asked: dict[str, Any]) -> dict[str, Any]:
    """Return the conditions that the baselines inherit from a saved run, as keywords.

    They always inherit `horizon` and `max_visits`. With random moves the default limits often can't be kept,
    so they also inherit each of the run's limits that fits the options in `asked`, and the run's shield if no
    other option was asked for.
    """
    own, names = run.conditions, ["horizon", "max_visits"]
    if has_random_moves(run.task):
        given = {name: value for name, value in asked.items() if name not in names}
        names += [] if given else ["shield"]
        chosen = checked_for_any_world(ShieldOptions(**given or {"shield": own.shield}))
        unopposed = (name for name in OPTIONS if not any(are_rivals(name, other) for other in given))
        names += [name for name in unopposed if arena_of(run.task).can_keep(chosen, name)]
    return {name: getattr(own, name) for name in names}


def _require_distinct(entrants: list[Entrant]) -> None:
    first_with: dict[object, Run] = {}
    for run, checkpoint in ((one.run, one.checkpoint) for one in entrants if one.run and one.checkpoint):
        learner = recipe(run.settings.to_dict(), checkpoint.progress.steps)
        # A folder that is named twice may have moved on between the two readings.
        for key in ((learner, run.settings.seed), run.folder.resolve()):
            if first_with.setdefault(key, run) is not run:
                raise InputError(
                    f"{first_with[key].folder} and {run.folder} have the same settings and seed, so they "
                    "would count one policy twice. Leave one out."
                )


def _unshielded(entrants: list[Entrant], asked: bool | None) -> list[Entrant]:
    """Return copies of the saved runs among `entrants`, with the shield off, to evaluate as well.

    If `asked` is True, every saved run is copied. If it is None, only runs that were trained with `teach`
    are, and if it is False, none is. Baselines and runs whose shield is off already are never copied. Nor is
    anything copied if the policy observes the shield's state, as on a `Task`. `entrants` is not changed.

    Raise `InputError` if `asked` is True and there is no saved run, or the policy observes the shield's
    state.
    """
    can_leave = not arena_of(entrants[0].task).shows_shield
    learners = [one for one in entrants if one.run and (one.run.settings.teach if asked is None else asked)]
    if asked and not (learners and can_leave):
        raise InputError(
            "unshielded needs a saved run on an env id. On a task of ours, a policy sees the shield's own "
            "state, so it can't act without it. Train one with --shield off."
        )
    shielded = (one for one in learners if can_leave and one.conditions.shield != "off")
    return [dataclasses.replace(one, conditions=_without_shield(one)) for one in shielded]


def _without_shield(one: Entrant) -> Conditions:
    deadline = one.conditions.max_gap if arena_of(one.task).is_judged_by_deadline else None
    return one.conditions.under("off")._replace(max_gap=deadline)


@takes_options
def compare(
    agents: Sequence[Folder] | None = None,
    task: Source | None = None,
    *,
    episodes: int = 200,
    first_seed: int = 0,
    episode_steps: int | None = None,
    shield: str | None = None,
    horizon: int | None = None,
    max_gap: int | None = None,
    mean_gap: float | None = None,
    risk: float | str | None = None,
    round_risk: float | str | None = None,
    max_visits: int | None = None,
    slip: float | None = None,
    movers: Any = None,
    formula: str | None = None,
    env_options: Mapping[str, Any] | None = None,
    unshielded: bool | None = False,
    report: Callable[[str], None] | None = None,
    **options: Any,
) -> Results:
    """Evaluate baselines, given by name, and saved runs, given by folder, against a reference agent.

    The reference is `receding-horizon`. With random moves or movers it is `greedy`, and on a third-party env
    it is `shortest-route`.

    Args:
        agents: by default, every baseline that can act on the task.
        task: a task or, with `formula`, the id of a third-party env, which is made with `env_options`.
        shield, horizon, max_gap, mean_gap, risk, round_risk, max_visits: env keywords for the baselines.
        slip, movers: values that replace the task's own.
        unshielded: whether to evaluate each run on a third-party env without its shield too. None does so
            for the runs that were trained with `teach`, as the command does.
        report: a function that is called with each agent's name in turn.
        options: the options of a shield from `register_shield`.
    """
    if agents is not None and (isinstance(agents, str | os.PathLike) or not agents):
        raise InputError(f'agents must be a list such as ["greedy", "runs/ppo"], not {agents!r}.')
    seeds = evaluation_seeds(first_seed, episodes)
    checks.known_keys(options, OPTIONS, "keyword")
    asked = Conditions(shield, horizon, max_gap, mean_gap, risk, round_risk, max_visits, **options)._asdict()
    world: dict[str, Any] = {"slip": slip, "movers": movers, "formula": formula, "env_options": env_options}
    entrants = line_up(agents or able_baselines, task, **world, **asked)
    entrants = [one for one in entrants if agents or can_act_under(one.name, one.task, one.conditions)]
    entrants += _unshielded(entrants, unshielded)
    loaded, name = entrants[0].task, entrants[0].task_name
    steps = time_limit(loaded, name) if episode_steps is None else episode_steps
    reference = reference_agent(loaded)
    needed = dict.fromkeys(reference_conditions(reference, entrant.conditions) for entrant in entrants)
    references = [
        Entrant(reference, loaded, name, each) for each in sorted(needed, key=lambda each: each.horizon or 0)
    ]
    evaluations = []
    for entrant in references + [entrant for entrant in entrants if entrant not in references]:
        if report:
            report(entrant.name)
        evaluations.append(evaluate(entrant, seeds, steps))
    return Results(evaluations, seeds, {name: steps}, {name: loaded.to_dict()})
