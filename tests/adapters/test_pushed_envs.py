"""on_mismatch="recover", in the wrappers."""

import pickle
import random

import gymnasium as gym
import pytest

from push_judge import PushJudge
from rhltl_gym import (
    AutomatonInObservation,
    ModelMismatchError,
    ShieldWrapper,
    Task,
    TaskReward,
    TransitionSystem,
    shield_env,
)
from wrapped_play import READERS, Corridor, cell_of

LEFT, RIGHT = 0, 1
RECOVER = {"on_mismatch": "recover"}
SHIELDS = [{}, {"max_gap": 9}, {"mean_gap": 9}, {"shield": "deadline"}, {"shield": "safety"}]


class Wing(gym.Env):
    """Cells 0 to 12, from 1. Cell 0 is a pit. No move leads right from cell 5, so the start can't reach 6."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(13)
    labels = {0: "pit", 2: "key", 5: "dock", 9: "bell", 12: "pit"}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 1
        return self.cell, {}

    def step(self, action):
        self.cell = max(min(self.cell + 2 * int(action) - 1, 5 if self.cell <= 5 else 12), 0)
        return self.cell, 0.0, False, False, {}


def wing(formula, **keywords):
    readers = {"state_of": cell_of, "labels_of": lambda env: env.labels.get(env.cell), "labels": ["bell"]}
    env = shield_env(Wing(), formula, **readers, **RECOVER, **keywords)
    env.reset()
    return env


def landing(env, cell, action=RIGHT):
    """Move the env by hand, so that an allowed step ends in `cell`."""
    action = env.get_wrapper_attr("shield").resolve(action)
    env.unwrapped.cell = cell - (2 * action - 1)
    return env.step(action)


def corridor_task(formula):
    moves = {cell: [(max(cell - 1, 0), 1), (min(cell + 1, 5), 1)] for cell in range(6)}
    return Task(TransitionSystem.from_moves(moves, 1, {0: "pit", 5: "dock"}), formula)


def named(env, info):
    return env.get_wrapper_attr("shield").task.system.states[info["state"]]


def test_the_wrapper_goes_on_and_only_then_has_the_keys():
    task = corridor_task("GF dock & G !pit")
    assert {"mismatch", "setback"}.isdisjoint(ShieldWrapper(Corridor(), task, cell_of).reset()[1])
    env = ShieldWrapper(Corridor(), task, cell_of, max_gap=5, **RECOVER)
    assert env.reset()[1].items() >= {"mismatch": False, "setback": 0}.items()
    env.step(RIGHT), env.step(RIGHT)
    assert landing(env, 2)[4].items() >= {"mismatch": True, "setback": 2, "state": 2}.items()
    env = pickle.loads(pickle.dumps(env))
    infos = [env.step(LEFT)[4] for _ in range(5)]
    assert [(info["accepting"], info["setback"]) for info in infos[2:]] == [(0, 2), (1, 2), (0, 0)]


def test_a_state_that_the_users_model_lacks_is_an_error():
    env = ShieldWrapper(Corridor(length=9), corridor_task("GF dock"), cell_of, **RECOVER)
    env.reset()
    with pytest.raises(ModelMismatchError, match="state 8, which the model lacks"):
        landing(env, 8)


def test_an_episode_may_begin_elsewhere():
    class Elsewhere(Corridor):
        def reset(self, **keywords):
            super().reset(**keywords)
            self.cell = 4
            return 4, {}

    env = ShieldWrapper(Elsewhere(), corridor_task("GF dock"), cell_of, **RECOVER)
    assert env.reset()[1].items() >= {"mismatch": True, "state": 4}.items()
    assert not env.step(RIGHT)[4]["mismatch"]


@pytest.mark.parametrize("options", SHIELDS)
def test_a_state_that_the_start_cannot_reach_is_modelled_and_the_automaton_keeps_its_state(options):
    for has_key in (False, True):
        env = wing("F(key & F dock) & G !pit", **options)
        bound = env.gap_bound
        if has_key:
            env.step(RIGHT)
        info = landing(env, 10)[4]
        assert info["mismatch"] and named(env, info) == 10 and env.gap_bound == bound
        cells, steps = [], 1 + has_key
        while not info["accepting"]:
            cell, *_, info = env.step(env.shield.fallback_action())
            cells.append(cell)
            assert not info["mismatch"] and not info["violated"]
        assert (2 in cells) != has_key
        assert bound is None or info["setback"] == max(steps + len(cells) - bound, 0)
        assert named(env, env.reset()[1]) == 1 and env.gap_bound == bound


@pytest.mark.filterwarnings("ignore:unused-label")
@pytest.mark.parametrize("options", [*SHIELDS, {"shield": "off"}])
def test_a_push_to_where_the_task_cannot_be_done_ends_the_episode(options):
    env = AutomatonInObservation(TaskReward(wing("GF dock & G !bell", **options), visit=1.0, violation=-1.0))
    env.reset()
    _, reward, terminated, _, info = landing(env, 10)
    assert (reward, terminated, named(env, info)) == (-1, True, 10)
    assert (info["mismatch"], info["violated"], info["accepting"]) == (True, True, False)
    assert info["action_mask"].any() and not env.reset()[1]["violated"]


@pytest.mark.parametrize("options", SHIELDS[:4])
def test_many_pushes_in_and_out_of_the_model(options):
    moves = {n: [(max(n - 1, 0), 1), (min(n + 1, 5 if n <= 5 else 12), 1)] for n in range(13)}
    whole, formula = TransitionSystem.from_moves(moves, 1, Wing.labels), "GF key & GF dock & G !pit"
    env, draw = wing(formula, **options), random.Random(0)
    judge, visits = PushJudge(whole, Task(whole, formula).automaton), 0
    judge.reset(1)
    for _ in range(300):
        cell, _, terminated, _, info = (
            landing(env, draw.choice([0, 2, 3, 4, 8, 11]))
            if draw.random() < 0.1
            else env.step(draw.randrange(2))
        )
        is_push = judge.step(info["executed_action"], cell, info, env.gap_bound)
        visits += info["accepting"]
        assert terminated == info["violated"] <= is_push
        if terminated:
            env.reset(), judge.reset(1)
    assert visits > 5


@pytest.mark.filterwarnings("ignore:unused-label")
def test_a_debt_that_only_a_push_can_open_holds_the_last_visit_back():
    formula = "G(bell -> F[0:6] dock) & F !key"
    moves = {n: [(max(n - 1, 0), 1), (min(n + 1, 5 if n <= 5 else 12), 1)] for n in range(13)}
    task = Task(TransitionSystem.from_moves(moves, 1, Wing.labels), formula, warn=False)
    modelled = wing(formula, max_visits=1)
    for env in (ShieldWrapper(Wing(), task, cell_of, max_visits=1, **RECOVER), modelled):
        env.reset()
        steps = [landing(env, 9)]
        while not steps[-1][2]:
            steps.append(env.step(RIGHT))
        assert [step[0] for step in steps][-1] == 5 and steps[-1][4]["accepting"]


@pytest.mark.parametrize(("formula", "holds"), [("F dock", False), ("G !pit", True)])
def test_an_env_that_ends_where_it_should_not_is_judged_there(formula, holds):
    env = shield_env(Corridor(), formula, **READERS, **RECOVER)
    env.reset()
    env.unwrapped.step = lambda action: (1, 0.0, True, False, {})
    _, _, terminated, _, info = env.step(RIGHT)
    assert terminated and (info["mismatch"], info["accepting"], info["violated"]) == (True, holds, not holds)


@pytest.mark.parametrize("is_slippery", [False, True])
def test_frozen_lake(is_slippery):
    limits = {"risk": 0.5, "mean_gap": 100} if is_slippery else {}
    env = shield_env(
        gym.make("FrozenLake-v1", is_slippery=is_slippery), "F goal & G !hole", **limits, **RECOVER
    )
    for cell, holds in [(5, False), (15, True)]:  # from which every move ends the episode
        env.reset(seed=0)
        env.unwrapped.s = cell
        _, _, terminated, _, info = env.step(1)
        assert terminated and (info["mismatch"], info["accepting"], info["violated"]) == (
            True,
            holds,
            not holds,
        )


def test_a_fall_off_the_cliff_counts_though_it_ends_where_the_move_would():
    env = shield_env(gym.make("CliffWalking-v1"), "F goal & G !cliff", **RECOVER)
    env.reset(seed=0)
    env.step(0)
    env.unwrapped.s = 28  # above the cliff, where the model has the agent above the start
    state, _, terminated, _, info = env.step(2)
    assert (state, terminated, info["mismatch"], info["violated"]) == (36, True, True, True)


def test_minigrid_is_modelled_again_when_a_thing_is_moved():
    pytest.importorskip("minigrid")
    env = shield_env(gym.make("minigrid:MiniGrid-DoorKey-5x5-v0"), "F goal", **RECOVER)
    env.reset(seed=0)
    grid = env.unwrapped.grid
    door = next(thing for thing in grid.grid if thing is not None and thing.type == "door")
    key = next(thing for thing in grid.grid if thing is not None and thing.type == "key")
    door.is_locked, door.is_open = False, True
    grid.set(*key.cur_pos, None)
    steps = [env.step(0)]
    while not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(0))
    assert [step[4]["mismatch"] for step in steps] == [True] + [False] * (len(steps) - 1)
    assert steps[-1][1] > 0 and steps[-1][4]["accepting"]
