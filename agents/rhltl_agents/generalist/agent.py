"""Agents whose network reads the portable observation."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info
from rhltl_agents.arenas import AnyTask, arena_of
from rhltl_agents.generalist.weights import Layers, for_moves, shipped
from rhltl_gym import InputError
from rhltl_gym.planning import Direct, PortableView, hot, unsigned

_TERM = np.dtype([("value", "f4"), ("row", "u4")])
_AT_ONCE = 4
_BLIND = "has no view of movers"


class Network(NamedTuple):
    numbers: np.ndarray  # for each layer: its biases, and then its weights as (inputs, outputs)
    sizes: np.ndarray  # of each layer
    allowed_at: np.ndarray  # [action]: where the observation says whether it is allowed
    outputs: np.ndarray  # scratch space, as `terms` is
    terms: np.ndarray

    @classmethod
    def of(cls, layers: Layers, allowed_at: np.ndarray) -> "Network":
        sizes = np.array([len(biases) for _, biases in layers])
        numbers = np.concatenate([part.ravel() for weights, biases in layers for part in (biases, weights.T)])
        outputs = np.zeros(max(layers[0][0].shape[1], *sizes), np.float32)
        return cls(
            numbers.astype(np.float32), sizes, allowed_at, outputs, np.zeros(len(outputs) + _AT_ONCE, _TERM)
        )


@hot
def _apply(network: Network, inputs: np.ndarray, floor: float, at: int, size: int) -> int:
    """Compute a layer into `network.outputs`, and return the offset of the next layer in `numbers`.

    The layer begins at offset `at`, and has `size` units. Inputs below `floor` are raised to it, which is the
    ReLU if `floor` is 0. Most inputs are then 0, so only the others are listed and multiplied.
    """
    numbers, outputs, terms, count = network.numbers, network.outputs, network.terms, 0
    for source in range(len(inputs)):
        term = terms[unsigned(count)]
        term.value, term.row = max(inputs[source], np.float32(floor)), at + (1 + source) * size
        count += term.value != 0
    for padding in range(count, count + _AT_ONCE):
        terms[padding].value, terms[padding].row = 0, at
    for unit in range(unsigned(size)):
        outputs[unit] = numbers[unsigned(at) + unit]
    for first in range(0, count, _AT_ONCE):
        a, b, c, d = terms[first], terms[first + 1], terms[first + 2], terms[first + 3]
        values, rows = (a.value, b.value, c.value, d.value), (a.row, b.row, c.row, d.row)
        for unit in range(unsigned(size)):
            one = values[0] * numbers[rows[0] + unit] + values[1] * numbers[rows[1] + unit]
            outputs[unit] += one + (values[2] * numbers[rows[2] + unit] + values[3] * numbers[rows[3] + unit])
    return at + (1 + len(inputs)) * size


@hot
def best_action(network: Network, observation: np.ndarray) -> int:
    """Return the allowed action with the highest score."""
    sizes, scores, best = network.sizes, network.outputs, -1
    at = _apply(network, observation, -np.inf, 0, sizes[0])
    for layer in range(1, len(sizes)):
        at = _apply(network, network.outputs[: sizes[layer - 1]], 0.0, at, sizes[layer])
    for action in range(len(network.allowed_at)):
        if observation[network.allowed_at[action]] and (best < 0 or scores[action] > scores[best]):
            best = action
    return max(best, 0)


def obstacle_to(task: AnyTask) -> str | None:
    """Return the reason why the generalist can't play `task` with its own settings, or None if it can."""
    if not (arena := arena_of(task)).shows_reward_field:
        return "needs the rewards that an RHLTL env shows, and this env shows none"
    if arena.sample.settings.movers is not None:
        return _BLIND
    return PortableView.obstacle(arena.sample.system, arena.sample.settings.visible_radius)


class PortableAgent(Agent):
    """An agent whose network reads the portable observation, whichever observation the env gives.

    `layers` may score either the env's own actions or all nine moves.
    """

    reads_portable = True

    def __init__(self, env: gym.Env[Any, Any], layers: Layers, name: str = "This policy") -> None:
        super().__init__(env)
        reason = PortableView.obstacle(self.task.system, self.settings.visible_radius)
        if reason := _BLIND if self.settings.movers else reason:
            raise InputError(f"{name} {reason}. Use lookahead, or train a learner on this task.")
        self._view = PortableView(env)
        layout = self._view.layout
        if len(layers[-1][1]) != len(layout.slots):
            layers = for_moves(layers, layout.slots)
        self._network = Network.of(layers, layout.parts["mask"].start + layout.slots)
        self._kernel = Direct(best_action, self._network, np.zeros(layout.size, np.float32))

    def choose(self, observation: np.ndarray, info: Info) -> int:
        return self._kernel.call(self._network, self._view.read(observation, info))


class GeneralistAgent(PortableAgent):
    """The shipped policy, which was trained on a family of maps and tasks. It needs no torch."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, shipped().policy, "generalist")
