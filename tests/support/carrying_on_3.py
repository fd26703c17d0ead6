"""What an object does next, as version 0.3 ran it, and the envs that its pickles in tests/stored name."""

import gymnasium as gym
import numpy as np

from carrying_on import carry_on, carry_on_2
from rhltl_gym import AutomatonTracker, ContinuousShield, Dynamics, Shield, Task

_KEYS = ("action_mask", "energy", "executed_action", "accepting", "violated", "steps_left", "risk_left")
_KEYS += ("intervened", "mismatch", "setback", "waiting")


class Corridor(gym.Env):
    """Cells 0 to 7. A gust may push the agent back, and a walker may pace the far end."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(8)

    def __init__(self, walkers=()):
        self.first_walkers, self.gust_at = list(walkers), None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.walkers = 0, list(self.first_walkers)
        return self.cell, {}

    def step(self, action):
        self.cell = min(max(self.cell + int(action) - 1, 0), 7)
        self.cell = 0 if self.cell == self.gust_at and action == 1 else self.cell
        self.walkers = [cell if 13 - cell == self.cell else 13 - cell for cell in self.walkers]
        return self.cell, 0.0, False, False, {}


def cell_of(env):
    return env.cell


def labels_of(env):
    return {0: "home", 4: "dock"}.get(env.cell)


def walkers_of(env):
    return env.walkers


def pole_labels(env):
    return "fallen" if abs(env.state[2]) > 0.2 else "left" if env.state[0] < 0 else None


def carry_on_3(thing, steps=50):
    generator = np.random.default_rng(0)
    if isinstance(thing, Dynamics):
        states = generator.uniform(thing.low, thing.high, (5, len(thing.low)))
        truths = [thing.holds(label, states) for label in sorted(thing.labels)]
        return _plain([thing.successors(states), *truths, thing.cells])
    if isinstance(thing, AutomatonTracker):
        return _plain([[thing.step(labels), thing.flags()] for labels in (["a"], [], ["b"], ["a", "b"])])
    if isinstance(thing, Task):
        return carry_on_3(Shield(thing))
    if isinstance(thing, Shield):
        return [_finite_step(thing, generator) for _ in range(steps)]
    if isinstance(thing, ContinuousShield):
        return [_continuous_step(thing, generator) for _ in range(steps)]
    if isinstance(thing, tuple):
        return carry_on(thing)
    if isinstance(thing, gym.vector.VectorEnv):
        return carry_on_2(thing)
    seen, space = [], thing.action_space
    for step in range(steps):
        is_box = isinstance(space, gym.spaces.Box)
        wanted = generator.uniform(space.low, space.high) if is_box else generator.integers(space.n)
        *results, info = thing.step(wanted.astype(space.dtype))
        seen.append(_plain([*results, _kept(info)]))
        if results[2] or results[3] or step == steps // 2:
            observation, info = thing.reset(seed=step)
            seen.append(_plain([observation, _kept(info)]))
    return seen


def _finite_step(shield, generator):
    system = shield.task.system
    if shield.tables.options.blockable:
        shield.observe(blocked=[system.states[-2]] if shield.state < 2 and generator.random() < 0.5 else [])
    action = shield.resolve(generator.integers(system.num_actions))
    places = [system.states[target] for target in system.targets(shield.state, action)]
    places = system.states[:3] if shield.recovers and generator.random() < 0.2 else places
    shield.step(action, arrived=places[generator.integers(len(places))])
    seen = _plain([action, _kept(shield.info()), shield.action_masks(), shield.gap_bound])
    if shield.violated:
        shield.reset()
    return seen


def _continuous_step(shield, generator):
    dynamics, is_box = (
        shield.dynamics,
        not isinstance(shield.fallback_action() if shield.mode != "off" else 0, int),
    )
    action = shield.resolve(
        generator.uniform(-1, 1, 1) if is_box else generator.integers(len(dynamics.actions))
    )
    ends = dynamics.successors([shield.state], [action if is_box else dynamics.actions[action]])[0, 0]
    arrived = ends.mean(axis=1) + generator.uniform(-1, 1) * dynamics.noise
    if shield.recovers and generator.random() < 0.2:
        arrived[0] = generator.uniform(3, 7)
    shield.step(action, np.clip(arrived, dynamics.low, dynamics.high))
    seen = _plain([action, _kept(shield.info()), shield.action_masks(), shield.gap_bound])
    if shield.violated:
        shield.reset((dynamics.low + dynamics.high) / 2)
    return seen


def _kept(info):
    return {key: info[key] for key in _KEYS if key in info}


def _plain(value):
    """Numbers are rounded, since their last digits differ between machines."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    array = np.array(value)
    return (array.astype(float).round(4) if array.dtype.kind == "f" else array).tolist()
