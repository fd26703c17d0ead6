import copy
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from rhltl_gym import InputError, LimitError, ResetNeededError, Shield, load_task
from rollouts import (
    ENV_IDS,
    RECORDED,
    assert_same,
    make,
    rollout,
    summary_of_trajectory,
    through_read_only_memory,
)

every_id = pytest.mark.parametrize("env_id", ENV_IDS)
both_kinds = pytest.mark.parametrize("kind", ["single", "vector"])


@every_id
@pytest.mark.gymnasium
def test_gymnasiums_checker_has_no_complaint(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)


@every_id
@pytest.mark.gymnasium
def test_a_recorded_trajectory_guards_the_meaning_of_each_id(env_id):
    digest, *sums = summary_of_trajectory(env_id)
    assert digest == RECORDED[env_id][0]
    assert sums == pytest.approx(RECORDED[env_id][1:], rel=1e-7)


@every_id
@both_kinds
@pytest.mark.gymnasium
def test_a_copy_in_mid_episode_goes_on_the_same(env_id, kind):
    env = make(env_id, kind)
    env.reset(seed=0)
    rollout(env, 37)
    twins = [copy.deepcopy(env), *(pickle.loads(pickle.dumps(env, protocol)) for protocol in (4, 5))]
    twins.append(through_read_only_memory(env))
    expected = rollout(env, 100)
    for twin in twins:
        assert_same(rollout(twin, 100), expected)


@pytest.mark.parametrize("name", ["case-study", "slippery"])
def test_a_shield_or_a_task_from_read_only_memory_runs_with_the_usual_kernels(name):
    def walk(shield):
        system = shield.task.system
        for _ in range(30):
            action = shield.resolve(1)
            shield.step(action, arrived=system.states[system.successors[shield.state, action]])
        return shield.info()

    shield = Shield(load_task(name))
    expected = walk(Shield(through_read_only_memory(shield.task)))
    assert walk(through_read_only_memory(shield)) == expected == walk(shield)
    assert all(array.flags.writeable for array in arrays_in(through_read_only_memory(shield).tables.rules))


@both_kinds
@pytest.mark.gymnasium
def test_an_unknown_keyword_is_a_type_error_in_pythons_own_words(kind):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make("RHLTL-Grid-v0", kind, frameskip=1)


def test_a_pickle_goes_on_the_same_in_a_new_process():
    envs = [
        make(env_id, kind, render_mode="rgb_array") for env_id in ENV_IDS for kind in ("single", "vector")
    ]
    for env in envs:
        env.reset(seed=0)
        rollout(env, 37)
    envs[0].render()
    script = (
        "import pickle, sys; envs = pickle.load(sys.stdin.buffer); from rollouts import rollout;"
        "pickle.dump([rollout(env, 100) for env in envs], sys.stdout.buffer)"
    )
    support = Path(__file__).parents[1] / "support"
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(envs), cwd=support)
    assert_same(pickle.loads(output), [rollout(env, 100) for env in envs])


def arrays_in(value):
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value]
    parts = (
        value.values()
        if isinstance(value, dict)
        else value
        if isinstance(value, tuple | list | np.ndarray)
        else ()
    )
    return [array for part in parts for array in arrays_in(part)]


@every_id
@pytest.mark.parametrize(
    ("kind", "keywords"), [("single", {}), ("vector", {}), ("vector", {"autoreset_mode": "same_step"})]
)
def test_what_is_returned_belongs_to_the_caller(env_id, kind, keywords):
    env, twin = (make(env_id, kind, max_episode_steps=7, **keywords) for _ in range(2))
    spoilt, kept = env.reset(seed=0), [twin.reset(seed=0)]
    snapshots = copy.deepcopy(kept)
    for step in range(30):
        for array in arrays_in(spoilt):
            array[...] = 1
        spoilt = rollout(env, 1, step)
        kept.append(rollout(twin, 1, step))
        snapshots.append(copy.deepcopy(kept[-1]))
        assert_same(spoilt, kept[-1])
    assert_same(kept, snapshots)


@every_id
@both_kinds
@pytest.mark.gymnasium
def test_resets_and_seeds(env_id, kind):
    used, fresh = make(env_id, kind), make(env_id, kind)
    used.reset(seed=9)
    rollout(used, 41)
    first = used.reset(seed=1)
    assert_same(first, fresh.reset(seed=1))
    assert_same(rollout(used, 50), rollout(fresh, 50))
    second = used.reset()
    assert_same(second, fresh.reset())
    worlds = np.vstack([first[0], second[0]])
    assert len(np.unique(worlds, axis=0)) == len(worlds)


