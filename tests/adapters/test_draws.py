import collections
import dataclasses
import functools
import math
import os
import random
import secrets
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv

from drawing_envs import written_env
from rhltl_gym import InputError, RiskTooSmallError, TaskWarning, shield_env
from uses_of_draws import verdict, written_use
from wrapped_play import READERS, Corridor, episodes

ANYWHERE = {"state_of": lambda e: e.cell, "labels_of": lambda e: "here"}


def system_of(env, readers=ANYWHERE, formula="G here"):
    shielded = shield_env(env, formula, shield="off", **readers)
    shielded.reset(seed=0)
    return shielded.shield.task.system


@pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")
@pytest.mark.parametrize("first_seed", range(0, 300, 100))
def test_the_model_of_a_written_env_equals_its_table(first_seed, monkeypatch):
    # The table is the judge here. test_real_steps.py gives some of these envs to the real steps as well.
    monkeypatch.setattr("rhltl_gym.adapters.exploring.require_real_steps_agree", lambda *_: None)
    for seed in range(first_seed, first_seed + 100):
        kind, source, table = written_env(seed)
        system = system_of(kind())
        assert not system.is_deterministic, source
        for (cell, action), row in table.items():
            expected = {target: float(chance) for target, chance in row.items()}
            assert system.chances(cell, action) == pytest.approx(expected, abs=1e-12, rel=0), source


def test_the_written_envs_keep_to_their_tables_with_real_generators():
    for seed in range(12):
        kind, source, table = written_env(seed)
        env = kind()
        env.reset(seed=seed), env.dice.seed(seed), random.seed(seed), np.random.seed(seed)  # noqa: NPY002
        for (cell, action), row in table.items():
            counts = collections.Counter()
            for _ in range(200):
                env.cell = cell
                counts[env.step(action)[0]] += 1
            assert all(abs(counts[to] / 200 - row.get(to, 0)) < 0.2 for to in range(5)), source


def hiding_its_table(inner):
    class Hidden(gym.Env):
        action_space, observation_space = inner.action_space, inner.observation_space

        def __init__(self):
            self.inner = inner

        def reset(self, *, seed=None, options=None):
            return self.inner.reset(seed=0)

        def step(self, action):
            return self.inner.step(action)

    return Hidden()


def lake_labels(env):
    return {b"G": "goal", b"H": "hole"}.get(env.desc.flat[env.s])


def taxi_labels(env):
    _, _, passenger, destination = env.decode(env.s)
    return "delivered" if passenger == destination else None


@pytest.mark.parametrize(
    ("make", "labels_of", "formula"),
    [
        (FrozenLakeEnv, lake_labels, "F goal & G !hole"),
        (lambda: FrozenLakeEnv(map_name="8x8"), lake_labels, "F[0:60] goal & G !hole"),
        (lambda: TaxiEnv(is_rainy=True), taxi_labels, "F[0:18] delivered"),
    ],
)
def test_toy_text_with_its_table_hidden_has_the_same_least_risk(make, labels_of, formula):
    readers = {"state_of": lambda e: e.inner.s, "labels_of": lambda e: labels_of(e.inner)}
    envs = (
        shield_env(make(), formula, risk="least"),
        shield_env(hiding_its_table(make()), formula, risk="least", **readers),
    )
    known, explored = (env.reset(seed=0) and env.shield.task.least_risk for env in envs)
    assert 0.01 < known < 0.99 and explored == pytest.approx(known, abs=1e-12)


def pushed_when(is_pushed=lambda env: False, reward=lambda env: 0.0):
    class Pushed(Corridor):
        def step(self, action):
            cell, _, *rest = super().step(0 if is_pushed(self) else action)
            return cell, reward(self), *rest

    return Pushed()


def test_a_rare_push_is_a_risk_that_the_shield_accounts_for():
    def gusty():
        return pushed_when(lambda env: env.cell == 1 and env.np_random.random() < 1e-3)

    with pytest.raises(RiskTooSmallError) as refused:
        shield_env(gusty(), "F dock & G !pit", **READERS)
    assert refused.value.least == pytest.approx(1e-3, abs=1e-15)
    env = shield_env(gym.wrappers.TimeLimit(gusty(), 40), "F dock & G !pit", risk=0.002, **READERS)
    assert all(5 in [cell for cell, *_ in steps] for steps in episodes(env, 10))


def test_many_trials_are_followed_too():
    system = system_of(pushed_when(lambda env: env.np_random.binomial(1000, 1e-6) > 0))
    assert system.chances(2, 1)[3] == pytest.approx((1 - 1e-6) ** 1000, abs=1e-12)


