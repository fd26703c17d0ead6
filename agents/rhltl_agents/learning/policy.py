"""A trained policy, in NumPy alone."""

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
    """A ReLU network that scores the actions. It takes the best one, among the allowed if `masked`.

    If it is `sampled`, its scores are logits, and it draws an action as it did in training. With `bound`,
    they are the numbers of a `Box` action, which "tanh" or "clip" brings to between -1 and 1.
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
    """Which input of a network reads each place of the observation. Under `max_visits` an env may split
    automaton states. A network with no input for each part, as an older one, reads the state that was split.
    """
    task, part, width = env.task, env.layout.parts.get("automaton"), env.task.given.automaton.num_states
    if part is None or inputs != env.layout.size - task.automaton.num_states + width:
        return list(range(inputs))
    origins = [part.start + task.given_state(state) for state in range(task.automaton.num_states)]
    return [*range(part.start), *origins, *range(part.start + width, inputs)]


def fitted(policy: Policy, env: RHLTLEnv) -> Policy:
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
    """A wrapped env has no task before its reset, so its automaton is compared when the agent acts."""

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
    """It takes nothing from a shield but the mask, so it can act on a monitor too."""

    _scales = False  # the observation

    def __init__(self, env: gym.Env[Any, Any], policy: Policy, automaton: Automaton, strict: bool) -> None:
        self.wrapper, self.plan, self._automaton, self._strict = find_wrapper(env), (), automaton, strict
        self.policy = policy if self.wrapper else policy._replace(masked=False)
        self.model_free = ModelFreeFeatures(env, automaton, self._scales)
        self.reset(0)
        if strict and not self.wrapper and (monitor := find_monitor(env)):
            # The agent runs its own automaton, which a model may have made another for the same formula.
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
    """Taught or not, it takes no more from a shield than that."""

    _scales = True

    def __init__(
        self, env: gym.Env[Any, Any], policy: Policy, automaton: Automaton, action_bounds: Any, strict: bool
    ) -> None:
        super().__init__(env, policy, automaton, strict)
        self._scale = ActionScale(action_bounds, env.action_space) if action_bounds else None

    def _action(self, chosen: np.ndarray) -> Any:
        return self._scale(chosen) if self._scale else int(chosen)
