"""Plays episodes."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info, find_wrapper, shield_of
from rhltl_agents.foreign.verdicts import JudgedEnv
from rhltl_agents.rounds import overtime
from rhltl_agents.tally import TALLY, count_setbacks, count_step, measures
from rhltl_gym import Task


class Episode(NamedTuple):
    measures: dict[str, float]
    decision_seconds: float  # the total over the episode
    waits: dict[str, int]  # the longest wait for each label of the formula, in steps
    succeeded: bool  # it ended before the time limit, with no violation, or else its `Verdict` says so
    rounds: dict[str, int]  # totals over the rounds that began within the time limit


def play(
    agent: Agent,
    env: gym.Env[Any, Any],
    seed: int,
    watch: Callable[[float, Info], None] | None = None,
    finish_round: bool = False,
) -> Episode:
    """Play one episode of `agent` in `env`, and return its measurements.

    `watch` is called with the reward and the info of each state, after the agent has planned there.

    With `finish_round`, play goes on past the time limit until the current round ends (at an accepting visit
    or a violation), or `overtime` runs out. Only `Episode.rounds` counts those extra steps.
    """
    observation, info = env.reset(seed=seed)
    agent.reset(seed)
    tallies, seconds, reward, terminated, truncated = np.zeros(1, TALLY), 0.0, 0.0, False, False
    place = "labels" if isinstance(find_wrapper(env), JudgedEnv) else "state"
    states = [info[place]]
    while not (terminated or truncated):
        began = time.perf_counter()
        action = agent.act(observation, info)
        seconds += time.perf_counter() - began
        if watch:
            watch(reward, info)
        observation, paid, terminated, truncated, info = env.step(action)
        reward = float(paid)
        count_setbacks(tallies, info)
        count_step(tallies, 0, reward, info["accepting"], info["intervened"], info["violated"])
        states.append(info[place])
    if watch:
        watch(reward, info)

    counts, shield = measures(tallies[0], info), shield_of(env)
    succeeded = terminated and not info["violated"]
    if place == "labels":
        counts |= info["verdict"]._asdict()
        names = sorted(shield.automaton.propositions)
        waits = {name: _longest_wait([name in labels for labels in states]) for name in names}
        return Episode(counts, seconds, waits, bool(counts.pop("succeeded")), {})
    begun, steps = int(counts["accepting_visits"]) + (not info["accepting"]), int(counts["steps"])
    last_step = steps + overtime(steps, shield.mean_gap) if finish_round else steps
    while (is_open := not (terminated or info["accepting"])) and steps < last_step:
        observation, _, terminated, _, info = env.step(agent.act(observation, info))
        steps += 1
    rounds = {
        "rounds": begun,
        "round_steps": steps,
        "round_violations": int(info["violated"]),
        "unfinished_rounds": int(is_open),
    }
    return Episode(counts, seconds, longest_waits(shield.task, states), bool(succeeded), rounds)


def longest_waits(task: Task, states: list[int]) -> dict[str, int]:
    """Return the longest wait along `states` for each label of the formula.

    A wait is the steps from the start, or from a state with the label, to the next such state or the end.
    """
    labelling = task.system.labelling
    seen = labelling._replace(letter_of=labelling.letter_of[states])
    return {label: _longest_wait(seen.states_with(label)) for label in sorted(task.automaton.propositions)}


def _longest_wait(holds: Any) -> int:
    return int(np.diff([0, *np.flatnonzero(holds), len(holds) - 1]).max())


class Trace(NamedTuple):
    """The energy, reward and picture at each state of an episode, the start included, and its measures.

    `frames` is empty unless the env renders.
    """

    energies: list[float]
    rewards: list[float]
    frames: list[Any]
    measures: dict[str, float]


def trace(agent: Agent, env: gym.Env[Any, Any], seed: int) -> Trace:
    record = Trace([], [], [], {})

    def watch(reward: float, info: Info) -> None:
        record.energies.append(info["energy"])
        record.rewards.append(reward)
        if env.render_mode:
            record.frames.append(env.render())

    return record._replace(measures=play(agent, env, seed, watch).measures)