def draws_again(env):
    while (number := env.np_random.integers(4)) == 3:
        pass
    return number == 0


def remembers(env):
    was, env.wind = getattr(env, "wind", 0.0), env.np_random.normal()
    return was > 7


def seeds_sometimes(env):
    if env.cell == 2:
        random.seed(1)
    return random.random() < 0.5


def by_default(env, roll=random.random):
    return roll() < 1e-9


@pytest.mark.parametrize(
    ("is_pushed", "words"),
    [
        (lambda e: e.np_random.normal() > 8, r"normal\(\) > 8"),
        (lambda e: abs(random.gauss(0, 1) - 1) < 1e-9, "random.gauss"),
        (lambda e: math.exp(e.np_random.normal()) < 1e-5, "math.exp"),
        (lambda e: 0.3 < e.np_random.random() ** 2 < 0.300001, "0.300001"),
        (lambda e: e.np_random.random() < e.np_random.random() / 1e6, "1e6"),
        (lambda e: e.np_random.exponential() > 30, "exponential"),
        (lambda e: e.np_random.poisson(1e-6), "poisson"),
        (lambda e: e.np_random.standard_cauchy() > 1e9, "cauchy"),
        (lambda e: e.np_random.normal(size=2).astype(np.float32).sum() > 12, "astype"),
        (lambda e: np.random.RandomState().rand() < 1e-9, "RandomState.*operating system"),
        (lambda e: random.Random().random() < 1e-9, "Random.*operating system"),
        (lambda e: secrets.randbelow(10**9) == 0, "secrets.*operating system"),
        (lambda e: os.urandom(4) == b"1234", "urandom.*operating system"),
        (lambda e: random.randrange(10**6) in {17}, "randrange.*more than 10,000 values"),
        (lambda e: random.sample(range(8), 8) == [4, 0, 1, 3, 2, 7, 6, 5], "sample.*more than 10,000 values"),
        (draws_again, "while"),
        (remembers, "env.wind"),
        (seeds_sometimes, r"random.seed\(1\)"),
        (by_default, r"roll\(\) < 1e-9.*can't be followed"),
    ],
)
def test_a_draw_that_matters_and_cant_be_followed_is_refused_by_its_line(is_pushed, words):
    with pytest.raises(InputError, match=rf"the draw at .*test_draws.py, line \d+ \(`.*{words}"):
        shield_env(pushed_when(is_pushed), "F dock", **READERS)
    assert "float" not in globals() and type(random.random.__self__) is random.Random


def test_written_uses_of_draws_are_refused_by_their_line_or_agree_with_simulation():
    verdicts = {use: verdict(use, runs=300) for use in map(written_use, range(80))}
    assert {use for use, found in verdicts.items() if found not in ("agrees", "refused")} == set()
    assert collections.Counter(verdicts.values())["agrees"] > 45


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        ("1 if ~(new.random() < np.float64(0.3)) else 2", "agrees"),
        ("1 if ~(np.float64(2) * plain.random() < 0.6) else 2", "agrees"),
        ("(new.random(2)[0] < 0.5) + (new.integers(50) != 3)", "agrees"),
        ("(new.random() < 0.5) + (old.randint(50) != 3)", "agrees"),
        ("new.integers(100, dtype=np.uint8) + 200 > 220", "agrees"),
        ("new.random(dtype=np.float32) < 0.3", "agrees"),
        ("len(shuffled(new.shuffle, []) + shuffled(plain.shuffle, []) + plain.sample([], 0))", "agrees"),
        ("new.permutation(0).size + old.choice([], 0).size + new.choice(0, 0, replace=False).size", "agrees"),
        ("1 if ~(np.clip(new.random(), 0.2, 0.8) < 0.1 + 0.2) else 2", "refused"),
        ("1 if ~(np.array([new.random(), new.random()]).sum() > 1) else 2", "refused"),
        ("new.random(2, float, out := np.zeros(2)) is None or out[0] > 0.5", "refused"),
        ("new.bit_generator.random_raw() % 2", "refused"),
        ("plain.setstate(plain.getstate()) or 1", "refused"),
        ("shuffled(plain.shuffle, np.eye(2)).sum(axis=0)[0]", "refused"),
    ],
)
def test_the_types_and_keywords_of_draws_are_kept_or_refused(result, expected):
    assert verdict(f"result = {result}", runs=1000) == expected


class LoadedDie(random.Random):
    def random(self):
        return super().random() ** 2


def test_a_generator_with_a_method_of_its_own_is_refused():
    die = LoadedDie(0)
    with pytest.raises(InputError, match=r"die.random\(\) < 0.1.* has a random\(\) of its own"):
        system_of(pushed_when(lambda _: die.random() < 0.1))


