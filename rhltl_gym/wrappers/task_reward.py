"""A reward for doing what the formula asks."""

import collections
import math
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.logic.automata.good_for_mdps import good_for_mdps
from rhltl_gym.logic.monitoring.tracker import AutomatonTracker
from rhltl_gym.wrappers.automaton_in_observation import AutomatonInObservation, ShownTrackers
from rhltl_gym.wrappers.inner_wrappers import layers_of
from rhltl_gym.wrappers.mask_in_observation import MaskInObservation
from rhltl_gym.wrappers.watched import Watched


class TaskReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replaces the reward of `monitor_env` or `shield_env`. The env's own goes to `info["env_reward"]`.

    If the automaton has choices, the policy makes them: with n actions, action `k * n + a` carries out `a`
    and makes guess `k`. Guess 0 puts the choice off, and so does a guess that the automaton doesn't offer at
    that step. The policy can guess once in an episode.

    Args:
        visit: paid for each visit, and if the env terminates with the formula true.
        violation: paid once in an episode, at a violation or when a guess turns out wrong.
        shaping: the largest value of the shaping potential. The potential grows as a visit comes nearer,
            measured by the shield's energy or else by the automaton's edges. It is 0 after a termination.
        discount: must equal the learner's discount, or shaping may change which policies are best.
        env_reward: the weight with which the env's own reward is added.

    Attributes:
        num_guesses: the factor by which the number of actions is multiplied.
        guess_tracker: the run that the guesses steer, or None if the formula's automaton has no choices.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        visit: float = 1.0,
        violation: float = -1.0,
        shaping: float = 0.0,
        *,
        discount: float = 0.99,
        env_reward: float = 0.0,
    ) -> None:
        self._watched = Watched(env, "TaskReward")
        if not checks.is_real(violation) or violation > 0:
            raise checks.refusal("violation", "a finite number of at most 0", violation)
        self._visit, self._violation = checks.real_number("visit", visit, 0), float(violation)
        self._shaping = checks.real_number("shaping", shaping, 0)
        self._discount = checks.real_number("discount", discount, 0, 1)
        self._weight = checks.real_number("env_reward", env_reward, 0)
        recorded: Any = {"visit": self._visit, "violation": self._violation, "shaping": self._shaping}
        recorded |= {"discount": self._discount, "env_reward": self._weight}
        gym.utils.RecordConstructorArgs.__init__(self, **recorded)
        gym.Wrapper.__init__(self, env)

        self._tracker = AutomatonTracker(self._watched.automaton)
        self.guess_tracker: AutomatonTracker | None = None
        self._shown: ShownTrackers | None = None
        self.num_guesses = 1
        if self._tracker.moves.has_choices():
            self._take_guesses()
        self._distances = self._tracker.moves.distances()
        self._uses_energy = self._has_failed = False
        self._farthest = 1.0
        self._potential = 0.0

    def _take_guesses(self) -> None:
        """Let the policy make the automaton's choices, and show them in the observation.

        Paying whenever some run of the automaton accepts would be wrong. On `FG a` it would pay for ever,
        while one guess after another fails.
        """
        self.guess_tracker = self._tracker = AutomatonTracker(good_for_mdps(self._watched.automaton))
        # A guess is an edge with the same source and guard as the edge that it copies.
        guards = ((edge.source, *edge[2:]) for edges in self._tracker.moves.edges for edge in edges)
        self.num_guesses = max(collections.Counter(guards).values())
        if self.num_guesses > 1:
            self._add_actions()
        if any(isinstance(layer, AutomatonInObservation) for layer in self._watched.between):
            if not isinstance(self.observation_space, gym.spaces.Dict):
                raise InputError(
                    "The observation must show the policy's guess, and is no longer a Dict. "
                    "Put TaskReward inside: AutomatonInObservation(TaskReward(...))."
                )
            self._shown = ShownTrackers(self.observation_space, {"guess": self._tracker})
            self.observation_space = self._shown.space

    def _add_actions(self) -> None:
        actions, formula = self.env.action_space, self._watched.automaton.formula
        need = (
            f"No deterministic Büchi automaton was found for {formula or 'the task'}, so TaskReward needs "
            "extra actions, by which the policy guesses what will hold from now on."
        )
        if not isinstance(actions, gym.spaces.Discrete) or actions.start != 0:
            raise InputError(
                f"{need} They can only be added to Discrete actions from 0, and the env has {actions}. "
                "Give it such actions, or give the formula a deadline, as in F[0:100] G a for FG a."
            )
        if any(isinstance(layer, MaskInObservation) for layer in layers_of(self.env)):
            raise InputError(f"{need} The mask must have them too: MaskInObservation(TaskReward(...)).")
        self._num_moves = int(actions.n)
        self.action_space = gym.spaces.Discrete(self._num_moves * self.num_guesses)
        # Learners take an env to have masks if it has the method.
        for name, method in (("action_masks", self._action_masks), ("why", self._why)):
            if any(hasattr(layer, name) for layer in (*layers_of(self.env), self.unwrapped)):
                setattr(self, name, method)

    def _action_masks(self) -> np.ndarray:
        return np.tile(self.env.get_wrapper_attr("action_masks")(), self.num_guesses)

    def _why(self, action: Any) -> Any:
        return self.env.get_wrapper_attr("why")(self._split(action)[1])

    def _split(self, action: Any) -> tuple[int, Any]:
        """Split an action into the guess and the env's action."""
        if self.num_guesses == 1:
            return 0, action
        return divmod(checks.action_index(action, self._num_moves * self.num_guesses), self._num_moves)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, the automaton and the shaping potential."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._tracker.reset(self._watched.after_reset())
        self._has_failed = False
        if self._shaping:
            # A shield's energies know nothing of a guess.
            largest = None if self.guess_tracker else self._watched.largest_energy
            self._uses_energy = largest is not None
            if largest is None:
                largest = float(self._distances[np.isfinite(self._distances)].max())
            self._farthest = largest or 1.0
            self._potential = self._potential_at(info)
        return self._passed_on(observation, info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Carry out the action and its guess, and return the task's reward in place of the env's."""
        guess, move = self._split(action)
        observation, own, terminated, truncated, info = self.env.step(move)
        tracker = self._tracker
        chosen = tracker.states = tracker.states[guess : guess + 1] or tracker.states[:1]
        is_alive = bool(tracker.step(self._watched.after_step()))
        is_visit, fails = info["accepting"], info["violated"]
        if self.guess_tracker and not terminated:
            is_visit, fails = is_alive and chosen[0] in tracker.automaton.accepting, not is_alive
        reward = self._visit if is_visit else 0.0
        if fails and not self._has_failed:
            reward += self._violation
        self._has_failed |= fails
        if self._shaping:
            before, self._potential = self._potential, 0.0 if terminated else self._potential_at(info)
            reward += self._discount * self._potential - before
        if self._weight:
            reward += self._weight * float(own)
        observation, info = self._passed_on(observation, info | {"env_reward": own})
        return observation, reward, terminated, truncated, info

    def _potential_at(self, info: dict[str, Any]) -> float:
        """Return the shaping potential.

        The potential is never negative, since the discount would then pay a run for standing still.
        """
        if self._uses_energy:
            distance = info["energy"]
        else:
            distance = min((self._distances.item(state) for state in self._tracker.states), default=math.inf)
        return self._shaping * self._farthest / (self._farthest + distance)

    def _passed_on(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if self.num_guesses > 1 and "action_mask" in info:
            info = info | {"action_mask": np.tile(info["action_mask"], self.num_guesses)}
        return (self._shown.joined(observation) if self._shown else observation), info
