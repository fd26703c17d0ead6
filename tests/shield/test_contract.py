import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import (
    InputError,
    Option,
    RHLTLEnv,
    Settings,
    Shield,
    ShieldWrapper,
    Task,
    TransitionSystem,
    load_task,
    register_shield,
    shield_env,
)
from wrapped_play import READERS, Corridor, cell_of

ROW = 'version = 1\nformula = "GF dock"\nneighbours = 4\nmap = "@...D"\n{}\n[legend]\nD = "dock"\n'
WEST = 3


def row(tmp_path, lines=""):
    (tmp_path / "task.toml").write_text(ROW.format(lines))
    return Task.from_file(tmp_path / "task.toml")


def test_an_outside_shield_runs_alone(toy_shield, tmp_path):
    shield, cells = Shield(row(tmp_path), mode="leash", leash=0), []
    for _ in range(4):
        cells.append((shield.step(WEST), shield.state, shield.info()["energy"]))
    assert cells == [(1, 1, 40), (1, 2, 30), (1, 3, 20), (1, 4, 10)]
    shield.reset(state=(0, 3))
    assert (shield.state, shield.step(WEST), shield.step(WEST)) == (3, WEST, 1)
    assert shield.gap_bound is None and shield.info()["leash_left"] == 0


def test_it_runs_alike_in_the_single_env_and_in_the_batch(toy_shield):
    keywords, generator = {"shield": "leash", "leash": 2, "max_episode_steps": 500}, np.random.default_rng(0)
    env, envs = gym.make("RHLTL-Grid-v0", **keywords), gym.make_vec("RHLTL-Grid-v0", 3, **keywords)
    shield, visits = Shield(load_task("case-study"), leash=2), 0
    env.reset(seed=0), envs.reset(seed=0)
    for actions in generator.integers(8, size=(400, 3)):
        observation, reward, _, _, info = env.step(actions[0])
        observations, rewards, _, _, infos = envs.step(actions)
        assert shield.step(actions[0]) == info["executed_action"] and shield.info().items() <= info.items()
        assert (observation == observations[0]).all() and observation in env.observation_space
        assert (reward, info["leash_left"]) == (rewards[0], infos["leash_left"][0])
        parts = env.unwrapped.layout.parts
        assert observation[parts["leash_left"]] == pytest.approx(info["leash_left"] / 3)
        assert (observation[parts["mask"]] == shield.action_masks()).all()
        visits += info["accepting"]
    assert visits >= 2
    twin = pickle.loads(pickle.dumps(env))
    assert (twin.step(0)[0] == env.step(0)[0]).all()


def test_it_runs_in_the_wrapper(toy_shield):
    explored = shield_env(Corridor(), "GF dock & G !pit", leash=1, **READERS)
    for env in (explored, ShieldWrapper(Corridor(), explored.shield.task, cell_of, shield="leash", leash=1)):
        env.reset()
        steps = [env.step(0) for _ in range(30)]
        assert {cell for cell, *_ in steps} == {1, 2, 3, 4, 5} and "leash_left" in steps[-1][4]


def test_its_option_is_a_checked_keyword_and_a_key_of_a_task_file(toy_shield, tmp_path):
    assert all("leash" in inspect.signature(each).parameters for each in (Shield, RHLTLEnv, shield_env))
    task = row(tmp_path, "leash = 7")
    assert (
        Shield(task).info()["leash_left"] == Shield(Task.from_dict(task.to_dict())).info()["leash_left"] == 7
    )
    assert Shield(task, leash=1).info()["leash_left"] == 1 and Shield(task, mode="safety").mode == "safety"
    with pytest.raises(InputError, match=r"task.toml.*5.*leash must be"):
        row(tmp_path, "leash = -1")
    with pytest.raises(InputError, match="leash needs shield=\"leash\", not 'energy'"):
        Shield(task, mode="energy", leash=1)
    with pytest.raises(InputError, match="max_gap needs shield=\"energy\", not 'leash'"):
        Shield(task, mode="leash", max_gap=9)
    with pytest.raises(InputError, match="portable.*can't read the parts of shield='leash'"):
        RHLTLEnv(task, observation="portable")


def test_with_no_such_shield_its_names_are_unknown():
    with pytest.raises(TypeError, match="unexpected keyword argument 'leash'"):
        Shield(load_task("case-study"), leash=1)
    with pytest.raises(InputError, match="'energy', 'budget', 'deadline', 'safety'"):
        Shield(load_task("case-study"), mode="leash")


@pytest.mark.parametrize(
    ("mode", "option"), [("energy", "x"), ("safety", "x"), ("y", "risk"), ("y", "decay")]
)
def test_a_name_that_is_taken_is_refused(toy_shield, mode, option):
    class Other(toy_shield):
        modes = {mode: [Option(option, int, "", lambda _, value: value)]}

    with pytest.raises(InputError, match="is taken"):
        register_shield(Other)


def test_a_task_file_may_choose_the_shield_and_its_deadline(tmp_path):
    task = row(tmp_path, 'shield = "budget"\nmax_gap = 9')
    assert (Shield(task).mode, Shield(task).gap_bound, RHLTLEnv(task).gap_bound) == ("budget", 9, 9)
    assert Shield(task, mean_gap=12).gap_bound == 12 and Shield(task, mode="off").max_gap is None
    assert task.to_dict()["version"] == 3 and Task.from_dict(task.to_dict()).settings == task.settings
    with pytest.raises(InputError, match="Give one of the two"):
        row(tmp_path, "mean_gap = 9\nmax_gap = 9")
    with pytest.raises(InputError, match="max_gap needs a deterministic system"):
        Shield(Task(TransitionSystem.from_ascii("@.\n..", slip=0.1), "true", Settings().updated(max_gap=9)))
