import copy
import pickle

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from gymnasium.utils.env_checker import check_env

from rhltl_gym import (
    Automaton,
    FormulaError,
    GapTooSmallError,
    InfeasibleTaskError,
    InputError,
    ModelMismatchError,
    ResetNeededError,
    ShieldWrapper,
    Task,
    TaskWarning,
    shield_env,
    system_from_toy_text,
)
from wrapped_play import episodes

TAXI = next(name for name in gym.registry if name.startswith("Taxi"))
LAKE, CLIFF = "F goal & G !hole", "F goal & G !cliff"


def lake(**keywords):
    return gym.make("FrozenLake-v1", **{"is_slippery": False} | keywords)


@pytest.mark.parametrize(
    ("name", "keywords", "formula", "last_reward"),
    [
        ("FrozenLake8x8-v1", {"is_slippery": False}, LAKE, 1),
        ("FrozenLake-v1", {"is_slippery": False, "desc": ["SFHS", "FHFF", "FFFG"]}, LAKE, 1),
        ("CliffWalking-v1", {}, CLIFF, -1),
        (TAXI, {}, "F delivered", 20),
    ],
)
@pytest.mark.parametrize("masked", [True, False])
def test_a_random_agent_always_succeeds(name, keywords, formula, last_reward, masked):
    env = shield_env(gym.make(name, **keywords), formula)
    assert isinstance(env, ShieldWrapper)
    for steps in episodes(env, 30, masked=masked):
        assert steps[-1][1:3] == (last_reward, True)
        assert all(reward != -100 and not info["violated"] for _, reward, _, _, info in steps)
        assert [info["accepting"] for *_, info in steps] == [False] * (len(steps) - 1) + [True]
        assert all(info["state"] == observation for observation, *_, info in steps)


def test_taxi_carries_from_the_pickup_to_the_delivery():
    env = shield_env(gym.make(TAXI), "F delivered & G(carrying -> X(carrying | delivered))")
    for steps in episodes(env, 10):
        system = env.shield.task.system
        for observation, _, _, _, info in steps:
            _, _, passenger, destination = env.unwrapped.decode(observation)
            expected = {4: {"carrying"}, destination: {"delivered"}}.get(passenger, set())
            assert system.labels_of(system.states[info["state"]]) == expected


@pytest.mark.parametrize("horizon", [1, 4, 12])
def test_the_default_deadline_is_the_time_limit_exactly(horizon):
    def stalled(limit):
        """The steps of a policy that goes for the goal only when it must."""
        env = shield_env(lake(desc=["SFFFG"], max_episode_steps=limit), LAKE, horizon=horizon)
        _, info = env.reset()
        for count in range(1, limit + 1):
            _, reward, terminated, _, info = env.step(info["action_mask"].argmax())
            if terminated:
                assert reward == 1 and info["accepting"] and not info["violated"]
                return count
        return None

    assert stalled(4) == 4
    assert stalled(9) == 9 if horizon > 9 else stalled(9) <= 9
    with pytest.raises(GapTooSmallError, match="at least 4 steps.* after 3") as refused:
        stalled(3)
    assert shield_env(lake(desc=["SFFFG"], max_episode_steps=3), LAKE, max_gap=refused.value.least)


def test_only_an_ending_task_under_a_time_limit_gets_a_deadline():
    assert shield_env(lake(), LAKE).shield.max_gap == 101
    assert shield_env(lake(), LAKE, max_gap=30).shield.max_gap == 30
    assert shield_env(lake(), LAKE, shield="safety").shield.max_gap is None
    assert shield_env(lake(max_episode_steps=-1), LAKE).shield.max_gap is None
    assert shield_env(gym.wrappers.TimeLimit(lake(), 20), LAKE).shield.max_gap == 21


@pytest.mark.parametrize("limit", [1, 50])
@pytest.mark.parametrize(("name", "formula"), [("CliffWalking-v1", CLIFF), ("FrozenLake-v1", LAKE)])
def test_a_fall_is_a_violation_at_its_own_step_even_the_last(name, formula, limit):
    keywords = {"desc": ["SF", "HG"]} if "Lake" in name else {}
    env = shield_env(
        gym.make(name, is_slippery=False, max_episode_steps=limit, **keywords), formula, shield="off"
    )
    env.reset()
    _, _, terminated, _, info = env.step(1)
    assert terminated and info["violated"] and not info["accepting"]
    with pytest.raises(ResetNeededError):
        env.step(0)


def test_a_task_may_ask_for_a_fall_which_costs_no_extra_step():
    env = shield_env(gym.make("CliffWalking-v1", max_episode_steps=14), "F cliff & F goal")
    for steps in episodes(env, 3):
        assert [reward for _, reward, *_ in steps] == [-100] + [-1] * 13
        assert steps[-1][2] and steps[-1][4]["accepting"]


