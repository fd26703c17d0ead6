"""A seeded generator of feasible tasks. docs/generalist.md lists what it varies."""

import dataclasses
import functools
import itertools
import math
import re
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.random import Generator

from rhltl_agents.generalist.formulas import FORMULAS, SPLITS
from rhltl_agents.generalist.maps import HAZARD, SHAPES, draw_map
from rhltl_gym import (
    Automaton,
    GapTooSmallError,
    InfeasibleTaskError,
    RiskTooSmallError,
    Settings,
    Shield,
    Task,
    TransitionSystem,
)
from rhltl_gym.base import checks

FAMILIES = ("mixed", *FORMULAS)

_SHIELDS = {"energy": 0.4, "deadline": 0.26, "slip": 0.22, "budget": 0.06, "safety": 0.03, "off": 0.03}
_HORIZONS = (1, 1, 2, 2, 3, 4, 4, 4, 4, 4, 4, 5, 6, 8, 12, 20)
_CELL_SIZE = 10.0
_LONGEST_SIDE, _LONGEST_SLIPPERY_SIDE = 40, 24  # the budget shield takes longer to build
_MOST_ROUND_RISK, _LONGEST_ROUND = 0.2, 400


class Problem(NamedTuple):
    """A task, and the env's keywords that go with it: the shield's, and the time limit."""

    name: str
    task: Task
    keywords: dict[str, Any]

    def make_env(self, **changes: Any) -> gym.Env[Any, Any]:
        """Make a single env for the problem. `changes` override the problem's keywords."""
        return gym.make("RHLTL-Grid-v0", task=self.task, **self.keywords | changes)

    def make_batch(self, num_envs: int, **changes: Any) -> Any:
        """Make a vector env for the problem. `changes` override the problem's keywords."""
        return gym.make_vec("RHLTL-Grid-v0", num_envs, task=self.task, **self.keywords | changes)


@dataclasses.dataclass(frozen=True)
class TaskFamily:
    """An endless, seeded sequence of random problems, each a feasible task with its env's keywords.

    The three splits share no formula, and draw their maps from separate random streams.

    Attributes:
        name: "mixed", or one kind of formula: "patrols", "sequences", "responses" or "deliveries".
        split: "training", "tuning" or "held-out".
    """

    name: str = "mixed"
    split: str = "training"
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of("family", self.name, FAMILIES)
        checks.one_of("split", self.split, SPLITS)
        checks.whole_number("seed", self.seed, 0)

    @property
    def formulas(self) -> list[str]:
        """The formulas of this family and split."""
        kinds = FORMULAS if self.name == "mixed" else [self.name]
        return [formula for kind in kinds for formula in FORMULAS[kind][self.split]]

    def problem(self, number: int) -> Problem:
        """Return the problem with this number. The same number always gives the same problem.

        The problems use the formulas in turn. A problem that no policy can solve is drawn again.
        """
        formula = self.formulas[checks.whole_number("number", number, 0) % len(self.formulas)]
        random = np.random.default_rng([SPLITS.index(self.split), self.seed, number])
        # The kind of shield is drawn once, so that redrawing doesn't favour the kinds that seldom fail.
        kind = str(random.choice(list(_SHIELDS), p=list(_SHIELDS.values())))
        for attempt in itertools.count():
            try:
                if found := _draw(random, formula, kind if attempt < 50 else "energy"):
                    return found
            except (InfeasibleTaskError, GapTooSmallError, RiskTooSmallError):
                continue
        raise AssertionError


@functools.cache
def _automaton(formula: str) -> Automaton:
    return Automaton.from_formula(formula)


def _log_uniform(random: Generator, low: float, high: float) -> float:
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.2g}")


def _draw(random: Generator, formula: str, kind: str) -> Problem | None:
    """Draw a problem for `formula` and this kind of shield, or return None if the draw is unsuitable."""
    longest = _LONGEST_SLIPPERY_SIDE if kind == "slip" else _LONGEST_SIDE
    rows = round(_log_uniform(random, 6, longest))
    columns = int(np.clip(rows * _log_uniform(random, 0.4, 2.5), 4, longest))
    shape = str(random.choice(["open", *SHAPES]))
    hazard_share = random.uniform(0, 0.25 if shape == "open" else 0.1)
    if random.random() >= 0.7:
        hazard_share = 0.0
    legend = {label.upper(): label for label in sorted(set(re.findall("[a-e]", formula)))}
    cells = draw_map(random, shape, (rows, columns), hazard_share, legend)
    if cells is None:
        return None
    if any(HAZARD in row for row in cells):
        formula, legend = f"({formula}) & G !x", legend | {HAZARD: "x"}
    system = TransitionSystem.from_ascii(
        cells,
        legend,
        neighbours=int(random.choice([4, 8])),
        cell_size=_CELL_SIZE,
        stay=bool(random.random() < 0.3),
        cut_corners=bool(random.random() < 0.6),
        slip=_log_uniform(random, 0.01, 0.35) if kind == "slip" else 0.0,
    )
    settings = _reward_settings(random).updated(horizon=int(random.choice(_HORIZONS)))
    task = Task(system, _automaton(formula), settings, warn=False)
    keywords = _shield_keywords(random, task, kind)
    if keywords is None:
        return None
    keywords["max_episode_steps"] = int(_log_uniform(random, 60, 400))
    return Problem(f"{shape} {len(cells)}x{len(cells[0])}", task, keywords)


def _reward_settings(random: Generator) -> Settings:
    settings = Settings()
    if random.random() < 0.6:
        top = _log_uniform(random, 0.1, 1000)
        decay = 0.0 if random.random() < 0.2 else top / _log_uniform(random, 2.5, 250)
        settings = Settings(
            reward_range=(top * random.uniform(0.02, 1), top),
            decay=decay,
            spawn_probability=0.0
            if decay == 0 and random.random() < 0.35
            else _log_uniform(random, 0.004, 1),
        )
    if random.random() < 0.67:
        return settings
    # A move costs less than it usually earns, so that a ratio of two agents' rewards has a meaning.
    reward = sum(settings.reward_range) / 2
    births = settings.spawn_probability * reward / max(settings.decay, reward / 25)
    side_cost = random.uniform(0, 0.6) * reward * births / (1 + births)
    return settings.updated(move_cost=side_cost / _CELL_SIZE)


def _shield_keywords(random: Generator, task: Task, kind: str) -> dict[str, Any] | None:
    """Draw the env's keywords for this kind of shield. Return None if the task is too risky or too long."""
    if kind in ("energy", "safety", "off"):
        return {"shield": kind}
    if kind == "deadline":
        least_gap = Shield(task).least_gap or 1
        return {"shield": "energy", "max_gap": math.ceil(least_gap * max(_log_uniform(random, 0.9, 2.5), 1))}
    limits: dict[str, Any] = {}
    if task.least_risk > 0 or (kind == "slip" and task.least_round_risk > 0):
        limits["round_risk"] = round(task.least_round_risk * random.uniform(1.2, 3) + 0.002, 4)
    elif kind == "slip" and random.random() < 0.25:
        limits["round_risk"] = _log_uniform(random, 0.01, 0.1)
    if limits.get("round_risk", 0) > _MOST_ROUND_RISK:
        return None
    least = Shield(task, mode="budget", **limits).least_mean_gap or 0
    if least > _LONGEST_ROUND:
        return None
    if random.random() < 0.6:
        limits["mean_gap"] = math.ceil(least * _log_uniform(random, 1.15, 3.5))
    return {"shield": "budget", **limits}