@dataclasses.dataclass(slots=True, frozen=True)
class Slotted:
    generator: np.random.Generator


def test_generators_in_slots_and_caches_are_followed_and_put_back():
    slotted, cached = Slotted(np.random.default_rng(0)), functools.cache(lambda: np.random.default_rng(0))
    for get in (lambda: slotted.generator, cached):
        generator = get()
        system = system_of(pushed_when(lambda _, get=get: get().random() < 1e-6))
        assert system.chances(2, 1)[1] == pytest.approx(1e-6)
        assert get() is generator and generator.random() == np.random.default_rng(0).random()


def adds_up(env):
    env.total = getattr(env, "total", 0.0) + env.np_random.normal()
    return env.total


def seeds_each_time(env):
    random.seed(env.cell)
    return random.random() > 2


@pytest.mark.parametrize(
    ("keywords", "is_sampled"),
    [
        ({"reward": lambda e: float(np.clip(e.np_random.normal(), -1, 1))}, False),
        ({"reward": lambda e: round(np.exp(e.np_random.laplace()), 2) + random.expovariate(2)}, False),
        ({"reward": lambda e: e.np_random.standard_t(3, size=4).sum()}, False),
        ({"reward": adds_up}, False),
        ({"is_pushed": lambda e: e.np_random.normal(0, 0) > 0 or e.np_random.exponential() < 0}, False),
        ({"is_pushed": lambda e: round(e.np_random.uniform(-0.4, 0.4)) or e.np_random.random() > 1}, False),
        ({"is_pushed": seeds_each_time}, False),
        ({"reward": lambda e: math.tanh(e.np_random.normal())}, True),
        ({"reward": lambda e: e.np_random.integers(0, 255, (20, 20), np.uint8).mean()}, True),
        ({"reward": lambda e: gym.spaces.Box(0, 1, (2,)).sample()[0]}, True),
    ],
)
def test_a_draw_that_changes_no_state_is_left_out(keywords, is_sampled):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TaskWarning)
        env = shield_env(pushed_when(**keywords), "GF dock & G !pit", **READERS)
    assert env.shield.task.system.is_deterministic and env.gap_bound
    assert {str(each.message).partition(":")[0] for each in caught} == (
        {"sampled-draw"} if is_sampled else set()
    )


def test_a_draw_that_state_of_leaves_out_is_found_however_rare():
    def blows(env):
        was, env.wind = getattr(env, "wind", 0), env.np_random.choice(3, p=[0.5, 0.5 - 1e-9, 1e-9])
        return was == 2

    with pytest.raises(InputError, match="state_of leaves out"):
        shield_env(pushed_when(blows), "F dock", **READERS)


def test_another_thread_gets_real_numbers_and_step_cant_hide_its_draws_there():
    def starts_a_thread(env):
        with ThreadPoolExecutor(1) as pool:
            assert type(number := pool.submit(random.random).result()) is float
        return number < 1e-9

    with pytest.raises(InputError, match="another thread"):
        system_of(pushed_when(starts_a_thread))


def test_threads_that_model_at_once_get_their_own_chances_and_leave_the_generators_real():
    def chance_of_a_push(chance):
        return system_of(pushed_when(lambda _: time.sleep(0.001) or random.random() < chance)).chances(2, 1)[
            1
        ]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(chance_of_a_push, [0.1, 0.2, 0.3, 0.4])) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert type(random.random.__self__) is random.Random


class Stated(gym.Env):
    """A ring of 40 cells, whose table has a chance of 0.1 of staying in cell 30."""

    action_space = observation_space = gym.spaces.Discrete(1)
    P = {cell: {0: [(1.0, (cell + 1) % 40, 0, False)]} for cell in range(40)}
    P[30] = {0: [(0.9, 31, 0, False), (0.1, 30, 0, False)]}

    def __init__(self, stays):
        self.stays = stays

    def reset(self, *, seed=None, options=None):
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell = (self.cell + (self.np_random.random() >= self.stays.get(self.cell, 0))) % 40
        return 0, 0, False, False, {}


def test_a_table_is_checked_against_every_branch_of_step():
    assert system_of(Stated({30: 0.1})).chances(30, 0) == {31: 0.9, 30: 0.1}
    with pytest.raises(InputError, match="from 30 .* the chance 0.1, where step gives it 0.2"):
        system_of(Stated({30: 0.2}))
    with pytest.raises(InputError, match="from 35 led to 35 .* no chance"):
        system_of(Stated({30: 0.1, 35: 1e-9}))