def test_labels_of_ones_own_see_a_fall_too():
    def labels_of(env):
        return "home" if env.s == 47 else "drop" if env.s > 36 else None

    env = shield_env(gym.make("CliffWalking-v1"), "F home & G !drop", labels_of=labels_of)
    assert all(reward == -1 for steps in episodes(env, 10) for _, reward, *_ in steps)


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("is_slippery", [False, True])
@pytest.mark.parametrize(
    ("formula", "label_of"),
    [
        ("G(!home -> G !home)", lambda cell: "home" if cell == 36 else None),
        ("G !drop", lambda cell: "drop" if 36 < cell < 47 else None),
        ("G ground", lambda cell: None if 36 < cell < 47 else "ground"),
    ],
)
def test_a_fall_has_the_labels_of_the_cliff_and_of_the_start(formula, label_of, is_slippery, by_hand):
    walk = gym.make("CliffWalking-v1", is_slippery=is_slippery, max_episode_steps=30)
    if by_hand:
        env = ShieldWrapper(
            walk, Task(system_from_toy_text(walk, label_of), formula), lambda e: e.s, shield="off"
        )
    else:
        env = shield_env(walk, formula, labels_of=lambda e: label_of(e.s), shield="off")
    broken = 0
    for steps in episodes(env, 30):
        has_left = False
        for cell, reward, _, _, info in steps:
            assert info["violated"] == (has_left and cell == 36 if "home" in formula else reward == -100)
            has_left, broken = has_left or cell != 36, broken + info["violated"]
    assert broken >= 5


def test_a_map_that_changes_at_each_reset_is_modelled_afresh():
    class Thawing(FrozenLakeEnv):
        def reset(self, *, seed=None, options=None):
            super().__init__(desc=generate_random_map(5, 0.6, seed), is_slippery=False)
            return super().reset(seed=seed)

    env = shield_env(Thawing(desc=generate_random_map(5, 0.6, 0), is_slippery=False), LAKE)
    assert all(steps[-1][1] == 1 for steps in episodes(env, 20))


def test_an_env_that_departs_from_its_model_raises():
    env = shield_env(lake(), LAKE)
    env.reset()
    env.unwrapped.s = 8
    with pytest.raises(ModelMismatchError, match="After action 2 from 0 the env is in state 9"):
        env.step(2)
    env.reset()
    env.unwrapped.P[0][2] = [(1.0, 1, 0, True)]
    with pytest.raises(ModelMismatchError, match="terminated in state 1"):
        env.step(2)
    assert not env.reset()[1]["action_mask"][2]  # the edited table is read at the reset


@pytest.mark.parametrize(
    ("make", "formula", "error", "words"),
    [
        (lake, "F gaol", FormulaError, "(?s)Did you mean 'goal'.*labels of FrozenLake-v1: goal, hole.$"),
        (lambda: gym.make(TAXI), "F goal", FormulaError, "carrying, delivered"),
        (lambda: lake(desc=["SHG"]), LAKE, InfeasibleTaskError, "'goal' can't be reached"),
        (lambda: gym.make(TAXI, fickle_passenger=True), "F delivered", InputError, "fickle"),
        (lambda: gym.make("Blackjack-v1"), "F goal", InputError, "Blackjack-v1.*state_of"),
        (lambda: gym.make("RHLTL-Grid-v0"), "F base", InputError, "a shield already"),
        (lambda: gym.make_vec("FrozenLake-v1", 2), LAKE, InputError, "not a batch"),
        (lambda: "FrozenLake-v1", LAKE, InputError, r"gym\.make\('FrozenLake-v1'\)"),
        (lake, None, InputError, "a formula as a string"),
        (lake, {"eventually": "goal"}, InputError, "a formula as a string"),
    ],
)
def test_what_cant_be_done_is_refused_before_any_reset(make, formula, error, words):
    with pytest.raises(error, match=words):
        shield_env(make(), formula)


def test_an_infeasible_layout_raises_or_is_redrawn():
    def islands(formula=LAKE, **keywords):
        return shield_env(lake(desc=["SHSG"]), formula, **keywords)

    with pytest.raises(InfeasibleTaskError, match='on_infeasible="redraw"'):
        list(episodes(islands(), 20))
    env = islands(on_infeasible="redraw")
    assert all(steps[-1][1] == 1 for steps in episodes(env, 20)) and 5 < env.redraws < 50
    with pytest.raises(InfeasibleTaskError, match="100 layouts before it"):
        islands("F goal & F hole", on_infeasible="redraw").reset(seed=0)


def test_a_formula_may_be_a_nested_tuple():
    env = shield_env(lake(), ("until", ("not", "hole"), "goal"))
    assert all(steps[-1][1] == 1 for steps in episodes(env, 3))


def test_declaring_a_label_that_the_env_never_has_is_no_guard():
    with pytest.raises(FormulaError) as refused:
        shield_env(lake(), "F goal & G !pit")
    assert "declared" not in str(refused.value)
    with pytest.warns(TaskWarning, match="unused-label: FrozenLake-v1 never has the label 'pit'"):
        shield_env(lake(), "F goal & G !pit", labels=["pit"])


def test_a_misspelt_keyword_is_named():
    with pytest.raises(InputError, match="Did you mean 'max_gap'"):
        shield_env(lake(), LAKE, maxgap=3)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("as_automaton", [False, True])
def test_it_passes_gymnasiums_checker_and_survives_copying_and_json(as_automaton):
    formula = Automaton.from_formula("F delivered") if as_automaton else "F delivered"
    env = shield_env(gym.make(TAXI), formula, horizon=6)
    check_env(env, skip_render_check=True)
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    for each in (env, rebuilt):
        each.reset(seed=0), each.step(2)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), rebuilt]
    for action in (0, 0, 3, 1, 4, 5):
        state, *_, info = env.step(action)
        for twin in twins:
            assert twin.step(action)[0] == state
            assert twin.action_masks().tolist() == info["action_mask"].tolist()
    assert len({each.reset(seed=1)[0] for each in (env, *twins)}) == 1