@every_id
@both_kinds
def test_a_bad_action_is_refused_and_changes_nothing(env_id, kind):
    env, twin = make(env_id, kind), make(env_id, kind)
    with pytest.raises(ResetNeededError, match="reset"):
        env.unwrapped.step(np.zeros(3, int) if kind == "vector" else 0)
    with pytest.raises(ResetNeededError, match="reset"):
        env.unwrapped.action_masks()
    env.reset(seed=0), twin.reset(seed=0)
    values = [env.unwrapped.task.system.num_actions, -1, -2, 0.5, np.nan, 2**70, None, "0", [0, 1]]
    batches = [[0, value, 0] for value in values] + [0, [0], [0] * 4, [[0]] * 3]
    for action in batches if kind == "vector" else [*values, np.array([[0]]), True]:
        with pytest.raises(InputError, match="action"):
            env.step(action)
    for action in (np.int64(1), np.uint8(0), np.array(2), np.array(1, np.int32)):
        as_given, as_int = ([value] * 3 if kind == "vector" else value for value in (action, int(action)))
        assert_same(env.step(as_given), twin.step(as_int))


@every_id
@both_kinds
@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("horizon", 0),
        ("horizon", 2.5),
        ("shield", "enrgy"),
        ("max_gap", -1),
        ("max_gap", 2),
        ("on_masked", "ignore"),
        ("decay", np.nan),
        ("spawn_probability", 1.5),
        ("move_cost", "1"),
        ("visible_radius", -1),
        ("reward_range", (5, 1)),
        ("reward_function", 3),
        ("task", 3),
        ("horizn", 4),
    ],
)
def test_a_bad_keyword_is_named(env_id, kind, keyword, value):
    with pytest.raises(InputError, match=keyword):
        make(env_id, kind, **{keyword: value})


@every_id
@pytest.mark.gymnasium
def test_the_time_limit_truncates_with_the_true_last_observation(env_id):
    limit = gym.spec(env_id).max_episode_steps
    single, endless = gym.make(env_id), gym.make(env_id, max_episode_steps=-1)
    vector = gym.make_vec(env_id, 1, autoreset_mode="same_step")
    _, first = single.reset(seed=0)
    endless.reset(seed=0), vector.reset(seed=0)
    for step in range(1, limit + 1):
        last, _, terminated, truncated, _ = single.step(0)
        _, _, terminations, truncations, infos = vector.step([0])
        assert (terminated, truncated) == (terminations[0], truncations[0]) == (False, step == limit)
        assert_same(last, endless.step(0)[0])
    assert_same(infos["final_obs"][0], last)
    assert_same(infos["action_mask"][0], first["action_mask"])


def test_with_the_shield_off_a_violation_terminates():
    env = gym.make("RHLTL-Grid-v0", shield="off")
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 1, 1, 0, 0, 0, 0, 0]
    observation, _, terminated, _, info = env.step(2)
    assert (terminated, info["violated"], info["energy"]) == (True, True, np.inf)
    assert observation in env.observation_space
    with pytest.raises(ResetNeededError):
        env.step(0)


def test_the_observation_holds_what_its_parts_say():
    env = gym.make("RHLTL-Grid-v0", max_gap=30)
    env.reset(seed=0)
    parts, task = env.unwrapped.layout.parts, load_task("case-study")
    for observation, _, _, _, info, _ in rollout(env, 99):
        row, column = state = task.system.states[info["state"]]
        assert np.flatnonzero(observation[parts["position"]][2:]).tolist() == [row, 10 + column]
        assert task.energy(state, observation[parts["automaton"]].argmax()) == pytest.approx(info["energy"])
        assert observation[parts["energy"]] * task.level_energies[-1] == pytest.approx(info["energy"])
        assert observation[parts["mask"]].tolist() == info["action_mask"].tolist()
    assert gym.make("RHLTL-Random-v0", size=90).observation_space == env.observation_space


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: gym.make("RHLTL-Random-v0", size=5000), "25,000,000 cells"),
        (lambda: gym.make("RHLTL-Grid-v0", horizon=65), "65 bits"),
        (lambda: gym.make("RHLTL-Random-v0", size=316, horizon=64), "would need about"),
        (lambda: gym.make("RHLTL-Random-v0", size=100, visible_radius=1e4), "visible states"),
        (lambda: gym.make_vec("RHLTL-Grid-v0", 10**9), "1,616.0 GB"),
    ],
)
def test_input_past_a_limit_is_refused_with_the_size_it_would_need(build, size):
    with pytest.raises(LimitError, match=size):
        build()
