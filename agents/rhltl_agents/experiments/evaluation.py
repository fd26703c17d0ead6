"""Evaluates one agent on a range of seeds."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import gymnasium as gym

from rhltl_agents import storage
from rhltl_agents.agent import Agent, shield_of
from rhltl_agents.baselines.registry import BASELINES, make
from rhltl_agents.experiments.episodes import play
from rhltl_agents.experiments.references import REFERENCE, reference_agent
from rhltl_agents.learning.checkpoints import Checkpoint
from rhltl_agents.learning.runs import Folder, Run
from rhltl_agents.shield_setup import Conditions, HasConditions, Others, with_every_option
from rhltl_agents.tasks import AnyTask, counts_visits_exactly
from rhltl_gym import InputError
from rhltl_gym.base import checks


@dataclasses.dataclass(frozen=True)
class Entrant:
    """An agent that takes part in a comparison, with the task and conditions that it is evaluated under.

    The agent is the baseline `name` or, if `run` is set, that saved run's policy. A run may still be
    training, so its `checkpoint` is read only once, and gives both the policy and the record of training.
    """

    name: str
    task: AnyTask
    task_name: str
    conditions: Conditions
    run: Run | None = None
    checkpoint: Checkpoint | None = dataclasses.field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.run and not self.checkpoint:
            object.__setattr__(self, "checkpoint", self.run.read_checkpoint())

    def agent(self, env: gym.Env[Any, Any]) -> Agent:
        return self.run.agent(env, checkpoint=self.checkpoint) if self.run else make(self.name, env)

    def make_env(self, episode_steps: int, render_mode: str | None = None) -> gym.Env[Any, Any]:
        return self.conditions.make_env(self.task, episode_steps, render_mode)


def saved_run(name: Folder) -> Run | None:
    """The run that `name` stands for, or None if it is a baseline."""
    if name in BASELINES:
        return None
    if not Path(name).exists():
        raise InputError(
            f"{os.fspath(name)!r} is neither a baseline nor a run's folder."
            f"{checks.suggestion(os.fspath(name), BASELINES)} The baselines are: {', '.join(BASELINES)}."
        )
    return Run.open(name)


@with_every_option
@dataclasses.dataclass(frozen=True)
class Evaluation(HasConditions):
    """The raw results of one agent under one set of conditions, as plain data.

    `episodes` maps the name of each measure to a list with one value for each seed.
    """

    agent: str
    task: str
    shield: str
    horizon: int | None
    max_gap: int | None
    gap_bound: int | None
    deterministic: bool  # whether accepting visits are counted exactly: see `counts_visits_exactly`
    episodes: dict[str, list[float]]
    decision_seconds: float
    settings: dict[str, Any] | None = None  # a learner's TrainSettings
    training: dict[str, Any] | None = None  # a learner's Progress
    libraries: dict[str, str] = dataclasses.field(default_factory=dict)  # versions in training and evaluation
    waits: dict[str, list[int]] = dataclasses.field(default_factory=dict)  # each episode's longest, by label
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    max_visits: int | None = None
    limits: dict[str, float] = dataclasses.field(default_factory=dict)  # the numbers that the shield kept to
    reference: str = REFERENCE
    others: Others = dataclasses.field(default=(), repr=False)

    @property
    def made_by(self) -> str:
        """The version or versions of rhltl-gym that trained and evaluated the agent."""
        return self.libraries.get(storage.PACKAGE, "of an unknown version")

    conditions = property(HasConditions.as_asked)


def evaluate(entrant: Entrant, seeds: range, episode_steps: int) -> Evaluation:
    """Play one episode of the entrant's agent for each seed, and return the measurements.

    If the shield's bounds change with each episode's layout, the loosest bounds are recorded.
    """
    task, conditions, run = entrant.task, entrant.conditions, entrant.run
    counts_rounds, episodes, gap_bounds, limits = conditions.counts_rounds(task), [], [], []
    with entrant.make_env(episode_steps) as env:
        agent = entrant.agent(env)
        agent.act(*env.reset(seed=seeds[0]))  # the first decision may compile, and isn't timed
        for seed in seeds:
            episodes.append(play(agent, env, seed, finish_round=counts_rounds))
            gap_bounds.append(shield_of(env).gap_bound)
            limits.append(shield_of(env).limits)
    columns = {name: [episode.measures[name] for episode in episodes] for name in episodes[0].measures}
    if conditions.counts_successes(task):
        columns["successes"] = [int(episode.succeeded) for episode in episodes]
    if counts_rounds:
        columns |= {name: [episode.rounds[name] for episode in episodes] for name in episodes[0].rounds}
    return Evaluation(
        agent=entrant.name,
        task=entrant.task_name,
        **conditions._asdict(),
        gap_bound=None if None in gap_bounds else max(bound or 0 for bound in gap_bounds),
        deterministic=counts_visits_exactly(task),
        episodes=columns,
        decision_seconds=sum(episode.decision_seconds for episode in episodes) / sum(columns["steps"]),
        settings=run.settings.to_dict() if run else None,
        training=entrant.checkpoint.progress.as_stored() if entrant.checkpoint else None,
        libraries=storage.merged_versions([run.libraries if run else {}, storage.library_versions()]),
        waits={label: [episode.waits[label] for episode in episodes] for label in episodes[0].waits},
        limits={name: max(one.get(name, 0) for one in limits) for name in limits[0]},
        reference=reference_agent(task),
    )
