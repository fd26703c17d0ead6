"""An env that shares models between starts, against one that makes a model for each episode."""

import gymnasium as gym
import minigrid  # noqa: F401 (registers the ids)
import numpy as np
import pytest

from rhltl_gym import Adapter, InfeasibleTaskError, Model, TransitionSystem, register_adapter, shield_env
from rhltl_gym.adapters import registry
from rhltl_gym.wrappers import sharing

pytestmark = pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")

TAXI = next(name for name in gym.registry if name.startswith("Taxi"))


def played(env, seed, steps=25):
    """All that a user can see of one episode, with states by name."""
    try:
        _, info = env.reset(seed=seed)
    except InfeasibleTaskError as error:
        return [type(error), str(error)], None
    task, generator = env.shield.task, np.random.default_rng(seed)
    states = task.system.states
    seen = [env.shield.max_gap, env.gap_bound, env.mean_gap, set(states), type(task)]
    seen += [states[task.system.initial], states[task.given.system.initial]]
    for _ in range(steps):
        action = env.shield.fallback_action() if seed % 2 else generator.integers(env.action_space.n)
        seen.append(info["action_mask"].tolist())
        *_, terminated, truncated, info = env.step(action)
        facts = info | {"state": states[info["state"]], "action_mask": None}
        seen.append({key: round(value, 6) if type(value) is float else value for key, value in facts.items()})
        if terminated or truncated:
            break
    return [*seen, terminated], task.system.successors


def models_shared_alike(make, seeds, monkeypatch):
    """How many episodes ran on an earlier one's model."""
    env = make()
    shared = [played(env, seed) for seed in range(seeds)]
    with monkeypatch.context() as patch:
        patch.setattr(sharing.RecentModels, "add", lambda *_: None)
        env = make()
        for seed, (seen, _) in enumerate(shared):
            assert played(env, seed)[0] == seen, seed
    models = [id(successors) for _, successors in shared if successors is not None]
    return len(models) - len(set(models))


@pytest.mark.parametrize(
    ("name", "formula", "keywords"),
    [
        ("DoorKey-5x5", "F goal", {}),
        ("DoorKey-5x5", "F(has_key & F(!carrying & F goal))", {"max_visits": 1}),
        ("DoorKey-5x5", "F[0:11] goal", {}),
        ("DoorKey-5x5", "F has_key & G(has_key -> X has_key)", {}),
        ("DoorKey-5x5", "F(has_key & X X door_open)", {"max_visits": 1}),
        ("DoorKey-5x5", "GF door_open & GF !door_open", {"shield": "budget"}),
        ("Empty-Random-5x5", "F goal", {"shield": "off"}),
    ],
)
def test_minigrid(name, formula, keywords, monkeypatch):
    def make():
        return shield_env(gym.make(f"MiniGrid-{name}-v0", max_steps=12), formula, **keywords)

    assert models_shared_alike(make, 14, monkeypatch) >= 4


def test_a_reduced_model_serves_only_its_own_start(monkeypatch):
    def make():
        return shield_env(gym.make("MiniGrid-DoorKey-6x6-v0"), "F goal", max_states=500)

    models_shared_alike(make, 16, monkeypatch)


@pytest.mark.parametrize("is_rainy", [False, True])
def test_taxi_has_a_model_for_each_destination(is_rainy, monkeypatch):
    def make():
        return shield_env(gym.make(TAXI, is_rainy=is_rainy), "F delivered")

    assert models_shared_alike(make, 10, monkeypatch) == 10 - 4


class Maze(gym.Env):
    """A random graph with one-way moves, whose last state ends the episode. Each episode starts anywhere."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(7)

    def __init__(self, seed):
        generator = np.random.default_rng(seed)
        self.moves = [*generator.integers(7, size=(6, 2)).tolist(), [6, 6]]
        self.names = {state: [name for name in "ab" if generator.random() < 0.4] for state in range(7)}

    def reset(self, *, seed=None, options=None):
        self.state = (seed or 0) % 6
        return self.state, {}

    def step(self, action):
        self.state = self.moves[self.state][action]
        return self.state, 0.0, self.state == 6, False, {}


class MazeAdapter(Adapter):
    labels = ("a", "b")

    def layout(self, env):
        return "always the same"

    def model(self, env, needs):
        moves = {state: [(target, 1) for target in row] for state, row in enumerate(env.moves)}
        return Model(TransitionSystem.from_moves(moves, env.state, env.names), ends={6})

    def state_of(self, env):
        return env.state


@pytest.mark.parametrize(
    "formula", ["F a", "!b U a", "a | GF b", "F(a & X b)", "X a | F[0:3] b", "a -> X X b"]
)
def test_each_start_has_its_own_deadline_and_its_own_debts(formula, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register_adapter(Maze, MazeAdapter)

    def shared(seed):
        keywords = {"max_visits": [None, 1, 2][seed % 3]}
        limited = gym.wrappers.TimeLimit(Maze(seed), 2 + seed % 4)
        return models_shared_alike(lambda: shield_env(limited, formula, **keywords), 8, monkeypatch)

    assert sum(map(shared, range(9))) >= 9
