"""Writes uses of random draws, supported or not, and judges the model of each against simulation."""

import collections
import contextlib
import linecache
import random
import re
import warnings
from unittest import mock

import numpy as np
from scipy import stats

from rhltl_gym import InputError
from rhltl_gym.adapters import exploring
from rhltl_gym.discovery.model import Needs

SOURCE = """import math, random
import gymnasium as gym
import numpy as np

class Used(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(1)

    def __init__(self):
        self.cell = "start"
        self.generators = (np.random.default_rng(1), np.random.RandomState(2), random.Random(3))

    def step(self, action):
        new, old, plain = self.generators
        {use}
        self.cell = int(result) % 7
        return 0, 0.0, True, False, {{}}

def shuffled(shuffle, items, **keywords):
    shuffle(items, **keywords)
    return items
"""

# Each kind of value has patterns, in which <kind> stands for another value. Numbers lie mostly in 0 to 3.
PATTERNS = {
    "numpy": "new ; old ; new ; np.random",
    "any": "new ; old ; plain ; random",
    "size": "2 ; 3 ; (2,) ; (1, 2) ; [2, 1] ; 1 ; np.int64(2)",
    "whole_type": "np.uint8 ; np.int8 ; int ; np.int32 ; 'uint16' ; np.int64",
    "bound": """
        0.3 ; 0.5 ; 1 ; 0.9 ; 1.5 ; np.float64(0.4) ; np.float32(0.7) ; np.int64(1) ; np.array(0.6) ;
        True
    """,
    "order": "< ; > ; <= ; >= ; < ; > ; == ; !=",
    "number": """
        <any>.random() ; <any>.random() ; <any>.uniform(-1, 2) ; <numpy>.uniform(high=2) ;
        plain.uniform(2, 0) ; new.random(dtype=np.float32) ; new.random(None, 'f8', None) ; old.rand() ;
        old.random_sample(()) ; new.integers(3) ; new.integers(1, 3, endpoint=True) ;
        new.integers(40) / 20 ; old.randint(60) // 20 ; new.integers(3, dtype=<whole_type>) ;
        new.integers(100, dtype=<whole_type>) * 3 / 100 ; (new.integers(120, dtype=np.uint8) + 200) / 100 ;
        -new.integers(50, dtype=np.uint8) / 150 ; new.integers(2**62) * 4 / 2**62 ;
        old.randint(1, 4, dtype=<whole_type>) ; new.integers(2, dtype=bool) ; plain.randint(0, 2) ;
        plain.randrange(0, 90, 3) / 45 ; plain.getrandbits(2) ; plain.randbytes(1)[0] / 99 ;
        <any>.choice([0, 0.5, 2]) ; <numpy>.choice(3) ; <numpy>.choice(a=3, p=[0.2, 0, 0.8]) ;
        <numpy>.choice(40) / 20 ; <numpy>.choice(np.array([0, 1.5], object)) ; <numpy>.binomial(3, 0.3) ;
        <numpy>.binomial(1, <any>.random()) ; <any>.uniform(0, <any>.random()) ;
        new.integers(1 + new.integers(3)) ; <numpy>.normal(1, 0.5) ; plain.gauss(1, 1) ;
        <numpy>.poisson(1) ; new.standard_exponential(method='inv') ; plain.triangular(0, 2) ;
        plain.paretovariate(2) ; new.standard_normal(dtype=np.float32) ; <numpy>.hypergeometric(2, 2, 2) ;
        <numpy>.geometric(0.5) ; new.bit_generator.random_raw() % 3 ; new.spawn(1)[0].random() ;
        np.random.Generator(new.bit_generator).random() ; new.bytes(1)[0] / 99 ; <number> * 2 ;
        1 - <number> ; np.float64(1.5) * <number> ; <number> + np.float32(0.25) ; <number> ** 2 ;
        abs(<number> - 1) ; <number> % 0.5 ; <number> // 0.5 ; round(<number>) ; round(<number>, 1) ;
        float(<number>) ; int(<number> * 2) ; math.floor(<number> * 2) ; np.floor(<number> * 2) ;
        np.round(<number>) ; np.clip(<number>, 0.2, 0.8) ; np.maximum(<number>, 0.45) ;
        min(<number>, 0.8) ; np.abs(<number>) ; np.sign(<number> - 0.5) ; np.exp(<number>) ;
        math.tanh(<number>) ; np.float32(<number>) ; np.asarray(<number>).item() ; <number> + <number> ;
        np.array([<number>, 0.5])[0] ; <array>.flat[0] ; <array>.ravel()[-1] ; <array>.ravel()[0] ;
        <array>.sum() ; <array>.max() ; <array>.mean() ; <array>.argmax() ; <array>.ravel().tolist()[0] ;
        <array>.item(0) ; <list>[0] ; <list>[-1] ; sum(<list>) ; np.digitize(<number>, [0.3, 0.8]) ;
        np.searchsorted([0.3, 0.8], <number>) ; <array>.itemsize / 4 ; len(<nothing>) + <any>.random()
    """,
    "array": """
        <numpy>.random(<size>) ; <numpy>.random(size=<size>) ; new.random(<size>, np.float32) ;
        old.rand(2, 1) ; new.random(out=np.zeros(2)) ; new.random(2, float, np.zeros(2)) ;
        <numpy>.uniform([0, 0.5], 1) ; <numpy>.uniform(0, [[1], [2]], size=(2, 1)) ;
        new.integers(3, size=<size>) ; old.randint([1, 3]) ; new.integers(0, [1, 2], endpoint=True) ;
        new.integers(3, size=<size>, dtype=<whole_type>) ;
        new.integers(30, size=2, dtype=<whole_type>) * 4 / 60 ; new.integers(2, size=2, dtype=bool) ;
        <numpy>.choice(3, <size>) ; <numpy>.choice(4, <size>, replace=False) ;
        <numpy>.choice([0, 1, 2], 2, False, [0.6, 0.3, 0.1]) ;
        <numpy>.choice([0.2, 2], <size>, p=[0.3, 0.7]) ; new.choice([[0, 1, 2], [2, 0, 0]], axis=1) ;
        new.choice([[0, 1], [2, 0]], 2, axis=-1, replace=False) ;
        new.choice(3, 2, replace=False, shuffle=False) ; <numpy>.permutation(3) ;
        <numpy>.permutation([0, 0, 2]) ; new.permutation([[0, 1, 2], [1, 0, 0]], axis=1) ;
        new.permuted([[0, 1], [2, 0]], axis=1) ; shuffled(<numpy>.shuffle, np.arange(3)) ;
        shuffled(<numpy>.shuffle, np.eye(3)) ; shuffled(new.shuffle, np.array([[0, 1, 2]]), axis=1) ;
        shuffled(plain.shuffle, np.arange(3)) ; shuffled(plain.shuffle, np.eye(3)) ;
        <numpy>.binomial([1, 2], 0.4) ; <numpy>.binomial(1, [0.2, 0.7]) ;
        <numpy>.multinomial(2, [0.2, 0.3, 0.5]) ; <numpy>.multinomial(1, [0.3, 0.3], size=2) ;
        new.multinomial([1, 2], [0.4, 0.6]) ; new.multinomial(1, [[0.4, 0.6], [0.9, 0.1]]) ;
        <numpy>.normal(size=2) ; <numpy>.dirichlet([1, 1]) ; np.array(<list>) ; <array> * 2 ;
        <array>.astype(int) ; <array>.astype(np.float32) ; <array>.round() ; <array>.clip(0.2, 0.8) ;
        np.sort(<array>) ; <array>.cumsum() ; np.where(<truths>, 2, 0) ; <truths>.astype(float) ;
        <array>.T
    """,
    "list": """
        plain.sample([0, 1, 2], 2) ; plain.sample(range(4), k=1) ; plain.sample([0, 2], 2, counts=[2, 1]) ;
        plain.choices([0, 1, 2], k=2) ; plain.choices([0, 2], [1, 3]) ;
        random.choices([0, 1], cum_weights=[1, 5]) ; shuffled(<any>.shuffle, [0, 1, 2]) ;
        [<number>, <number>] ; <array>.ravel().tolist() ; sorted(<list>)
    """,
    "nothing": """
        shuffled(<any>.shuffle, []) ; shuffled(<numpy>.shuffle, np.zeros((0, 2))) ;
        <numpy>.permutation(0) ; <numpy>.permutation([]) ; plain.sample([], 0) ; plain.sample([1], 0) ;
        plain.choices([], k=0) ; <numpy>.choice([], 0) ; new.choice(0, 0, replace=False) ;
        <numpy>.choice(3, 0, p=[0.5, 0.5, 0]) ; <numpy>.random(0) ; new.integers(0, size=0) ;
        np.arange(3)[new.integers(3, size=0)]
    """,
    "truth": """
        <number> <order> <bound> ; <number> <order> <bound> ; <number> <order> <bound> ;
        <bound> <order> <number> ; 0.2 < <number> < <bound> ; <number> <order> <number> ; not <truth> ;
        <truth> & <truth> ; <truth> ^ True ; <truth> or <truth> ; bool(<number>) ; <truths>.any() ;
        <truths>.all() ; <truths>.ravel()[0] ; np.less(<number>, 0.5) ; np.logical_not(<truth>) ;
        <number> in (0, 2) ; np.isclose(<number>, 1, atol=0.5) ; isinstance(<number>, float) ;
        <array>.dtype == float
    """,
    "truths": """
        <array> <order> <bound> ; <array> <order> <bound> ; ~<truths> ;
        np.array([0.3, 0.6]) <order> <number> ; np.array([<truth>, <truth>])
    """,
    "result": """
        <truth> ; ~<truth> ; 1 if ~<truth> else 2 ; <truth> + <truth> ; <truth> + True ; <truth> * 3 ;
        -<truth> ; <truth> is True ; sum([<truth>, <truth>]) ; [2, 5][int(<truth>)] ;
        np.arange(2)[<truth>].size ; <truths>.sum() ; np.count_nonzero(<truths>) ; <truths>.argmax() ;
        (<truths> + True).sum() ; int(<number>) ; int(<number> * 2) ; len(<nothing>) + <truth>
    """,
}
_OPTIONS = {kind: [each.strip() for each in text.split(" ;")] for kind, text in PATTERNS.items()}
_WORDS = ("numpy", "any", "size", "whole_type", "bound", "order")
_MOST_PARTS = 8


