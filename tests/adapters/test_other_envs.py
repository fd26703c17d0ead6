import io
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv

from rhltl_gym import (
    Adapter,
    InputError,
    LimitError,
    Model,
    ModelMismatchError,
    TransitionSystem,
    register_adapter,
    shield_env,
)
from rhltl_gym.adapters import registry
from rhltl_gym.wrappers import sharing
from wrapped_play import READERS, Corridor, cell_of, corridor_labels, episodes

LAKE = "F goal & G !hole"


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def test_an_explored_env_keeps_an_endless_task_and_is_not_disturbed():
    env = shield_env(wrappers.TimeLimit(Corridor(), 200), "GF dock & G !pit", **READERS)
    assert not hasattr(env.unwrapped, "cell")
    for steps in episodes(env, 3, masked=False):
        docked = np.flatnonzero([cell == 5 for cell, *_ in steps])
        assert len(steps) == 200 and np.diff(docked, prepend=-1, append=200).max() <= env.gap_bound


@pytest.mark.parametrize(("dock_ends", "limit", "gap"), [(True, 6, 7), (False, 6, 6), (False, 4, 5)])
def test_a_visit_comes_within_the_episode_unless_only_the_last_step_earns_it(dock_ends, limit, gap):
    env = shield_env(wrappers.TimeLimit(Corridor(5, dock_ends), limit), "F dock & G !pit", **READERS)
    assert env.shield.max_gap == gap
    assert all(5 in [cell for cell, *_ in steps] for steps in episodes(env, 20))


def test_an_endless_task_gets_a_deadline_only_if_one_visit_ends_it():
    def corridor(**keywords):
        return shield_env(wrappers.TimeLimit(Corridor(), 9), "GF dock", horizon=8, **READERS, **keywords)

    assert corridor().shield.max_gap is None
    for steps in episodes(corridor(max_visits=1), 20):
        assert steps[-1][2] and steps[-1][4]["accepting"] and steps[-2][0] == 5


def test_a_layout_that_state_of_leaves_out_is_explored_afresh():
    class Shifting(Corridor):
        def reset(self, *, seed=None, options=None):
            self.length = 3 + seed % 4
            return super().reset(seed=seed)

    env = shield_env(Shifting(6, dock_ends=True), "F dock", **READERS)
    assert [steps[-1][0] for steps in episodes(env, 8)] == [3, 4, 5, 6] * 2


def test_a_state_that_ends_the_episode_on_some_moves_only_gets_a_twin():
    class Quitting(Corridor):
        action_space = gym.spaces.Discrete(3)

        def step(self, action):
            return (self.cell, 0.0, True, False, {}) if action == 2 else super().step(action)

    env = shield_env(wrappers.TimeLimit(Quitting(), 50), "F dock & G !pit", **READERS)
    played = list(episodes(env, 20))
    assert all(5 in [cell for cell, *_ in steps] for steps in played)
    assert any(steps[-1][2] for steps in played)


class Slipping(Corridor):
    def step(self, action):
        return super().step(action if self.np_random.random() < 0.7 else 1 - action)


class Tiring(Corridor):
    def step(self, action):
        self.time = getattr(self, "time", 0) + 1
        return super().step(action if self.time < 3 else 0)


def test_a_state_that_leaves_out_what_matters_is_refused():
    with pytest.raises(InputError, match="state_of leaves out"):
        shield_env(Tiring(), "F dock", **READERS)


def test_exploring_shows_its_progress_on_a_terminal_and_stops_at_the_limit(monkeypatch, capsys):
    with pytest.raises(LimitError, match="more than 250 states.*max_states"):
        shield_env(Corridor(10**9), "F dock", max_states=250, **READERS)
    assert capsys.readouterr() == ("", "")
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rhltl_gym.base.progress._QUIET_SECONDS", 0)
    shield_env(Corridor(250), "F dock", **READERS)
    assert "Exploring Corridor" in terminal.getvalue() and "of 251 states" in terminal.getvalue()


