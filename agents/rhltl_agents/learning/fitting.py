"""Checks that a saved policy fits an env, and builds the agent that plays it there."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, find_wrapper, unwrap
from rhltl_agents.arenas import AnyTask, Pairs, arena_of
from rhltl_agents.foreign.model_free import find_monitor
from rhltl_agents.generalist.agent import PortableAgent
from rhltl_agents.learning.checkpoints import Checkpoint
from rhltl_agents.learning.policy import (
    ContinuousAgent,
    ForeignLearnedAgent,
    LearnedAgent,
    TaughtAgent,
    fitted,
)
from rhltl_agents.learning.settings import TrainSettings
from rhltl_agents.shield_setup import Conditions
from rhltl_gym import InputError, RHLTLEnv
from rhltl_gym.base.options import OPTIONS


def agent_for(
    task: AnyTask,
    task_name: str,
    settings: TrainSettings,
    name: str,
    checkpoint: Checkpoint,
    env: gym.Env[Any, Any],
    strict: bool,
) -> Agent:
    """Return an agent that plays the checkpoint's policy in `env`, or raise `InputError` if it doesn't fit.

    `task`, `task_name` and `settings` are the run's own, and `name` is what messages call the run. Without
    `strict`, only the sizes of the observation and the action space are compared.
    """
    arena, policy = arena_of(task), checkpoint.policy

    def misfit(mismatches: list[str], other_fix: str = "") -> InputError:
        return InputError(
            f"{name} doesn't fit this env: {'; '.join(mismatches)}. "
            f"Make the env with Run.open(folder).make_env(){other_fix}."
        )

    if settings.family:
        return PortableAgent(env, policy.layers, name)
    if not arena.shows_shield and find_wrapper(env) is None:
        if find_monitor(env) is None:
            raise misfit([f"it was trained on {task_name} under shield_env"])
        if not (settings.teach or arena.shows_scaled_state):
            raise misfit(
                ["with teach=0, it reads the automaton's state from a shield"], ", or train with teach"
            )
    parts, pairs = arena.mismatches(env)
    sizes: Pairs = {}
    agent: Agent | None = None
    if arena.shows_shield:
        inner = unwrap(env)
        pairs = _shield_pairs(settings.as_asked(), checkpoint.progress.limits, inner) | pairs
        if not settings.init:  # the portable observation has one size
            agent = LearnedAgent(env, policy := fitted(policy, inner))
            sizes["observation size"] = policy.layers[0][0].shape[1], inner.layout.size
    elif arena.shows_scaled_state:
        agent = scaling = ContinuousAgent(env, policy, task.automaton, arena.action_bounds, strict)
        sizes["observation size"] = policy.layers[0][0].shape[1], scaling.model_free.size
    elif settings.teach:
        agent = taught = TaughtAgent(env, policy, task.automaton, strict)
        sizes["observation size"] = policy.layers[0][0].shape[1], taught.model_free.size
    else:
        agent = foreign = ForeignLearnedAgent(env, policy, task.automaton, strict)
        sizes["observation size"] = policy.layers[0][0].shape[1], foreign.features.size
    if arena.action_bounds:
        sizes["size of an action"] = arena.num_actions, np.size(getattr(env.action_space, "low", ()))
    else:
        sizes["number of actions"] = arena.num_actions, int(getattr(env.action_space, "n", 0))
    mismatches = [*(f"the {part} differs" for part in parts), *_differing(pairs)] if strict else []
    if wrong_sizes := _differing(sizes):
        raise misfit(mismatches + wrong_sizes)
    if mismatches:
        raise misfit(mismatches, ", or pass strict=False to try the policy there anyway")
    return agent or PortableAgent(env, policy.layers, name)


def _shield_pairs(asked: Conditions, limits: dict[str, float], env: RHLTLEnv) -> Pairs:
    """Return the shield's options and limits to compare, each as (the run's value, the env's value)."""
    own, others, found = asked.options, env.tables.options, env.tables.limits
    if (own, asked.max_visits) == (others, env.max_visits):
        # The same options fit, even if the release that trained the run computed other default limits.
        return {}
    pairs = {
        name: (getattr(own, name), getattr(others, name)) for name in OPTIONS if not OPTIONS[name].promise
    }
    for name in limits | found:
        limit, other = limits.get(name), found.get(name)
        # A limit that was solved for may differ in its last digits from machine to machine.
        if limit is None or other is None or not math.isclose(limit, other, rel_tol=1e-5):
            pairs[name] = (limit, other)
    return pairs


def _differing(pairs: Pairs) -> list[str]:
    return [
        f"{name} is {own!r} in the run and {other!r} in the env"
        for name, (own, other) in pairs.items()
        if own != other
    ]