def _written(rng, kind, parts):
    parts.append(kind)
    text = rng.choice(_OPTIONS[kind])
    for inner in _OPTIONS:
        while f"<{inner}>" in text and len(parts) < 100:
            text = text.replace(f"<{inner}>", _written(rng, inner, [] if inner in _WORDS else parts), 1)
    return text if kind in _WORDS else f"({text})"


def _env_class(use):
    file, source = f"<use {use}>", SOURCE.format(use=use)
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    module = {"__name__": "used"}
    exec(compile(source, file, "exec"), module)
    return module["Used"]


def _simulated(use, runs):
    env = _env_class(use)()
    random.seed(4), np.random.seed(5)  # noqa: NPY002
    return collections.Counter(env.step(0) and env.cell for _ in range(runs))


def written_use(seed):
    """A short line that draws, and that runs with real generators."""
    rng = random.Random(seed)
    while True:
        parts = []
        use = f"result = {_written(rng, 'result', parts)}"
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            if len(parts) <= _MOST_PARTS and _simulated(use, 50):
                return use


def modelled_chances(env, action=0):
    """The chances of a move from the env's start, as exploring finds them with no real step to check them."""
    adapter = exploring.ExploringAdapter(env, lambda env: env.cell, lambda env: "here", ())
    with mock.patch.object(exploring, "require_real_steps_agree", create=True):
        system = adapter.model(env, Needs(env.action_space.n, 100, True)).system
    return system.chances(env.cell, action)


def verdict(use, runs):
    """Returns "agrees", "refused" (with the line), "wrong", or "crashed" for any other error."""
    with warnings.catch_warnings(action="ignore"):
        try:
            chances = modelled_chances(_env_class(use)())
        except Exception as error:
            has_line = re.search(r", line \d+ \(`(result =|shuffle\()", str(error))
            return "refused" if has_line and isinstance(error, InputError) else "crashed"
        counts = _simulated(use, runs)
    for cell in {*chances, *counts}:
        count, chance = counts[cell], min(chances.get(cell, 0), 1)
        if min(stats.binom.cdf(count, runs, chance), stats.binom.sf(count - 1, runs, chance)) < 1e-7:
            return "wrong"
    return "agrees"
