"""Action wrappers inside the shield, which renumber the env's actions or leave some out."""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_gym.discovery.model import Model, refusal
from rhltl_gym.worlds.finite.outcomes import chances_or_set
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.wrappers.inner_wrappers import action_wrappers

_TRIALS = 50  # So many calls are compared, to catch a wrapper that picks its actions at random.


def bare_actions(env: gym.Env[Any, Any], num_actions: int) -> list[Any]:
    """Return, for each action of `env`, the action that the wrappers pass to the unwrapped env."""
    actions: list[Any] = list(range(num_actions))
    for wrapper in action_wrappers(env):
        name, copied = type(wrapper).__name__, copy.copy(wrapper)
        is_discrete = isinstance(wrapper.env.action_space, gym.spaces.Discrete)
        read: Callable[[Any], Any] = operator.index if is_discrete else np.array
        try:
            trials = [[read(copied.action(action)) for action in actions] for _ in range(_TRIALS)]
        except Exception as error:
            if wrapper.action_space == wrapper.env.action_space:
                continue  # The wrapper may need a running episode, and is trusted to change nothing.
            wanted = "a whole number" if is_discrete else "numbers"
            reason = f"{name}.action must give {wanted} for each action, also before a reset"
            raise refusal(env, f"{reason} ({type(error).__name__}: {error}).") from None
        actions = trials[0]
        if not all(np.array_equal(trial, actions) for trial in trials):
            fix = f"Put it around the shielded env instead: {name}(shield_env(...))."
            if wrapper.action_space != wrapper.env.action_space:  # The mask would be of other actions there.
                fix = "Split it into a wrapper that lists the actions, and one around the shield that draws."
            raise refusal(env, f"the wrapper {name} doesn't change an action the same way each time. {fix}")
        if strays := [action for action in actions if is_discrete and action not in wrapper.env.action_space]:
            raise refusal(
                env, f"{name} gives the action {strays[0]}, which is not in {wrapper.env.action_space}."
            )
    return actions


def renumbered(model: Model, actions: Sequence[int]) -> Model:
    """The model whose action i is `actions[i]` of `model`."""
    changed = _with_actions(model, actions)
    changed.system.spots = model.system.spots
    return changed


def _with_actions(model: Model, actions: Sequence[int]) -> Model:
    system = model.system
    if list(actions) == list(range(len(actions))) and system.num_actions <= len(actions):
        return model
    # This path is quick enough to run at each reset.
    if system.is_deterministic and max(actions) < system.num_actions:
        successors, weights = system.successors.take(actions, axis=1), system.weights.take(actions, axis=1)
        chosen = TransitionSystem(successors, weights, system.labelling, system.initial, system.states)
        return model._replace(system=chosen)
    states, letters = system.states, system.labelling.letters

    def move(index: int, action: int) -> Any:
        if action >= system.num_actions or system.successors[index, action] < 0:
            return None
        return chances_or_set(system.leads_to(states[index], action)), float(system.weights[index, action])

    moves = {state: [move(index, action) for action in actions] for index, state in enumerate(states)}
    labels = {
        state: letters[letter] for state, letter in zip(states, system.labelling.letter_of, strict=True)
    }
    return model._replace(
        system=TransitionSystem.from_moves(moves, states[system.initial], labels, system.labels)
    )
