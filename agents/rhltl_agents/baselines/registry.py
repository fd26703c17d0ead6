"""The baselines by name."""

import inspect
from typing import Any

import gymnasium as gym

from rhltl_agents.agent import Agent
from rhltl_agents.baselines.controllers import EagerRecedingHorizonAgent, OpenLoopAgent, RecedingHorizonAgent
from rhltl_agents.baselines.lookahead import LookaheadAgent
from rhltl_agents.baselines.simple import GreedyAgent, RandomAgent, ShortestRouteAgent
from rhltl_agents.generalist.agent import GeneralistAgent
from rhltl_gym import InputError
from rhltl_gym.planning import known_keys

BASELINES: dict[str, type[Agent]] = {
    "receding-horizon": RecedingHorizonAgent,
    "receding-horizon-eager": EagerRecedingHorizonAgent,
    "open-loop": OpenLoopAgent,
    "lookahead": LookaheadAgent,
    "generalist": GeneralistAgent,
    "greedy": GreedyAgent,
    "shortest-route": ShortestRouteAgent,
    "random": RandomAgent,
}
_OURS = frozenset(BASELINES)


def register(name: str, agent: type[Agent]) -> None:
    """Let `make` and `compare` take an agent of your own by `name`, in this process."""
    if not (isinstance(agent, type) and issubclass(agent, Agent)):
        raise InputError(f"Register a subclass of Agent, not {agent!r}.")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f'An agent needs a name such as "my-planner", not {name!r}.')
    if name in _OURS:
        raise InputError(f"{name!r} is a baseline that results are measured against. Choose another name.")
    BASELINES[name] = agent


def make(name: str, env: gym.Env[Any, Any], **options: Any) -> Agent:
    """Build the baseline called `name`, for `env`. `options` are passed to the baseline's class."""
    known_keys({str(name): None}, BASELINES, "baseline")
    known_keys(options, list(inspect.signature(BASELINES[name]).parameters), "option")
    return BASELINES[name](env, **options)
