"""Real steps of a copy are the judge of a finite model."""

import pickle
import random
import sys
import types
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from drawing_envs import written_env
from rhltl_gym import InputError, TaskWarning, shield_env
from rhltl_gym.adapters.exploring import ExploringAdapter
from rhltl_gym.discovery import real_steps
from rhltl_gym.discovery.chance.draws import Draws
from rhltl_gym.discovery.chance.symbols import Symbol
from rhltl_gym.discovery.model import Needs
from uses_of_draws import modelled_chances


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """The counts must not depend on how busy the machine is."""
    monkeypatch.setattr(real_steps, "_MOST_SECONDS", np.inf)


class Ring(gym.Env):
    """Action 1 goes round a ring, and action 0 stays. `slips` says whether a move fails."""

    action_space = observation_space = gym.spaces.Discrete(2)

    def __init__(self, slips, size=4):
        self.slips, self.size, self.cell, self.steps = slips, size, 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.steps = 0
        return 0, {}

    def step(self, action):
        if action == 1 and not self.slips(self):
            self.cell = (self.cell + 1) % self.size
        return 0, 0.0, False, False, {}


def modelled(env):
    shielded = shield_env(env, "G here", shield="off", state_of=lambda e: e.cell, labels_of=lambda e: "here")
    shielded.reset(seed=0)
    return shielded


@pytest.fixture
def hidden(monkeypatch):
    """Gives random numbers from a generator that no search of the env's code can find."""
    monkeypatch.setitem(sys.modules, "hidden_wind", types.SimpleNamespace(draw=random.Random(0).random))
    return lambda: __import__("hidden_wind").draw()


def test_a_rare_slip_from_a_hidden_generator_is_refused_and_the_advice_works(hidden):
    for cell in range(4):
        with pytest.raises(InputError, match=f"action 1 from {cell} led to {cell} .*env.np_random"):
            modelled(Ring(lambda env, cell=cell: env.cell == cell and hidden() < 0.02))
    mended = modelled(Ring(lambda env: env.cell == 3 and env.np_random.random() < 0.02))
    assert mended.shield.task.system.chances(3, 1) == pytest.approx({3: 0.02, 0: 0.98})


def test_a_generator_that_is_part_of_the_env_moves_on_as_the_copy_walks():
    def slips(env):
        env.steps = (env.steps * 1103515245 + 12345) % 2**31
        return env.steps > 0.98 * 2**31

    with pytest.warns(TaskWarning, match="state-left-out"), pytest.raises(InputError, match="action 1 from"):
        modelled(Ring(slips))


def misread_range(monkeypatch, high):
    """Makes the stand-in for random() draw from 0 to `high`."""
    monkeypatch.setattr(Draws, "random", lambda self: self.uniform(0, high))


def test_a_chance_that_is_off_is_refused_with_the_same_counts_each_time(monkeypatch):
    misread_range(monkeypatch, 2)
    messages = set()
    for seed in range(2):
        random.seed(seed)
        with pytest.raises(InputError, match=r"action 1 from 2 led to 2 .* 4\d\d of 500 .* 0.45") as refused:
            modelled(Ring(lambda env: env.cell == 2 and random.random() < 0.9))
        messages.add(str(refused.value))
    assert len(messages) == 1


def test_a_chance_that_is_a_little_off_in_every_state_is_found_by_pooling(monkeypatch):
    misread_range(monkeypatch, 1.15)
    with pytest.raises(InputError, match="with 19 moves like it"):
        modelled(Ring(lambda env: env.np_random.random() < 0.5, size=20))


@pytest.mark.parametrize("tries", [1, 7, 500])
@pytest.mark.parametrize("chance", [1e-6, 0.02, 0.5, 0.9])
def test_the_surprise_of_a_count_never_overstates_how_rare_it_is(tries, chance):
    counts = np.arange(tries + 1)
    tails = np.minimum(stats.binom.cdf(counts, tries, chance), stats.binom.sf(counts - 1, tries, chance))
    bounds = np.exp([-real_steps._surprise(count, tries, chance) for count in counts])
    assert (tails <= bounds * (1 + 1e-6) + 1e-300).all()


