"""The section that judges the generalist on tasks that neither its training nor its tuning met."""

import dataclasses
import hashlib
import itertools
import json
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import rhltl_agents
from results.parts import WORK, Section, markdown
from rhltl_agents import Results, TaskFamily, storage
from rhltl_agents.experiments.evaluation import Entrant, Evaluation, evaluate
from rhltl_agents.experiments.references import REFERENCE, able_baselines, reference_conditions
from rhltl_agents.experiments.statistics import Estimate, chance, paired_ratio, rate
from rhltl_agents.experiments.tables import with_margin
from rhltl_agents.generalist import weights
from rhltl_agents.generalist.family import Problem
from rhltl_agents.shield_setup import Conditions
from rhltl_gym import load_task, random_task
from rhltl_gym.envs.registration import default_episode_steps

FOLDER = WORK / "generalist"
GENERATED = 36  # three for each held-out formula
TUNED_ON = 16  # the observation's search at horizon 1 was corrected because of this task
SHORT_SIGHTED = 10  # further tasks at horizon 1, where the generalist is weakest
STEPS, RISKY_STEPS = 10_000, 40_000  # a violation ends an episode, so rewards vary more where there is risk
TIMED_DECISIONS = 300
CONTROLLERS = (REFERENCE, "receding-horizon-eager")


def built_in_problems() -> list[Problem]:
    names = ("case-study", "delivery", "patrol", "slippery")
    problems = [
        Problem(name, load_task(name), {"max_episode_steps": default_episode_steps(name)}) for name in names
    ]
    return problems + [
        Problem(f"random {side}x{side}", random_task(side), {"max_episode_steps": 500}) for side in (20, 40)
    ]


def generated_problems() -> list[Problem]:
    return [_numbered_problem(number) for number in range(GENERATED) if number != TUNED_ON]


def _numbered_problem(number: int) -> Problem:
    problem = TaskFamily("mixed", "held-out").problem(number)
    return problem._replace(name=f"{number}: {problem.name}")


def _conditions(problem: Problem) -> Conditions:
    keywords = {name: value for name, value in problem.keywords.items() if name != "max_episode_steps"}
    return Conditions.on(problem.task, **keywords)


def short_sighted_problems() -> list[Problem]:
    def wanted(problem: Problem) -> bool:
        conditions = _conditions(problem)
        return conditions.horizon == 1 and conditions.shield == "energy"

    further = map(_numbered_problem, itertools.count(GENERATED))
    return list(itertools.islice(filter(wanted, further), SHORT_SIGHTED))


def weights_digest() -> str:
    return hashlib.sha256(weights.PATH.read_bytes()).hexdigest()[:12]


def _kept(name: str, problem: Problem, measure: Callable[[], Any]) -> Any:
    """What `measure` gave before, unless the task or the shipped weights have changed since."""
    content = [problem.task.to_dict(), problem.keywords, "generalist" in name and weights_digest()]
    path = FOLDER / f"{name}-{hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]}.json"
    if not path.exists():
        print(f"{problem.name}: {name}", flush=True)
        FOLDER.mkdir(parents=True, exist_ok=True)
        storage.write_atomically(path, json.dumps(measure()).encode())
    return json.loads(path.read_text("utf-8"))


def judge(agent: str, problem: Problem) -> Evaluation:
    length, conditions = problem.keywords["max_episode_steps"], _conditions(problem)
    seeds = range(math.ceil((RISKY_STEPS if conditions.round_risk else STEPS) / length))
    if agent in CONTROLLERS:
        conditions = reference_conditions(REFERENCE, conditions)
    entrant = Entrant(agent, problem.task, problem.name, conditions)
    return Evaluation(**_kept(agent, problem, lambda: dataclasses.asdict(evaluate(entrant, seeds, length))))


def _decision_seconds(problem: Problem) -> list[float]:
    """The CPU time of the generalist's `act` and of lookahead's, at the same points of the same episodes."""
    env = problem.make_env()
    generalist, lookahead = (rhltl_agents.make(name, env) for name in ("generalist", "lookahead"))
    points = [env.reset(seed=0)]
    while len(points) < TIMED_DECISIONS:
        observation, _, terminated, truncated, info = env.step(generalist.act(*points[-1]))
        points.append(env.reset() if terminated or truncated else (observation, info))
    seconds = []
    for agent, repeated in ((generalist, 10 * points), (lookahead, points)):
        agent.act(*points[0])
        began = time.process_time()
        for observation, info in repeated:
            agent.act(observation, info)
        seconds.append((time.process_time() - began) / len(repeated))
    return seconds


class Judged(NamedTuple):
    problem: Problem
    evaluations: dict[str, Evaluation]
    seconds: list[float]

    @classmethod
    def on(cls, problem: Problem) -> "Judged":
        agents = [
            name for name in ("generalist", "lookahead", *CONTROLLERS) if name in able_baselines(problem.task)
        ]
        seconds = _kept("generalist-time", problem, lambda: _decision_seconds(problem))
        return cls(problem, {agent: judge(agent, problem) for agent in agents}, seconds)

    @property
    def own(self) -> Evaluation:
        return self.evaluations["generalist"]

    def column(self, name: str, agent: str = "generalist") -> np.ndarray:
        return np.array([self.evaluations[agent].episodes[name]])

    def ratio(self, agent: str) -> Estimate | None:
        if agent not in self.evaluations:
            return None
        return paired_ratio(self.column("reward"), self.column("reward", agent))

    @property
    def speed_up(self) -> float:
        return self.seconds[1] / self.seconds[0]