class Tabled(gym.Env):
    """Action 1 goes round a ring, and action 0 stays."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(4)
    P = [[[(1.0, place, 0, False)], [(1.0, (place + 1) % 4, 0, False)]] for place in range(4)]

    def reset(self, *, seed=None, options=None):
        self.place = self.shadow = 0
        return 0, {}

    def step(self, action):
        self.place = self.shadow = self.P[self.place][action][0][1]
        return self.place, 0, False, False, {}


def test_a_table_is_read_and_not_explored():
    def on_ring(attribute):
        readers = {"state_of": lambda e: e.place, "labels_of": lambda e: ["dock"] * (vars(e)[attribute] == 0)}
        return shield_env(wrappers.TimeLimit(Tabled(), 60), "GF dock & GF !dock", max_states=1, **readers)

    (steps,) = episodes(on_ring("place"), 1)
    assert sum(info["accepting"] for *_, info in steps) >= 3
    with pytest.raises(InputError, match="labels_of reads more"):
        on_ring("shadow")


def test_a_table_that_the_env_doesnt_keep_to_is_refused():
    class Gusty(gym.Env):
        action_space, observation_space, P, reset = Tabled.action_space, None, Tabled.P, Tabled.reset

        def step(self, action):
            return Tabled.step(self, action or self.np_random.random() < 0.1)

    with pytest.raises(InputError, match="action 0 from .* P gives no chance"):
        shield_env(Gusty(), "GF dock", state_of=lambda e: e.place, labels_of=lambda e: ["dock"] * e.place)


def test_labels_that_depart_from_the_model_raise():
    alarms = []
    env = shield_env(
        Corridor(), "GF dock", state_of=cell_of, labels_of=lambda e: alarms or corridor_labels(e)
    )
    env.reset()
    alarms.append("pit")
    with pytest.raises(ModelMismatchError, match=r"the env has the labels \['pit'\]"):
        env.step(1)


def test_a_subclass_with_its_own_step_is_not_taken_for_its_parent():
    class Mirrored(FrozenLakeEnv):
        def step(self, action):
            return super().step((action + 2) % 4)

    with pytest.raises(InputError, match="Mirrored has a step of its own"):
        shield_env(Mirrored(is_slippery=False), LAKE)
    labels = {b"G": "goal", b"H": "hole"}
    readers = {"state_of": lambda e: e.s, "labels_of": lambda e: labels.get(e.desc.flat[e.s])}
    env = shield_env(Mirrored(is_slippery=False), LAKE, **readers)
    assert all(steps[-1][1] == 1 for steps in episodes(env, 10))
    patched = lake()
    patched.unwrapped.step = print
    with pytest.raises(InputError, match="a step of its own"):
        shield_env(patched, LAKE)


class Logging(gym.ObservationWrapper):
    def step(self, action):
        return self.env.step(action)

    def observation(self, observation):
        return observation


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.StickyAction(env, 0.1),
        lambda env: wrappers.TransformAction(env, lambda action: 3 - action, None),
        lambda env: wrappers.FlattenObservation(wrappers.Autoreset(env)),
        lambda env: wrappers.MaxAndSkipObservation(wrappers.FlattenObservation(env)),
        lambda env: shield_env(env, LAKE),
        Logging,
    ],
)
def test_a_wrapper_that_may_change_the_moves_is_refused(wrap):
    with pytest.raises(InputError, match="may change the actions.*trust="):
        shield_env(wrap(lake()), LAKE)


def test_other_wrappers_pass_through():
    inner = wrappers.FrameStackObservation(wrappers.FlattenObservation(Logging(lake())), 2)
    inner = wrappers.RecordEpisodeStatistics(wrappers.TransformReward(inner, lambda reward: 5 * reward))
    for steps in episodes(shield_env(inner, LAKE, trust=[Logging]), 5):
        assert steps[-1][0].shape == (2, 16) and steps[-1][4]["episode"]["r"] == 5


def test_adapters_are_registered_from_outside(monkeypatch):
    class Written(Adapter):
        labels = ("dock", "pit")

        def model(self, env, needs):
            moves = {cell: [(cell - 1, 1), (min(cell + 1, env.length), 1)] for cell in range(1, env.length)}
            moves |= {end: [(end, 1)] * 2 for end in (0, env.length)}
            system = TransitionSystem.from_moves(moves, env.cell, {0: "pit", env.length: "dock"})
            return Model(system, ends={0, env.length})

        def state_of(self, env):
            return env.cell

    monkeypatch.setattr(registry, "_registered", {})
    for how in ({"adapter": Written}, READERS):
        register_adapter(Corridor, **how)
        assert all(steps[-1][0] == 5 for steps in episodes(shield_env(Corridor(5, True), "F dock"), 5))
        with pytest.raises(InputError, match="Slipping has a step of its own"):
            shield_env(Slipping(), "F dock")
    with pytest.raises(InputError, match="either an adapter, or both"):
        register_adapter(Corridor, state_of=cell_of)
    with pytest.raises(InputError, match="the env's class"):
        register_adapter(Corridor(), Written)


def test_recent_shields_are_shared_within_a_fixed_room(monkeypatch):
    def shields(seeds):
        env = shield_env(gym.make(next(name for name in gym.registry if "Taxi" in name)), "F delivered")
        return [env.reset(seed=seed) and env.shield.task.levels for seed in seeds]

    first, *_, last = shields([0, 1, 6, 7, 3])
    assert first is last
    monkeypatch.setattr(sharing, "_ROOM", 6000)
    first, *_, last = shields([0, 1, 6, 7, 3])
    assert first is not last
