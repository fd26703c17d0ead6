"""Summarises evaluations as the rows of a table: one for each agent, with its training seeds pooled.

`rhltl_agents.tally` defines visits, gaps and setbacks, and `rhltl_agents.rounds` defines rounds.
"""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_agents.experiments.evaluation import Evaluation
from rhltl_agents.experiments.references import reference_conditions
from rhltl_agents.experiments.statistics import (
    Estimate,
    chance,
    estimate,
    mean_of_sums,
    paired_ratio,
    rate,
    share,
)
from rhltl_agents.rounds import Rounds
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.tally import FURTHER_MEASURES

# Runs that differ only in these are repeats of one learner.
_INCIDENTAL = ("seed", "evaluations", "evaluation_episodes", "checkpoint_seconds", "threads")


class RoundRates(NamedTuple):
    """The mean steps and violations per round. A round ends at an accepting visit or a violation.

    If some rounds are unfinished, both rates are lower bounds.
    """

    rounds: int
    unfinished_rounds: int
    steps_per_round: Estimate
    violations_per_round: Estimate

    @classmethod
    def in_training(cls, records: Sequence[Mapping[str, Any]]) -> "RoundRates | None":
        """Return the rates over several runs' `Progress.rounds`, or None if they hold no round."""
        total = Rounds(*(sum(record.get(name, 0) for record in records) for name in Rounds._fields))
        if not total.rounds:
            return None
        steps = mean_of_sums(total.rounds, total.steps, total.squared_steps)
        return cls(total.rounds, total.unfinished, steps, share(total.violations, total.rounds))


@dataclasses.dataclass(frozen=True)
class Row:
    """The summary of one agent on one task under one set of conditions.

    `reward` and `accepting_visits` are means per episode. `violations` and `interventions` are totals.
    `difference` and `ratio` compare the reward with the reference agent's on the same task, horizon and
    seeds.
    """

    agent: str
    task: str
    conditions: Conditions
    reward: Estimate
    difference: Estimate | None
    ratio: Estimate | None
    accepting_visits: Estimate
    longest_gap: int
    gap_bound: int | None
    violations: int
    interventions: int
    decision_seconds: float
    evaluations: Sequence[Evaluation] = dataclasses.field(repr=False)

    @property
    def trainings(self) -> list[dict[str, Any]]:
        return [evaluation.training for evaluation in self.evaluations if evaluation.training]

    @property
    def trained_under(self) -> str | None:
        """The shield that the policy was trained under if it is evaluated under another, or else None."""
        settings = self.evaluations[0].settings or {}
        own = None if "family" in settings else settings.get("shield")
        return None if own == self.conditions.shield else own

    @property
    def shield(self) -> str:
        return f"{self.conditions}" + (f", trained under {self.trained_under}" if self.trained_under else "")

    @property
    def limits(self) -> dict[str, float]:
        return self.evaluations[0].limits

    @property
    def successes(self) -> Estimate | None:
        """The share of episodes that succeeded, or None if these conditions define no success.

        An episode succeeds if it ends before the time limit with no violation. In a continuous world, its
        `Verdict` decides.
        """
        return self._share_of_episodes("successes")

    @property
    def violated_episodes(self) -> Estimate | None:
        """The share of episodes with a violation, which `risk` bounds. None if rounds are not counted.

        Each episode's last round is played out past the time limit, and a violation there counts.
        """
        return self._share_of_episodes("round_violations")

    def _share_of_episodes(self, measure: str) -> Estimate | None:
        if measure not in self.evaluations[0].episodes:
            return None
        events = _table(self.evaluations, measure)
        return chance(events, np.ones_like(events))

    @property
    def setbacks(self) -> dict[str, float]:
        """The mean `setback` per episode, the `longest_net_gap` and the total of `collisions`.

        A measure is left out unless every evaluation counted it.
        """
        ways: dict[str, Any] = {"setback": np.mean, "longest_net_gap": np.max, "collisions": np.sum}
        counted = (name for name in ways if all(name in one.episodes for one in self.evaluations))
        return {name: float(ways[name](_table(self.evaluations, name))) for name in counted}

    @property
    def training_setbacks(self) -> dict[str, float]:
        """The measures of `setbacks`, over all of training. `setback` is a total here, and not a mean."""
        found = {name: [one[name] for one in self.trainings if name in one] for name in FURTHER_MEASURES}
        return {
            name: (max if name == "longest_net_gap" else sum)(each) for name, each in found.items() if each
        }

    @property
    def rounds(self) -> RoundRates | None:
        if "rounds" not in self.evaluations[0].episodes:
            return None
        names = ("rounds", "unfinished_rounds", "round_steps", "round_violations")
        rounds, unfinished, steps, violations = (_table(self.evaluations, name) for name in names)
        return RoundRates(
            int(rounds.sum()), int(unfinished.sum()), rate(steps, rounds), chance(violations, rounds)
        )

    @property
    def training_rounds(self) -> RoundRates | None:
        return RoundRates.in_training([training.get("rounds", {}) for training in self.trainings])

    @property
    def training_episodes(self) -> dict[str, int]:
        """The numbers of training episodes that finished and that failed. Empty if episodes can't end."""
        records = [training["episodes"] for training in self.trainings if training.get("episodes")]
        return {name: sum(one[name] for one in records) for name in ("episodes", "failures") if records}

    @property
    def longest_waits(self) -> dict[str, int]:
        """The longest wait, in steps, for each label of the formula.

        The dict is empty if any evaluation was made by a release that did not record waits.
        """
        labels = min((one.waits for one in self.evaluations), key=len)
        return {label: max(max(one.waits[label]) for one in self.evaluations) for label in labels}

    def flat(self) -> dict[str, Any]:
        """Return the row as one line of a spreadsheet: a dict from column names to plain values."""
        line: dict[str, Any] = {"agent": self.agent, "task": self.task, **self.conditions.to_dict()}
        for name in ("reward", "difference", "ratio", "accepting_visits"):
            mean, margin = getattr(self, name) or (None, None)
            line |= {name: mean, f"{name}_margin": margin}
        for name in ("longest_gap", "gap_bound", "violations", "interventions", "decision_seconds"):
            line[name] = getattr(self, name)
        trainings = self.trainings
        line |= {
            "training_seeds": len(trainings),
            "training_violations": sum(one["violations"] for one in trainings) if trainings else None,
            "training_longest_gap": max((one["longest_gap"] for one in trainings), default=None),
        }
        extras: dict[str, Any] = {f"{name}_limit": value for name, value in self.limits.items()}
        extras |= {"successes": self.successes, "violated_episodes": self.violated_episodes}
        for prefix, rates in (("", self.rounds), ("training_", self.training_rounds)):
            extras |= {prefix + name: value for name, value in (rates._asdict() if rates else {}).items()}
        extras |= {f"training_{name}": count for name, count in self.training_episodes.items()}
        extras |= self.setbacks | {f"training_{name}": each for name, each in self.training_setbacks.items()}
        for name, value in extras.items():
            if isinstance(value, Estimate):
                line |= {name: value.mean, f"{name}_margin": value.margin}
            elif value is not None:
                line[name] = value
        return line | {wait_column(label): wait for label, wait in self.longest_waits.items()}


