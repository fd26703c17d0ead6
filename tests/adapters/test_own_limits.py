import gymnasium as gym
import pytest

from rhltl_gym import GapTooSmallError, InfeasibleTaskError, TaskWarning, shield_env
from wrapped_play import READERS, Corridor, corridor_labels, episodes

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")


class Timed(Corridor):
    """It truncates when `is_over(env, action)`."""

    def __init__(self, is_over, length=5, dock_ends=True):
        super().__init__(length, dock_ends)
        self.is_over = is_over

    def reset(self, *, seed=None, options=None):
        self.counts = {"steps": 0, "lefts": 0}
        return super().reset(seed=seed)

    def step(self, action):
        self.counts["steps"] += 1
        self.counts["lefts"] += action == 0
        cell, reward, terminated, _, info = super().step(action)
        return cell, reward, terminated, self.is_over(self, action), info


def after(limit):
    return lambda env, _: env.counts["steps"] == limit


def docks_in_time(env):
    return all(steps[-1][0] == env.unwrapped.length and steps[-1][2] for steps in episodes(env, 20))


def with_clock(env):
    return env.cell, env.counts["steps"]


@pytest.mark.parametrize("limit", [4, 5, 9, 100, 3000])
def test_a_hidden_clock_gives_the_deadline_of_a_time_limit(limit):
    env = shield_env(Timed(after(limit)), "F dock", **READERS)
    limited = shield_env(gym.wrappers.TimeLimit(Corridor(5, True), limit), "F dock", **READERS)
    assert env.shield.max_gap == limited.shield.max_gap == limit + 1
    assert not env.shield.task.differences(limited.shield.task) and docks_in_time(env)


@pytest.mark.parametrize("limit", [4, 9])
def test_a_clock_in_the_state_ends_the_model(limit):
    env = shield_env(Timed(after(limit)), "F dock", state_of=with_clock, labels_of=corridor_labels)
    assert env.shield.max_gap == limit + 1 and docks_in_time(env)


def test_a_limit_that_is_too_short_is_refused():
    with pytest.raises(GapTooSmallError, match="at least 19 steps.* after 9"):
        shield_env(Timed(after(9), length=20), "F dock", **READERS)
    formula, timed = "GF dock & GF !dock & G !pit", Timed(after(9), dock_ends=False)
    with pytest.raises(InfeasibleTaskError, match="leave the clock out of state_of"):
        shield_env(timed, formula, state_of=with_clock, labels_of=corridor_labels)
    assert all(len(steps) == 9 for steps in episodes(shield_env(timed, formula, **READERS), 3))


@pytest.mark.parametrize(
    "is_over",
    [
        lambda env, action: env.cell == 2 and action == 0,
        lambda env, action: action == 0 and env.np_random.random() < 0.01,
        lambda env, action: (env.cell == 2 and action == 0) or env.counts["steps"] >= 8,
    ],
)
def test_a_move_that_may_truncate_is_masked_until_the_task_is_done(is_over):
    assert docks_in_time(shield_env(Timed(is_over), "F dock", **READERS))
    watched = shield_env(gym.wrappers.TimeLimit(Timed(is_over), 50), "F dock", shield="off", **READERS)
    assert all(steps[-1][4]["accepting"] == (steps[-1][0] == 5) for steps in episodes(watched, 100))


def test_an_env_with_a_table_has_its_clock_found_too():
    class Tabled(gym.Env):
        action_space = observation_space = gym.spaces.Discrete(2)
        P, length = [[[(1.0, max(c - 1, 1), 0, False)], [(1.0, c + 1, 0, c == 4)]] for c in range(6)], 5

        def reset(self, *, seed=None, options=None):
            self.cell, self.time = 1, 0
            return 0, {}

        def step(self, action):
            (_, self.cell, _, ends), self.time = self.P[self.cell][action][0], self.time + 1
            return self.cell, 0, ends, self.time >= 7, {}

    env = shield_env(Tabled(), "F dock", **READERS)
    assert env.shield.max_gap == 8 and docks_in_time(env)


def test_a_clock_that_terminates_is_a_limit_too():
    class Ending(Timed):
        def step(self, action):
            cell, reward, terminated, is_up, info = super().step(action)
            return cell, reward, terminated or is_up, False, info

    env = shield_env(Ending(after(30), dock_ends=False), "F dock & G !pit", **READERS)
    assert env.shield.max_gap == 30
    assert all(len(steps) == 30 and steps[-1][4]["accepting"] for steps in episodes(env, 10))


def test_a_limit_that_cant_be_found_is_warned_of():
    with pytest.warns(TaskWarning, match="unseen-limit.*not always at the same step"):
        shield_env(Timed(lambda env, _: env.counts["lefts"] >= 30), "F dock", **READERS)
    env = shield_env(Timed(after(10_001), dock_ends=False), "GF dock & G !pit", **READERS)
    with pytest.warns(TaskWarning, match="unseen-limit.*Put a TimeLimit"):
        next(episodes(env, 1))


def test_moves_that_change_late_in_an_episode_are_warned_of():
    class Worn(Timed):
        def step(self, action):
            return super().step(action if self.counts["steps"] < 500 else 1)

    with pytest.warns(TaskWarning, match="state-left-out: At step 50[123]"):
        shield_env(Worn(after(-1)), "F dock", **READERS)