def test_correct_models_pass_and_every_generator_is_left_as_it_was():
    for seed in range(3):
        env = written_env(seed)[0]()
        env.reset(seed=0)
        generators = (env.np_random, vars(env.weather), random.random.__self__, np.random.random.__self__)
        before = pickle.dumps(generators)
        adapter = ExploringAdapter(env, lambda env: env.cell, lambda env: "here", ())
        assert not adapter.model(env, Needs(2, 100, True)).system.is_deterministic
        assert pickle.dumps(generators) == before and env.cell == 0


def test_real_steps_alone_catch_a_truth_of_the_wrong_type(monkeypatch):
    holds = Symbol._holds
    monkeypatch.setattr(Symbol, "_holds", lambda *arguments: bool(holds(*arguments)))
    monkeypatch.setattr("rhltl_gym.discovery.chance.branches._REPLAYS", 0)
    env = Ring(lambda env: ~(env.np_random.random() < np.float64(0.7)))
    assert modelled_chances(env, action=1) == {0: 1.0}
    with pytest.raises(InputError, match="action 1 from 0 led to 1"):
        modelled(env)


def test_real_steps_alone_catch_a_generator_in_slots(monkeypatch):
    class Weather:
        __slots__ = ("generator",)

    def slips(env):
        return Ring.weather.generator.random() < 0.02

    monkeypatch.setattr(Ring, "weather", Weather(), raising=False)
    Ring.weather.generator = np.random.default_rng(0)
    monkeypatch.setattr("rhltl_gym.discovery.chance.outside._slots", lambda _: [])
    monkeypatch.setattr(
        "rhltl_gym.discovery.chance.outside.gc", types.SimpleNamespace(get_referents=lambda _: [])
    )
    assert modelled_chances(Ring(slips), action=1) == {1: 1.0}
    with pytest.raises(InputError, match=r"action 1 from (\d) led to \1"):
        modelled(Ring(slips))


def test_a_table_is_held_to_a_draw_whose_chances_exploring_cannot_work_out():
    def stating(chance):
        env = Ring(lambda env: env.np_random.normal() > 0, size=2)
        env.P = {
            c: {0: [(1, c, 0, False)], 1: [(chance, c, 0, False), (1 - chance, 1 - c, 0, False)]}
            for c in (0, 1)
        }
        return env

    with pytest.raises(InputError, match="action 1 from 0 led to 0 in .* the chance 0.1. Mend its table"):
        modelled(stating(0.1))
    assert modelled(stating(0.5)).shield.task.system.chances(0, 1) == {0: 0.5, 1: 0.5}


def test_what_the_env_does_after_its_time_limit_does_not_matter():
    def is_tired(env):
        env.steps += 1
        return env.steps > 30

    with pytest.warns(TaskWarning, match="state-left-out"):
        assert modelled(gym.wrappers.TimeLimit(Ring(is_tired), 30)).shield.task.system.is_deterministic
        with pytest.raises(InputError, match="put that in state_of"):
            modelled(Ring(is_tired))


def test_a_large_table_that_step_changes_is_not_shared_between_walks():
    class Marking(Ring):
        def step(self, action):
            self.cell = self.marks.index(True)
            self.marks[self.cell] = False
            result = super().step(action)
            self.marks[self.cell] = True
            return result

    env = Marking(lambda _: False)
    env.marks = [True] + [False] * 999
    assert modelled(env).shield.task.system.chances(3, 1) == {0: 1.0}


def test_an_env_that_is_modelled_at_every_reset_is_soon_tried_only_once_a_move(monkeypatch):
    class Changing(Ring):
        def reset(self, *, seed=None, options=None):
            self.layout = seed
            return super().reset(seed=seed)

    asked = []
    monkeypatch.setattr(real_steps._Walks, "try_each_move", lambda _, tries: asked.append(tries))
    env = modelled(Changing(lambda env: env.np_random.random() < 0.5))
    for seed in range(1, 10):
        env.reset(seed=seed)
    assert asked[:2] == [500, 250] and asked[-2:] == [1, 1]


def test_a_slow_env_is_tried_once_a_move_when_the_time_is_up(monkeypatch):
    monkeypatch.setattr(real_steps, "_MOST_SECONDS", 0)
    with mock.patch.object(
        real_steps._Walks, "_step", autospec=True, side_effect=real_steps._Walks._step
    ) as step:
        modelled(Ring(lambda _: False))
    assert step.call_count == 8
