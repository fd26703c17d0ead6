"""No episode is a success while an X or a bound is owed."""

import collections
import pickle

import gymnasium as gym
import numpy as np
import pytest

import debt_judge
from rhltl_gym import (
    Automaton,
    GapTooSmallError,
    InfeasibleTaskError,
    RHLTLEnv,
    ShieldWrapper,
    Task,
    TaskWarning,
    TransitionSystem,
    load_task,
    shield_env,
)
from rhltl_gym.task.finishing import finishing
from wrapped_play import READERS, Corridor, cell_of, episodes

DELIVERY = "F carrying & G(carrying -> F[0:20] delivered)"
ROUNDS = "GF a & G(a -> F[0:4] b)"


def line(formula):
    """The start is cell 1, a is cell 0 and b is cell 3."""
    legend = {"A": "a", "B": "b", "C": "c"}
    return Task(TransitionSystem.from_ascii("A@.BC", legend=legend), formula, warn=False)


def cells(env, count):
    return [[1, *(step[4]["state"] for step in steps)] for steps in episodes(env, count)]


@pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
def test_an_independent_judge_agrees_on_random_envs_and_formulas():
    counts = sum(map(debt_judge.judge, range(4)), collections.Counter())
    assert not [kind for kind in counts if kind.startswith("WRONG")]
    assert (
        min(counts[kind] for kind in ("ended by max_visits", "ended by the env", "cut, under a deadline")) > 5
    )


@pytest.mark.parametrize(
    ("limit", "keywords"),
    [(200, {"max_visits": 1}), (35, {}), (35, {"max_gap": 35}), (35, {"mean_gap": 35, "max_visits": 1})],
)
def test_the_taxi_delivers(limit, keywords):
    env = shield_env(
        gym.make(next(name for name in gym.registry if name.startswith("Taxi")), max_episode_steps=limit),
        DELIVERY,
        **keywords,
    )
    assert [steps[-1][1:3] for steps in episodes(env, 4)] == [(20, True)] * 4


@pytest.mark.parametrize("has_formula", [True, False])
@pytest.mark.parametrize("keywords", [{}, {"max_gap": 9}, {"mean_gap": 9}, {"shield": "safety"}])
def test_a_visit_waits_for_the_step_that_pays(has_formula, keywords):
    automaton = Automaton.from_formula(ROUNDS)
    task = line(automaton if has_formula else Automaton.from_dict(automaton.to_dict() | {"formula": None}))
    env = pickle.loads(pickle.dumps(RHLTLEnv(Task.from_dict(task.to_dict()), max_visits=2, **keywords)))
    for run in cells(env, 10):
        assert run.count(0) >= 2 and 3 in run[-run[::-1].index(0) :]
    assert env.task.to_dict() == task.to_dict() and not task.differences(env.task)


def test_the_batch_ends_where_the_single_env_does():
    made = [
        gym.make_vec("RHLTL-Grid-v0", 4, mode, task=line(ROUNDS), max_visits=1)
        for mode in ("vector_entry_point", "sync")
    ]
    for envs in made:
        envs.reset(seed=0)
    ended = 0
    for actions in np.random.default_rng(0).integers(8, size=(60, 4)):
        (_, _, native, _, info), (_, _, single, _, _) = (envs.step(actions) for envs in made)
        assert native.tolist() == single.tolist() and (info["state"][native] == 3).all()
        ended += native.sum()
    assert ended > 4


def test_a_guess_of_the_automaton_is_no_finished_round():
    env = RHLTLEnv(line("GF(a & XXX b) & G !c"), max_visits=1, shield="safety")
    assert all("0123" in "".join(map(str, run)) for run in cells(env, 10))


