"""Writes small envs that draw random numbers in many ways, and knows the table of each."""

import collections
import itertools
import math
import random
from fractions import Fraction

CHANCES = [0.5, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]

HEAD = """
import bisect, itertools, random
from random import choices as py_choices, random as py_random
import gymnasium as gym
import numpy as np
from numpy.random import rand
from gymnasium.envs.toy_text.utils import categorical_sample

SHARED = np.random.default_rng(1)


class Weather:
    def __init__(self):
        self.rng, self.old, self.plain = np.random.default_rng(2), np.random.RandomState(3), random.Random(4)


class Written(gym.Env):
    action_space, observation_space, dice = map(gym.spaces.Discrete, (2, 9, 3))

    def __init__(self):
        self.weather = Weather()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        shift = 0
"""
NEW = ["self.np_random", "self.weather.rng", "SHARED", "np.random.default_rng()"]
OLD = ["np.random", "self.weather.old"]
PLAIN = ["random", "self.weather.plain"]


def _coin(rng, p):
    n, either, plain = round(1 / p), rng.choice(NEW + OLD), rng.choice(PLAIN)
    anyone = rng.choice([either, plain])
    with_p = [
        f"{anyone}.random() < {p}",
        f"{1 - p} <= {anyone}.random()",
        f"not float({anyone}.random()) >= {p}",
        f"{anyone}.uniform(-1, 3) > {3 - 4 * p}",
        f"0.25 < {anyone}.uniform(0, 1) < {0.25 + p}",
        f"abs(2 * {anyone}.random() - 1) < {p}",
        f"100 * py_random() < {100 * p}",
        f"rand() < np.float64({p})",
        f"({either}.random(3) < {p})[1]",
        f"{either}.binomial(1, {p})",
        f"{either}.choice(2, p=[{1 - p}, {p}])",
        f"{either}.choice(['calm', 'gust'], p=[{1 - p}, {p}]) == 'gust'",
        f"{plain}.choices([0, 1], weights=[{1 - p}, {p}])[0]",
    ]
    with_n = [
        f"{rng.choice(NEW)}.integers({n}) == 0",
        f"int({rng.choice(NEW)}.integers(1, {n}, endpoint=True)) == {n}",
        f"{rng.choice(OLD)}.randint({n}) < 1",
        f"{plain}.randint(1, {n}) == 2",
        f"not {plain}.randrange({n})",
        f"int({anyone}.random() * {n}) == 1",
    ]
    text = rng.choice(with_p + with_n)
    chance = Fraction(p) if text in with_p else Fraction(1, n)
    return [f"shift += 1 if {text} else 0"], {0: 1 - chance, 1: chance}


def _weighted(rng, p):
    weights = [0.0, (1 - p) * 0.75, p, (1 - p) * 0.25]
    either = rng.choice(NEW + OLD)
    text = rng.choice(
        [
            f"categorical_sample({weights}, {rng.choice(NEW)})",
            f"{either}.choice(4, p={weights})",
            f"{either}.choice(np.arange(4), size=1, p={weights})[0]",
            f"{either}.multinomial(1, {weights}).argmax()",
            f"np.searchsorted(np.cumsum({weights}), {either}.random())",
            f"bisect.bisect(list(itertools.accumulate({weights})), py_random())",
            f"py_choices(range(4), {weights})[0]",
        ]
    )
    return [f"shift += {text}"], {shift: Fraction(weight) for shift, weight in enumerate(weights) if weight}


def _even(rng, _):
    either, plain = rng.choice(NEW + OLD), rng.choice(PLAIN)
    text = rng.choice(
        [
            f"{rng.choice(NEW)}.integers(3)",
            f"{rng.choice(NEW)}.integers(30) % 3",
            f"([0, 1, 2] * 7)[{rng.choice(OLD)}.randint(0, 21)]",
            f"{either}.choice([0, 1, 2])",
            f"{plain}.choice([0, 1, 2])",
            f"round({plain}.uniform(-0.5, 2.5))",
            "self.dice.sample()",
        ]
    )
    return [f"shift += {text}"], dict.fromkeys(range(3), Fraction(1, 3))


def _shuffled(rng, _):
    either, plain = rng.choice(NEW + OLD), rng.choice(PLAIN)
    first = rng.choice(
        [
            f"deck = [0, 1, 3]; {rng.choice([either, plain])}.shuffle(deck)",
            f"deck = np.array([0, 1, 3]); {either}.shuffle(deck)",
            f"deck = {either}.permutation([0, 1, 3])",
            f"deck = {either}.choice([0, 1, 3], 2, replace=False)",
            f"deck = {plain}.sample([0, 1, 3], 2)",
        ]
    )
    shifts = collections.Counter(2 * a - b for a, b in itertools.permutations([0, 1, 3], 2))
    return [first, "shift += 2 * deck[0] - deck[1]"], {shift: Fraction(n, 6) for shift, n in shifts.items()}


def _counted(rng, p):
    either, q = rng.choice(NEW + OLD), Fraction(p)
    text = rng.choice([f"{either}.binomial(2, {p})", f"({either}.uniform(size=2) < {p}).sum()"])
    return [f"shift += {text}"], {k: math.comb(2, k) * q**k * (1 - q) ** (2 - k) for k in range(3)}


def written_env(seed):
    """The class of an env on a ring, its source, and the chances of each move that it can make."""
    rng = random.Random(seed)
    size = rng.randint(3, 5)
    source, table = HEAD, {}
    for cell, action in itertools.product(range(size), range(2)):
        shifts, lines = {action: Fraction(1)}, [f"shift += {action}"]
        for number in range(1 if cell == action == 0 else rng.choice([0, 0, 1, 2])):
            is_first = cell == action == number == 0
            kinds = [_coin] if is_first else [_coin, _weighted, _even, _shuffled, _counted]
            more, added = rng.choice(kinds)(rng, rng.choice(CHANCES))
            both = collections.defaultdict(Fraction)
            for (one, p), (other, q) in itertools.product(shifts.items(), added.items()):
                both[one + other] += p * q
            shifts, lines = both, lines + more
        table[cell, action] = row = collections.defaultdict(Fraction)
        for shift, chance in shifts.items():
            row[(cell + shift) % size] += chance
        source += f"        if (self.cell, action) == {cell, action}:\n"
        source += "".join(f"            {line}\n" for line in lines)
    reached = [0]
    for cell in reached:
        reached += {*table[cell, 0], *table[cell, 1]}.difference(reached)
    table = {move: row for move, row in table.items() if move[0] in reached}
    noise = rng.choice(
        ["0.0", "self.np_random.normal()", "float(random.gauss(0, 1) ** 2)", "-np.random.rand()"]
    )
    source += f"        self.cell = int(self.cell + shift) % {size}\n"
    source += f"        return self.cell, {noise}, False, False, {{}}\n"
    module = {"__name__": f"written_{seed}"}
    exec(compile(source, f"<written {seed}>", "exec"), module)
    return module["Written"], source, table
