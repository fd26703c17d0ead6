"""A continuous shield from outside the package runs in the wrapper, in `compare` and in `rhltl check`."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rhltl_agents
import rhltl_gym
import toy_continuous_shield as toy
from rhltl_gym import Dynamics, check_shield, register_adapter, shield_env
from rhltl_gym.adapters import registry

PATROL = "GF dock & GF home & G !pit"
LABELS = {"dock": lambda x: x[0] > 7, "home": lambda x: (x[0] > 1) & (x[0] < 3), "pit": lambda x: x[0] < 1}


class Trolley(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 10, (1,), np.float64), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(3, 7, 1)
        return self.state, {}

    def step(self, action):
        self.state = np.clip(self.state + action - 1, 0, 10)
        return self.state, -float(self.state[0]), False, False, {}


@pytest.fixture(autouse=True)
def trolley(toy_continuous_shield):
    rail = Dynamics(lambda x, u: np.clip(x + u, 0, 10), [0], [10], 40, [-1, 0, 1], labels=LABELS)
    gym.register("Trolley-v0", Trolley, max_episode_steps=60, disable_env_checker=True)
    register_adapter(Trolley, dynamics=rail)
    yield
    del gym.registry["Trolley-v0"], registry._worlds[Trolley]


def test_the_toy_is_short_and_imports_only_public_names():
    source = Path(toy.__file__).read_text()
    assert len(source.splitlines()) < 100
    assert "from rhltl_gym" not in source and not re.search(r"\._[a-z]", source)
    assert set(re.findall(r"rhltl_gym\.(\w+)", source)) <= set(rhltl_gym.__all__)


@pytest.mark.parametrize("formula", [PATROL, "FG dock"])
def test_the_toy_passes_the_check(formula):
    env = shield_env(gym.make("Trolley-v0"), formula, shield="lattice", max_gap=16)
    assert isinstance(env.shield, toy.LatticeShield) and env.shield.gap_bound == 16
    check_shield(env.shield, steps=100, starts=[[2.5], [6.25]])


def test_the_toy_makes_a_policy_that_drives_at_the_pit_patrol():
    env = shield_env(gym.make("Trolley-v0"), PATROL, shield="lattice", max_gap=16)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(60)]
    places = np.array([step[0][0] for step in steps])
    visits = np.flatnonzero([step[4]["accepting"] for step in steps]) + 1
    assert places.min() >= 1 and np.diff([0, *visits, 60]).max() <= 16
    assert np.count_nonzero(np.diff((places > 7).astype(int)) == 1) >= 3


def test_the_toy_runs_through_compare():
    results = rhltl_agents.compare(
        task="Trolley-v0", formula=PATROL, shield="lattice", max_gap=16, episodes=3
    )
    assert [each.agent for each in results.evaluations] == ["shortest-route", "random"]
    for each in results.evaluations:
        assert (each.shield, each.gap_bound, each.episodes["violations"]) == ("lattice", 16, [0, 0, 0])
        assert max(each.episodes["longest_gap"]) <= 16


def test_the_toy_runs_through_the_check_command(rhltl):
    printed = rhltl(
        "check", "--env", "Trolley-v0", "--formula", PATROL, "--shield", "lattice", "--max-gap", 16
    )
    assert printed.code == 0 and "gap_bound" in printed.out and "16 steps" in printed.out
