"""A finite env's hidden counter, judged by the same env with the counter in `state_of`."""

import copy
import re

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import (
    InfeasibleTaskError,
    InputError,
    LimitError,
    ModelMismatchError,
    RiskTooSmallError,
    TaskWarning,
    shield_env,
)
from wrapped_play import episodes

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")


class Ladder(gym.Env):
    """Down, rest and up, on rungs 0 to `top`. A climb succeeds with the chance `grip`."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(20)

    def __init__(self, limit, terminates=True, grip=1.0, top=3):
        self.limit, self.terminates, self.grip, self.top = limit, terminates, grip, top

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rung = self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        if action != 2 or self.np_random.random() < self.grip:
            self.rung = min(max(self.rung + int(action) - 1, 0), self.top)
        is_up = self.time >= self.limit
        return self.rung, 0.0, is_up and self.terminates, is_up and not self.terminates, {}


class TabledLadder(Ladder):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.P = [
            [
                [(1.0, max(rung - 1, 0), 0, False)],
                [(1.0, rung, 0, False)],
                [(self.grip, min(rung + 1, self.top), 0, False), (1 - self.grip, rung, 0, False)],
            ]
            for rung in range(self.top + 1)
        ]


def labels_of(env):
    return {0: "floor", 2: "high", env.top: "top"}.get(env.rung)


def hidden(env, formula, **keywords):
    return shield_env(env, formula, state_of=lambda env: env.rung, labels_of=labels_of, **keywords)


def shown(env, formula, **keywords):
    return shield_env(
        env, formula, state_of=lambda env: (env.rung, env.time), labels_of=labels_of, **keywords
    )


def play(env, count=15):
    """The masks and the verdict of each episode."""
    return [
        [(step[4]["action_mask"].tolist(), step[4]["violated"]) for step in steps]
        for steps in episodes(env, count)
    ]


def violations(env, count=15):
    return sum(steps[-1][4]["violated"] for steps in episodes(env, count))


@pytest.mark.parametrize(
    ("ladder", "formula", "keywords"),
    [
        ((6, True, 0.9), "F top", {"risk": 0.1}),
        ((6, False, 0.9), "F top", {"risk": 0.1}),
        ((7, True, 0.8), "F top", {"round_risk": 0.2, "max_visits": 1}),
        ((7, True, 0.8), "GF top", {"risk": 0.2, "mean_gap": 9}),
        ((7, True, 0.8), "F top", {"risk": 0.2, "shield": "safety"}),
        ((3, True, 0.9), "F top", {"risk": 0.3}),
        ((4, True, 0.9, 9), "F high", {"risk": 0.1}),
        ((9, True), "GF top", {}),
        ((9, True), "GF top", {"shield": "deadline"}),
        ((9, True), "F top", {"shield": "safety"}),
        ((9, True), "F top", {"max_gap": 30}),
        ((9, False), "F top", {"mean_gap": 30}),
        ((9, True), "G(high -> X !high)", {}),
    ],
)
def test_the_masks_are_those_of_the_counter_in_the_state(ladder, formula, keywords):
    env = hidden(Ladder(*ladder), formula, **keywords)
    assert play(env) == play(shown(Ladder(*ladder), formula, **keywords))
    assert any(not all(mask) for steps in play(env) for mask, _ in steps)


@pytest.mark.parametrize("kind", [Ladder, TabledLadder])
@pytest.mark.parametrize("terminates", [True, False])
def test_an_idle_policy_runs_out_no_more_often_than_the_risk(kind, terminates):
    env, late = hidden(kind(5, terminates, 0.9), "F top", risk=0.15), 0
    for seed in range(200):
        env.reset(seed=seed)
        while not ((step := env.step(1))[0] == 3 or step[2] or step[3]):
            pass
        late += step[0] != 3
    assert 0 < late <= 200 * 0.2


def test_a_table_may_have_states_that_only_the_last_step_leaves():
    assert violations(hidden(TabledLadder(4, top=9), "GF high")) == 0


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("F top", {}),
        ("G !top", {}),
        ("F[0:9] top", {}),
        ("GF top & GF floor", {"max_visits": 1}),
        ("GF top & GF floor", {"max_visits": 2}),
    ],
)
def test_a_promise_that_covers_the_last_step_needs_no_larger_model(formula, keywords):
    env = hidden(Ladder(60), formula, max_states=10, **keywords)
    for action in range(3):
        env.reset(seed=0)
        while not (step := env.step(action))[2]:
            pass
        assert not step[4]["violated"]


def test_only_the_limit_that_comes_first_counts():
    limited = gym.wrappers.TimeLimit
    assert violations(hidden(limited(Ladder(9), 8), "GF top & GF floor")) == 0
    for time_limit in (9, 10):
        assert play(hidden(limited(Ladder(9), time_limit), "GF top")) == play(shown(Ladder(9), "GF top"))


def test_a_patrol_that_a_counter_terminates_is_refused_and_a_time_limit_serves():
    with pytest.raises(InfeasibleTaskError, match="after 30 steps by a counter.*put a TimeLimit"):
        hidden(Ladder(30), "GF top & GF floor")
    assert violations(hidden(gym.wrappers.TimeLimit(Ladder(np.inf), 30), "GF top & GF floor")) == 0


def test_what_cant_be_kept_up_for_ever_may_be_until_the_counter_ends_it():
    class Escalator(Ladder):
        def step(self, action):
            self.rung += self.np_random.random() < 0.3
            return super().step(max(action, 1))

    assert violations(hidden(Escalator(4, top=6), "G !top")) == 0


def test_too_many_states_are_refused_with_a_number_that_will_do():
    with pytest.raises(LimitError, match="each state at each step") as caught:
        hidden(Ladder(30), "GF top", max_states=50)
    enough = int(re.search(r"max_states=(\d+)", str(caught.value))[1])
    assert violations(hidden(Ladder(30), "GF top", max_states=enough)) == 0


def test_a_truncation_that_no_risk_was_given_for_is_warned_of():
    with pytest.warns(TaskWarning, match="truncates after 6 steps.*Pass risk="):
        hidden(Ladder(6, False, 0.5), "F top")
    with pytest.raises(RiskTooSmallError) as caught:
        hidden(Ladder(6, False, 0.5), "F top", risk=0.1)
    assert caught.value.least == pytest.approx((1 + 6 + 15) / 64)  # fewer than 3 grips in 6 tries


def test_a_count_that_varies_is_refused_until_it_is_in_the_state():
    class Tiring(Ladder):
        def step(self, action):
            self.time -= action == 1  # Resting is free.
            return super().step(action)

    with pytest.warns(TaskWarning), pytest.raises(InputError, match="Put the counter in state_of"):
        hidden(Tiring(30), "GF top")
    assert violations(shown(Tiring(30), "GF top")) == 0


def test_labels_are_still_checked_and_a_push_is_recovered_from():
    env = hidden(Ladder(9), "GF top", on_mismatch="recover")
    for rung in (0, 3):  # By step 2, the model can reach the first and not the second.
        env.reset(seed=0)
        env.step(2)
        env.unwrapped.rung = 3 if rung else -1
        steps = [env.step(2 if rung else 1) for _ in range(8)]
        assert steps[0][4]["mismatch"] and steps[-1][2] and steps[-1][4]["accepting"]
    env = hidden(Ladder(9), "GF top")
    env.reset(seed=0)
    env.unwrapped.top = 1
    with pytest.raises(ModelMismatchError, match="has the labels"):
        env.step(2)


def rung_of(env):
    return env.rung


def test_an_episode_in_a_model_that_counts_steps_can_be_copied():
    env = shield_env(Ladder(9), "GF top", state_of=rung_of, labels_of=labels_of, on_mismatch="recover")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    assert [twin.step(0)[0] for _ in range(9)] == [env.step(0)[0] for _ in range(9)]


class Skip(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_a_wrapper_that_repeats_is_refused_inside_and_works_outside():
    def inner():
        return gym.wrappers.TimeLimit(Ladder(np.inf), 10)

    with pytest.raises(InputError, match=r"up to 2 of the env's.*Skip\(shield_env\(\.\.\.\)\)"):
        hidden(Skip(inner()), "F top", trust=[Skip])
    env = Skip(hidden(inner(), "F top"))
    env.reset(seed=0)
    assert any(env.step(1)[4]["accepting"] for _ in range(5))


def test_among_others_no_deadline_is_sure_to_come_before_the_counter():
    def shielded(env, formula):
        env.unwrapped.others = [9]
        readers = {"state_of": lambda e: e.rung, "labels_of": lambda e: {"top"} if e.rung == 3 else set()}
        return shield_env(env, formula, movers_of=lambda e: e.others, **readers)

    with pytest.raises(InputError, match="others may hold the agent up.*TimeLimit"):
        shielded(Ladder(40), "F top").reset()
    assert not shielded(gym.wrappers.TimeLimit(Ladder(10**6), 40), "F top").reset()[1]["violated"]
    assert not shielded(Ladder(40), "G !top").reset()[1]["violated"]