def wait_column(label: str) -> str:
    return f"longest_wait_{label}"


def recipe(settings: Mapping[str, Any], steps_done: int) -> str:
    """Return a key that is equal for runs which repeat one learner with different seeds."""
    essential = {name: value for name, value in settings.items() if name not in _INCIDENTAL}
    return json.dumps([essential, steps_done], sort_keys=True)


def summarise(evaluations: Sequence[Evaluation]) -> list[Row]:
    groups: dict[tuple[str, str, Conditions], list[Evaluation]] = {}
    for one in evaluations:
        who = recipe(one.settings, one.training["steps"]) if one.settings and one.training else one.agent
        groups.setdefault((one.task, who, one.conditions), []).append(one)
    rows = []
    for (task, _, conditions), group in groups.items():
        reference = group[0].reference
        rows.append(_row(group, groups.get((task, reference, reference_conditions(reference, conditions)))))
    return rows


def _table(group: Sequence[Evaluation], measure: str) -> np.ndarray:
    return np.array([one.episodes[measure] for one in group], float)


def _row(group: list[Evaluation], reference: list[Evaluation] | None) -> Row:
    first, names, rewards = group[0], [one.agent for one in group], _table(group, "reward")
    baseline = _table(reference, "reward") if reference and reference is not group else None
    return Row(
        agent=first.agent if len(set(names)) == 1 else os.path.commonprefix(names) + "*",
        task=first.task,
        conditions=first.conditions,
        reward=estimate(rewards),
        difference=None if baseline is None else estimate(rewards - baseline),
        ratio=None if baseline is None else paired_ratio(rewards, baseline),
        accepting_visits=estimate(_table(group, "accepting_visits")),
        longest_gap=int(_table(group, "longest_gap").max()),
        gap_bound=first.gap_bound,
        violations=int(_table(group, "violations").sum()),
        interventions=int(_table(group, "interventions").sum()),
        decision_seconds=float(np.mean([one.decision_seconds for one in group])),
        evaluations=group,
    )