def _brief(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _task_line(one: Judged) -> dict[str, str]:
    system, own = one.problem.task.system, one.own
    assert system.grid is not None
    moves = f"{system.grid.neighbours}{', stay' * ('stay' in system.grid.moves)}"
    visits = (one.column("accepting_visits", agent).mean() for agent in ("generalist", "lookahead"))
    ratios = {agent: one.ratio(agent) for agent in CONTROLLERS}
    return {
        "task": one.problem.name,
        "moves": moves + (f", slip {system.slip:g}" if system.slip else ""),
        "shield": str(own.conditions.under(own.shield)._replace(max_gap=own.max_gap)),
        "reward": _brief(one.column("reward").mean()),
        "accepting visits (`lookahead`'s)": "{:.1f} ({:.1f})".format(*visits),
        "ratio to `lookahead`": with_margin(one.ratio("lookahead"), 3),
        **{f"to `{agent}`": f"{ratio.mean:.2f}" if ratio else "" for agent, ratio in ratios.items()},
        "µs a decision (`lookahead`'s)": "{:.0f} ({:,.0f})".format(*(1e6 * each for each in one.seconds)),
    }


def _group_line(name: str, group: list[Judged]) -> dict[str, str]:
    def ratios(agent: str) -> list[float]:
        return [ratio.mean for one in group if (ratio := one.ratio(agent))]

    assert len(ratios("lookahead")) == len(group), "lookahead's reward must be clearly above 0"
    speed_ups = [one.speed_up for one in group]
    return {
        "tasks": f"{name} ({len(group)})",
        "mean ratio to `lookahead`": f"{np.mean(ratios('lookahead')):.3f}",
        "least": f"{min(ratios('lookahead')):.3f}",
        **{
            f"mean to `{agent}`": f"{np.mean(ratios(agent)):.2f}" if ratios(agent) else ""
            for agent in CONTROLLERS
        },
        "times as fast as `lookahead`: median": f"{np.median(speed_ups):.0f}",
        "slowest": f"{min(speed_ups):.0f}",
    }


def _budget_line(one: Judged) -> dict[str, str]:
    rounds, limits = one.column("rounds"), one.own.limits
    return {
        "task": one.problem.name,
        "rounds": f"{rounds.sum():,}",
        "unfinished": f"{one.column('unfinished_rounds').sum():,}",
        "steps per round": with_margin(rate(one.column("round_steps"), rounds), 1),
        "`mean_gap`": _brief(limits["mean_gap"]),
        "violations per round": with_margin(chance(one.column("round_violations"), rounds), 4),
        "`round_risk`": f"{limits.get('round_risk', 0):.4g}",
    }


def _is_over_a_limit(one: Judged) -> bool:
    rounds, limits = one.column("rounds"), one.own.limits
    steps, risk = rate(one.column("round_steps"), rounds), chance(one.column("round_violations"), rounds)
    return steps.mean - steps.margin > limits["mean_gap"] or risk.mean - risk.margin > limits.get(
        "round_risk", 0
    )


def _has_walls_and_4_neighbours(one: Judged) -> bool:
    grid = one.problem.task.system.grid
    return grid is not None and grid.neighbours == 4 and bool((grid.state_at < 0).any())


def held_out() -> Section:
    built_in = [Judged.on(problem) for problem in built_in_problems()]
    judged = built_in + [Judged.on(problem) for problem in generated_problems()]
    short_sighted = [Judged.on(problem) for problem in short_sighted_problems()]
    energy, budget = ([one for one in judged if one.own.shield == mode] for mode in ("energy", "budget"))
    groups = {
        "all the first ones": judged,
        "built in": built_in,
        "4 neighbours, with walls": list(filter(_has_walls_and_4_neighbours, judged)),
        "with a deadline": [one for one in energy if one.own.max_gap],
        "under the budget shield": budget,
        "further ones, at horizon 1": short_sighted,
    }
    late = sum((one.column("longest_gap") > (one.own.gap_bound or math.inf)).sum() for one in energy)
    texts = {
        "generated": str(GENERATED),
        "tuned_on": str(TUNED_ON),
        "steps": f"{STEPS:,}",
        "risky_steps": f"{RISKY_STEPS:,}",
        "timed_decisions": str(TIMED_DECISIONS),
        "summary": markdown(_group_line(name, group) for name, group in groups.items()),
        "energy_tasks": str(len(energy)),
        "energy_steps": f"{sum(one.column('steps').sum() for one in energy):,}",
        "violations": str(sum(one.column("violations").sum() for one in energy)),
        "late": str(late),
        "over_limits": str(sum(map(_is_over_a_limit, budget))),
    }
    tables = markdown(map(_task_line, judged + short_sighted)), markdown(map(_budget_line, budget))
    storage.write_atomically(FOLDER / "tasks.md", "\n\n".join(tables).encode())
    evaluations = [evaluation for one in judged for evaluation in one.evaluations.values()]
    return Section([Results(evaluations, range(0), {}, {})], texts, {})
