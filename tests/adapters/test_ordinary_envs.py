import functools
import pickle
import random
import socket
import threading
import types

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest

from rhltl_gym import InputError, shield_env
from rhltl_gym.adapters import exploring
from wrapped_play import READERS, Corridor

OUTER = np.random.default_rng(5)


class Rebuilt(Corridor, gym.utils.EzPickle):
    def __init__(self):
        Corridor.__init__(self)
        gym.utils.EzPickle.__init__(self)


class HoldsOneThatIsRebuilt(gym.Env):
    action_space, length, cell = Corridor.action_space, 5, property(lambda self: self.inner.cell)

    def __init__(self):
        self.inner = Rebuilt()

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed)

    def step(self, action):
        return self.inner.step(action)


class Clocked(Corridor):
    def __init__(self):
        import pygame

        super().__init__()
        self.screen = types.SimpleNamespace(clock=pygame.time.Clock(), surface=pygame.Surface((4, 4)))
        self.box, self.lock = pygame.Rect(0, 0, 1, 1), threading.Lock()

    def step(self, action):
        with self.lock:
            self.screen.clock.tick(), self.screen.surface.fill("red")
            return super().step(action * self.box.width)


class PlotRenderer:
    copies = 0

    def __init__(self):
        self.figure, self.axes = plt.subplots()

    def __setstate__(self, state):
        PlotRenderer.copies += 1
        vars(self).update(state)


class Plotted(Corridor):
    def __init__(self):
        super().__init__()
        self.renderer, self.figure = PlotRenderer(), plt.figure()

    def step(self, action):
        self.renderer.axes.set_title(self.cell)
        return super().step(action)


class PlottedLate(Corridor):
    figure = None

    def render(self):
        self.figure = self.figure or plt.figure()

    def step(self, action):
        self.render()
        return super().step(action)


class Ruled(Corridor):
    def __init__(self):
        super().__init__()
        self.rules = [lambda action: Corridor.step(self, action), functools.partial(Corridor.step, self)]

    def reset(self, *, seed=None, options=None):
        self.is_home = lambda env=self: env.cell == 1
        return super().reset(seed=seed)

    def step(self, action):
        return self.rules[self.is_home()](action)


class Seeding(Corridor):
    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.seed(seed), random.seed(seed), self.action_space.seed(seed), OUTER.random()  # noqa: NPY002
        return super().reset(seed=seed)


class Marking(Corridor):
    """It changes a large table, through another name for one of its rows."""

    def reset(self, *, seed=None, options=None):
        self.grid = [[0] * 40 for _ in range(40)]
        self.row = self.grid[7]
        self.row[0] = 1
        return super().reset(seed=seed)

    def step(self, action):
        self.cell = self.grid[7][0]
        self.row[0], *rest = super().step(action)
        return self.cell, *rest


def luck(env):
    spaces = [vars(space).get("_np_random") for space in (env.action_space, Corridor.action_space)]
    return pickle.dumps([np.random.get_state(), random.getstate(), OUTER, env.np_random, spaces])  # noqa: NPY002


@pytest.mark.parametrize(
    "kind", [Rebuilt, HoldsOneThatIsRebuilt, Clocked, Plotted, PlottedLate, Ruled, Seeding, Marking]
)
def test_an_ordinary_env_is_modelled_once_and_left_as_it_was(kind, monkeypatch):
    plain = shield_env(Corridor(), "GF dock & G !pit", **READERS).shield.task
    searches, explore = [], exploring.explore
    monkeypatch.setattr(exploring, "explore", lambda *arguments: searches.append(1) or explore(*arguments))
    bare, PlotRenderer.copies = kind(), 0
    before = luck(bare), plt.get_fignums(), dict(vars(bare))
    env = shield_env(bare, "GF dock & G !pit", **READERS)
    assert (luck(bare), plt.get_fignums(), vars(bare)) == before
    assert not env.shield.task.differences(plain)
    for seed in (None, 1, 2):
        env.reset(seed=seed), env.step(1), env.step(1)
    assert len(searches) == 1 and PlotRenderer.copies < 10
    plt.close("all")


def test_what_cant_be_copied_is_never_touched_and_is_named_if_step_needs_it():
    class Wired(Corridor):
        sends = False

        def step(self, action):
            if self.sends:
                self.wire.send(b"go")
            return super().step(action)

    env = Wired()
    env.wire, far_end = socket.socketpair()
    with env.wire, far_end:
        assert shield_env(env, "F dock", **READERS).gap_bound
        env.sends = True
        with pytest.raises(InputError, match="holds a socket.socket, and it can't be copied"):
            shield_env(env, "F dock", **READERS)
        far_end.setblocking(False)
        with pytest.raises(BlockingIOError):
            far_end.recv(2)


def test_an_object_that_cant_be_looked_into_is_passed_over():
    class Nameless(type):
        __module__ = property(lambda kind: kind.no_such_attribute)

    class Holding(Corridor):
        odd = [Nameless("Odd", (), {})]

    assert shield_env(Holding(), "F dock", **READERS).gap_bound


def test_a_part_that_only_copies_itself_is_copied_so():
    class Engine:
        def __init__(self, cell):
            self.handle, self.cell = (n for n in ()), cell

        def __deepcopy__(self, memo):
            return Engine(self.cell)

    class Driven(Corridor):
        def reset(self, *, seed=None, options=None):
            self.engine = Engine(1)
            return super().reset(seed=seed)

        def step(self, action):
            self.cell = next(self.engine.handle, self.engine.cell)
            self.engine.cell, *rest = super().step(action if self.np_random.random() < 0.999 else 0)
            return self.cell, *rest

    env = shield_env(Driven(), "F dock", risk=0.1, **READERS)
    env.reset()
    assert env.shield.task.system.chances(2, 1) == pytest.approx({3: 0.999, 1: 0.001})
