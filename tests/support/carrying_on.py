"""What an object does next. The releases ran this too, for the pickles in tests/stored."""

import gymnasium as gym
import numpy as np

from rhltl_gym import Shield, Task


def carry_on(thing, steps=40):
    generator, seen = np.random.default_rng(0), []
    if isinstance(thing, Task):
        return carry_on(Shield(Task(thing.system, thing.automaton))) + carry_on(Shield(thing, max_gap=60))
    if isinstance(thing, Shield):
        return [(thing.step(generator.integers(4)), thing.energy, thing.gap_bound) for _ in range(steps)]
    if isinstance(thing, gym.Env | gym.vector.VectorEnv):
        for _ in range(steps):
            *results, info = thing.step(generator.integers(4, size=getattr(thing, "num_envs", None)))
            seen.append([np.array(part).tolist() for part in (*results, info["action_mask"])])
            if results[2] is True or results[3] is True:
                thing.reset(seed=1)
        return seen
    agent, env, last = thing
    for _ in range(steps):
        seen.append(agent.act(*last))
        last[:] = env.step(seen[-1])[::4]
    return seen


def carry_on_2(thing, steps=60):
    """As version 0.2 ran it: with any actions and random moves, and through resets."""
    generator, seen = np.random.default_rng(0), []
    if isinstance(thing, Task):
        return carry_on_2(Shield(Task(thing.system, thing.automaton))) + carry_on_2(Shield(thing))
    if isinstance(thing, Shield):
        return [_shield_step(thing, generator) for _ in range(steps)]
    if isinstance(thing, tuple):
        return carry_on(thing)
    size = getattr(thing, "num_envs", None)
    actions = (thing.single_action_space if size else thing.action_space).n
    for step in range(steps):
        *results, info = thing.step(generator.integers(actions, size=size))
        if results[2] is True:  # that version's `ShieldWrapper` could misjudge an episode's last step
            del info["accepting"], info["energy"]
        seen.append(_plain([*results, _kept(info)]))
        if not size and (results[2] or results[3] or step == steps // 2):
            observation, info = thing.reset(seed=step)
            seen.append(_plain([observation, _kept(info)]))
    return seen


def _shield_step(shield, generator):
    system = shield.task.system
    action, before = shield.resolve(generator.integers(system.num_actions)), shield.info()
    if system.is_deterministic:
        shield.step(action)
    else:
        places = list(system.chances(system.states[shield.state], action))
        shield.step(action, arrived=places[generator.integers(len(places))])
    if shield.violated:
        shield.reset()
    return _plain([action, _kept(before), shield.gap_bound, shield.mean_gap, shield.risk, shield.round_risk])


def _kept(info):
    keys = ("action_mask", "state", "energy", "executed_action", "accepting", "risk_left", "steps_left")
    return {key: info[key] for key in keys if key in info}


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    return [_plain(part) for part in value] if isinstance(value, list) else np.array(value).tolist()