def test_an_accepting_start_is_no_visit_to_put_off():
    rounds = [[0, 1, [], []], [1, 2, [], []], [2, 2, [], ["a"]], [2, 0, ["a"], []]]
    parts = {"num_states": 3, "initial": [0], "accepting": [0], "propositions": ["a"], "edges": rounds}
    assert all(0 in run for run in cells(RHLTLEnv(line(Automaton.from_dict(parts)), max_visits=1), 10))


def test_a_state_that_the_automaton_only_passes_is_no_visit():
    edges = [[0, 1, [], []], [1, 2, [], []], [2, 2, [], ["b"]], [2, 3, ["b"], []], [3, 3, [], []]]
    parts = {"num_states": 4, "initial": [0], "accepting": [1, 3], "propositions": ["b"], "edges": edges}
    assert all(3 in run for run in cells(RHLTLEnv(line(Automaton.from_dict(parts)), max_visits=1), 10))


@pytest.mark.parametrize("formula", ["GF a & GF b & G !c", "F(a & F b)", "FG !a", "GF(a & F[0:3] b)"])
def test_visits_that_never_came_in_debt_stay_as_they_are(formula):
    automaton = Automaton.from_formula(formula)
    for given in (automaton, Automaton.from_dict(automaton.to_dict() | {"formula": None})):
        task = line(given)
        assert RHLTLEnv(task, max_visits=1).task is task


@pytest.mark.parametrize("name", ["case-study", "delivery", "patrol", "slippery", "RHLTL-Random-v0"])
def test_the_built_in_tasks_owe_nothing(name):
    task = load_task(name)
    assert finishing(task) is task


def test_a_task_that_is_never_out_of_debt_is_refused_or_warned_of():
    def corridor(**keywords):
        return shield_env(gym.wrappers.TimeLimit(Corridor(), 9), "G XX !pit", **READERS, **keywords)

    with pytest.raises(InfeasibleTaskError, match="never done.*max_visits"):
        corridor(max_visits=1)
    with pytest.warns(TaskWarning, match="never-done"):
        env = corridor()
    assert env.shield.max_gap is None


@pytest.mark.parametrize("dock_ends", [False, True])
def test_the_deadline_is_tight(dock_ends):
    def corridor(steps):
        env = gym.wrappers.TimeLimit(Corridor(dock_ends=dock_ends), steps)
        return shield_env(env, "F[0:9] dock & G !pit", **READERS, max_visits=1)

    assert all(steps[-1][0] == 5 for steps in episodes(corridor(4), 5))
    with pytest.raises(GapTooSmallError, match="at least 4 steps"):
        corridor(3)


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        ("F dock", True),
        ("FG dock", True),
        ("F dock & G(dock -> XX !dock)", False),
        ("GF dock & GF !dock", False),
    ],
)
def test_the_last_state_is_judged_whatever_the_model_says_of_it(formula, holds):
    moves = {cell: [(max(cell - 1, 1), 1), (min(cell + 1, 5), 1)] for cell in range(1, 6)}
    task = Task(TransitionSystem.from_moves(moves, 1, {5: "dock"}), formula)
    env = ShieldWrapper(Corridor(dock_ends=True), task, cell_of, shield="safety")
    env.reset()
    *_, (_, _, terminated, _, info) = (env.step(1) for _ in range(4))
    assert (terminated, info["accepting"], info["violated"]) == (True, holds, not holds)


def test_a_long_episode_is_judged_from_its_start():
    moves = {cell: [(max(cell - 1, 0), 1), (min(cell + 1, 5), 1)] for cell in range(6)}
    task = Task(TransitionSystem.from_moves(moves, 1, {3: "key", 5: "dock"}), "F(key & X !key & XX key)")
    for detour, holds in (([1, 0], True), ([], False)):
        env = ShieldWrapper(Corridor(dock_ends=True), task, cell_of, shield="off")
        env.reset()
        start = [1, 1, *detour, 0, 0] if detour else []
        for action in [*start, *[1, 0] * 600, 1, 1, 1, 1]:
            info = env.step(action)[4]
        assert info["accepting"] == holds
