"""Trained policies, and the agents that play them. They need NumPy but not torch."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info, find_wrapper
from rhltl_agents.foreign.continuous import ActionScale
from rhltl_agents.foreign.features import Features
from rhltl_agents.foreign.model_free import ModelFreeFeatures, find_monitor
from rhltl_gym import Automaton, InputError, RHLTLEnv, RHLTLVectorEnv
from rhltl_gym.base import checks


class Policy(NamedTuple):
    """A ReLU network that scores the actions and takes the best, among the allowed ones if `masked`.

    If `sampled`, the scores are logits, and the action is drawn as in training. With `bound`, the scores are
    the components of a `Box` action, which "tanh" or "clip" brings to between -1 and 1.
    """

    layers: list[tuple[np.ndarray, np.ndarray]]  # weights as (outputs, inputs), and biases
    masked: bool
    sampled: bool = False
    bound: str | None = None

    def scores(self, observations: np.ndarray) -> np.ndarray:
        values = observations
        for number, (weights, biases) in enumerate(self.layers):
            values = (np.maximum(values, 0) if number else values) @ weights.T + biases
        return values

    def actions(
        self, observations: np.ndarray, masks: Any, generator: np.random.Generator | None = None
    ) -> np.ndarray:
        scores = self.scores(observations)
        if self.bound:
            return np.tanh(scores) if self.bound == "tanh" else np.clip(scores, -1, 1)
        if self.sampled and generator:
            scores = scores + generator.gumbel(size=scores.shape)
        return (np.where(masks, scores, -np.inf) if self.masked else scores).argmax(axis=-1)


def input_columns(inputs: int, env: RHLTLEnv | RHLTLVectorEnv) -> list[int]:
    """Return, for each entry of the env's observation, the index of the network input that reads it.

    Under `max_visits` an env may split an automaton state into several. A network that lacks inputs for
    those, such as an older one, reads each of them as the state that was split.
    """
    task, part, width = env.task, env.layout.parts.get("automaton"), env.task.given.automaton.num_states
    if part is None or inputs != env.layout.size - task.automaton.num_states + width:
        return list(range(inputs))
    origins = [part.start + task.given_state(state) for state in range(task.automaton.num_states)]
    return [*range(part.start), *origins, *range(part.start + width, inputs)]


def fitted(policy: Policy, env: RHLTLEnv) -> Policy:
    """Return `policy` with its first layer widened, if need be, to read the observations of `env`."""
    (weights, biases), *others = policy.layers
    return policy._replace(layers=[(weights.take(input_columns(weights.shape[1], env), 1), biases), *others])


def sampling_generator(seed: int) -> np.random.Generator:
    # The second number keeps this stream apart from that of an env with the same seed.
    return np.random.default_rng([checks.whole_number("seed", seed, 0), 2])


class LearnedAgent(Agent):
    def __init__(self, env: gym.Env[Any, Any], policy: Policy) -> None:
        super().__init__(env)
        self.policy = policy

    def choose(self, observation: np.ndarray, info: Info) -> int:
        return int(self.policy.actions(observation, info["action_mask"]))


class ForeignLearnedAgent(LearnedAgent):
    """An agent that plays a learned policy in a shielded third-party env.

    Such an env has no task before its first reset, so its automaton is checked when the agent acts.
    """

    needs_reward_field = False

    def __init__(self, env: gym.Env[Any, Any], policy: Policy, automaton: Automaton, strict: bool) -> None:
        super().__init__(env, policy)
        self.features = Features(env, automaton.num_states)
        self._automaton, self._strict = automaton, strict
        self.reset(0)

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            self._generator = sampling_generator(seed)

    def choose(self, observation: np.ndarray, info: Info) -> int:
        self._require_automaton()
        return int(self.policy.actions(self.features(observation), info["action_mask"], self._generator))

    def _require_automaton(self) -> None:
        assert self.wrapper is not None
        found = self.wrapper.shield.automaton
        if found is not self._automaton:
            if found.num_states != self._automaton.num_states or (self._strict and found != self._automaton):
                raise InputError(
                    "The run doesn't fit this env: the automaton differs. Make the env with "
                    "Run.open(folder).make_env()."
                )
            self._automaton = found


class TaughtAgent(ForeignLearnedAgent):
    """An agent whose policy was trained with `teach` (see docs/teaching.md).

    The policy needs nothing from a shield but the mask, so it can also act under `monitor_env`.
    """

    _scales = False  # whether the observation is scaled by its bounds

    def __init__(self, env: gym.Env[Any, Any], policy: Policy, automaton: Automaton, strict: bool) -> None:
        self.wrapper, self.plan, self._automaton, self._strict = find_wrapper(env), (), automaton, strict
        self.policy = policy if self.wrapper else policy._replace(masked=False)
        self.model_free = ModelFreeFeatures(env, automaton, self._scales)
        self.reset(0)
        if strict and not self.wrapper and (monitor := find_monitor(env)):
            # Formulas are compared where possible, since a model may have led to another automaton for the
            # same formula. The agent runs its own automaton anyway.
            own, found = (one.formula or one for one in (automaton, monitor.automaton))
            if own != found:
                raise InputError(
                    f"The run doesn't fit this env: it was trained for {own}, and the monitor has {found}. "
                    "Give monitor_env that formula, or pass strict=False to try the policy there anyway."
                )

    def act(self, observation: np.ndarray, info: Info) -> Any:
        return self.choose(observation, info)

    def choose(self, observation: np.ndarray, info: Info) -> Any:
        if self.wrapper:
            self._require_automaton()
        features, mask = self.model_free(observation, info), np.asarray(info.get("action_mask"))
        return self._action(self.policy.actions(features, mask, self._generator))

    def _action(self, chosen: np.ndarray) -> Any:
        return int(chosen)


class ContinuousAgent(TaughtAgent):
    """An agent for a continuous world. Even without `teach`, it needs nothing from a shield but the mask."""

    _scales = True

    def __init__(
        self, env: gym.Env[Any, Any], policy: Policy, automaton: Automaton, action_bounds: Any, strict: bool
    ) -> None:
        super().__init__(env, policy, automaton, strict)
        self._scale = ActionScale(action_bounds, env.action_space) if action_bounds else None

    def _action(self, chosen: np.ndarray) -> Any:
        return self._scale(chosen) if self._scale else int(chosen)
