import collections
import copy
import dataclasses
import itertools
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import debt_judge
from rhltl_gym import (
    Automaton,
    AutomatonInObservation,
    FormulaError,
    InfeasibleTaskError,
    InputError,
    LabelError,
    ModelMismatchError,
    ResetNeededError,
    ShieldWrapper,
    Task,
    TaskReward,
    TaskWarning,
    TransitionSystem,
    monitor_env,
    shield_env,
)
from rhltl_gym.wrappers import monitored_env
from scripted_labels import Scripted, scripted_labels
from wrapped_play import READERS, Corridor, corridor_labels

pytestmark = pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
LETTERS = [set(names) for size in range(4) for names in itertools.combinations("abc", size)]


def tile_label(env):
    return {b"G": "goal", b"H": "hole"}.get(env.desc.flat[env.s])


def on_lake(env):
    return monitor_env(env, "F goal & G !hole", labels_of=tile_label)


def verdicts(env, actions, seed=0):
    """(accepting, violated, terminated) at the reset and at each step, until the episode ends."""
    info = env.reset(seed=seed)[1]
    found = [(info["accepting"], info["violated"], False)]
    for action in actions:
        _, _, terminated, truncated, info = env.step(action)
        found.append((info["accepting"], info["violated"], terminated))
        if terminated or truncated:
            break
    return found


class AnyLabels(gym.Env):
    """Action i leads to letter i, so a model knows nothing that the formula doesn't."""

    action_space = observation_space = gym.spaces.Discrete(8)

    def reset(self, *, seed=None, options=None):
        self.s = seed
        return self.s, {}

    def step(self, action):
        self.s = action
        return self.s, 0.0, False, False, {}


def free_task(automaton, start):
    moves = {s: [(t, 1) for t in range(8)] for s in range(8)}
    return Task(TransitionSystem.from_moves(moves, start, dict(enumerate(LETTERS))), automaton, warn=False)


def compare_in_free_world(automaton, max_visits, draw, counts):
    start = draw.randrange(8)
    try:
        task = free_task(automaton, start)
        shielded = ShieldWrapper(AnyLabels(), task, lambda env: env.s, shield="off", max_visits=max_visits)
    except InfeasibleTaskError:
        return
    readers = {"labels_of": lambda env: LETTERS[env.s], "labels": ["a", "b", "c"]}
    monitored = monitor_env(AnyLabels(), automaton, max_visits=max_visits, **readers)
    for _ in range(20):
        actions = draw.choices(range(8), k=15)
        ours, theirs = verdicts(monitored, actions, start), verdicts(shielded, actions, start)
        if max_visits:  # a start is no visit, so what is said of it doesn't count
            ours, theirs = ours[1:], theirs[1:]
        if max_visits and theirs[-1][1] and ours != theirs:  # its debts can never all be paid
            assert ours[: len(theirs) - 1] == theirs[:-1] and not any(it[0] for it in ours[len(theirs) - 1 :])
            counts["in debt for ever"] += 1
        else:
            assert ours == theirs, (automaton.formula, start, actions)
            counts[ours[-1]] += 1


def compare_in_random_world(formula, automaton, draw, counts):
    world, max_visits = debt_judge.World(draw, False, True), draw.choice([None, 1, 2])
    keywords = {
        "labels_of": lambda env: env.labels[env.s],
        "labels": ["a", "b", "c"],
        "max_visits": max_visits,
    }
    try:
        shielded = shield_env(world, automaton, state_of=lambda env: env.s, shield="off", **keywords)
        shielded.reset(seed=0)
    except InfeasibleTaskError:
        return
    monitored = monitor_env(world, automaton, **keywords)
    for _ in range(20):
        actions = draw.choices(range(4), k=15)
        theirs, ours = verdicts(shielded, actions), verdicts(monitored, actions)
        if world.has_ended:
            holds = debt_judge.holds(formula, world.word)
            assert ours[-1] == (holds, not holds, True)
            counts["judged", holds] += 1
        elif ours[-1] == (True, False, True):
            assert debt_judge.is_done(formula, world.word)
            counts["done"] += 1
        # The model only ever adds violations, and takes visits away.
        for mine, its in zip(ours, theirs, strict=False):
            assert mine[1] <= its[1] and (max_visits or mine[0] >= its[0]), (automaton.formula, actions)


def compare(seed, counts):
    draw = random.Random(seed)
    formula = debt_judge.random_formula(draw)
    automaton = Automaton.from_formula(debt_judge.text(formula))
    for max_visits in (None, 1, 3):
        compare_in_free_world(automaton, max_visits, draw, counts)
    compare_in_free_world(dataclasses.replace(automaton, formula=None), 2, draw, counts)
    for _ in range(3):
        compare_in_random_world(formula, automaton, draw, counts)


def test_it_agrees_with_a_shield_that_is_off_on_random_formulas():
    counts = collections.Counter()
    for seed in range(6):
        compare(seed, counts)
    kinds = (True, False, True), (False, True, True), ("judged", True), ("judged", False), "done"
    assert all(counts[kind] > 5 for kind in kinds), counts


@pytest.mark.parametrize("is_slippery", [False, True])
def test_it_agrees_with_a_shield_that_is_off_on_the_lake(is_slippery):
    def lake():
        return gym.make("FrozenLake-v1", is_slippery=is_slippery)

    monitored, shielded = on_lake(lake()), shield_env(lake(), "F goal & G !hole", shield="off")
    endings = set()
    for seed in range(200):
        actions = random.Random(seed).choices(range(4), [1, 3, 3, 1], k=100)
        found = verdicts(monitored, actions, seed)
        assert found == verdicts(shielded, actions, seed)
        endings.add(found[-1])
    assert endings == {(True, False, True), (False, True, True)}


def test_a_model_sees_a_dead_end_before_the_labels_show_it():
    formula, actions = "F[0:4] dock", [1, 0, 1, 1, 1]
    shielded = shield_env(Corridor(), formula, shield="off", **READERS)
    monitored = monitor_env(Corridor(), formula, labels_of=corridor_labels)
    assert [len(verdicts(env, actions)) - 1 for env in (shielded, monitored)] == [2, 4]


def test_all_else_passes_through_and_an_ended_episode_needs_a_reset():
    env = monitor_env(Scripted([None, None, "a"], [None]), "G !a", labels_of=scripted_labels)
    with pytest.raises(ResetNeededError):
        env.step(0)
    env.reset()
    assert env.step(0) == (1, 5.0, False, False, {"own": 1, "accepting": True, "violated": False})
    assert env.step(0) == (2, 5.0, True, False, {"own": 1, "accepting": False, "violated": True})
    with pytest.raises(ResetNeededError):
        env.step(0)


def test_a_start_that_breaks_the_formula_ends_at_the_first_step():
    env = monitor_env(Scripted(["a"], [None]), "G !a", labels_of=scripted_labels)
    assert verdicts(env, [0, 0]) == [(False, True, False), (False, True, True)]


def test_box_actions_and_observations():
    def fast(env):
        return ["fast"] if abs(env.state[1]) > 3 else []

    env = monitor_env(gym.make("Pendulum-v1"), "G !fast", labels_of=fast)
    assert verdicts(env, [np.array([2], np.float32)] * 200)[-1] == (False, True, True)
    assert fast(env.unwrapped)


@pytest.mark.parametrize("has_formula", [True, False])
def test_many_labels_cost_no_list_of_their_sets(has_formula):
    names = [f"p{n}" for n in range(40)]
    automaton = Automaton.from_formula(f"G !({' | '.join(names)}) & F[0:5] goal")
    automaton = automaton if has_formula else dataclasses.replace(automaton, formula=None)
    for word, last in ((["goal"], (True, False, True)), (["p7"], (False, True, True))):
        env = monitor_env(Scripted([None], word), automaton, labels_of=scripted_labels, max_visits=1)
        assert verdicts(AutomatonInObservation(TaskReward(env, shaping=1)), [0] * 9)[-1] == last


def test_every_form_of_an_answer_means_the_same():
    shared = []

    def reused(names):
        shared[:] = names
        return shared

    word = [[], ["a"], ["a", "b"], [], ["b"], ["a"]]
    forms = [set, tuple, frozenset, iter, reused, np.array, lambda names: dict.fromkeys(names).keys()]
    found = [
        verdicts(
            monitor_env(Scripted([], word), "GF a & GF b", labels_of=lambda e, f=f: f(word[e.place])),
            [0] * 30,
        )
        for f in (list, *forms)
    ]
    assert found[1:] == found[:-1] and 5 < sum(it[0] for it in found[0]) < 15


def test_the_memo_stays_small_and_forgetting_changes_nothing(monkeypatch):
    def run():
        env = monitor_env(AnyLabels(), "GF a & GF b & GF c", labels_of=lambda env: LETTERS[env.s])
        return verdicts(env, random.Random(0).choices(range(8), k=300)), sum(map(len, env._memo.values()))

    whole, size = run()
    monkeypatch.setattr(monitored_env, "_MOST_REMEMBERED", 5)
    assert run()[0] == whole and run()[1] <= 5 < size


@pytest.mark.parametrize("step", [0, 2])
@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (ZeroDivisionError("oops"), "raised ZeroDivisionError"),
        (KeyError("oops"), "raised KeyError"),
        ("Dock", "'Dock', which is not a label. Did you mean 'dock'"),
        (["dock", "wall"], "'wall', which is not a label"),
        (True, "returned True"),
        (0, "returned 0"),
        ([["dock"]], r"returned \[\['dock'\]\]"),
        ({"dock": False}, "the names that hold"),
        (np.array(1.0), "returned array"),
    ],
)
def test_a_faulty_label_function_is_named_with_the_step(answer, said, step):
    def my_labels(env):
        if env.place == step and isinstance(answer, Exception):
            raise answer
        return answer if env.place == step else "dock"

    env = monitor_env(Scripted([], [None] * 4), "GF dock", labels_of=my_labels)
    with pytest.raises(LabelError, match=rf"At step {step}.*my_labels.*{said}") as caught:
        verdicts(env, [0] * 3)
    assert caught.value.step == pickle.loads(pickle.dumps(caught.value)).step == step
    assert caught.value.__cause__ is (answer if isinstance(answer, Exception) else None)
    with pytest.raises(ResetNeededError):
        env.step(0)


@pytest.mark.parametrize(
    ("fault", "kind", "said"),
    [
        (lambda: 1 / 0, LabelError, "raised ZeroDivisionError"),
        (lambda: 3.5, LabelError, "3.5"),
        (lambda: "wall", ModelMismatchError, "wall"),
    ],
)
def test_a_shield_names_a_faulty_label_function_too(fault, kind, said):
    is_broken = False

    def my_labels(env):
        return fault() if is_broken and env.cell == 3 else corridor_labels(env)

    def shielded():
        return shield_env(Corridor(), "GF dock", **READERS | {"labels_of": my_labels})

    env = shielded()
    env.reset(), env.step(1)
    is_broken = True
    with pytest.raises(kind, match=f"At step 2.*my_labels.*{said}"):
        env.step(1)
    if kind is LabelError:
        with pytest.raises(LabelError, match=f"While the env was modelled.*my_labels.*{said}"):
            shielded()


def test_bad_arguments_are_refused():
    good = {"env": Corridor(), "formula": "GF dock", "labels_of": corridor_labels}
    for change, kind, said in [
        ({"env": gym.make_vec("FrozenLake-v1", 2)}, InputError, "Wrap each of them"),
        ({"env": "FrozenLake-v1"}, InputError, "gym.make"),
        ({"labels_of": None}, InputError, "labels_of must be a function"),
        ({"labels": ["Dock"]}, FormulaError, "List in labels="),
        ({"labels": ["pit"], "formula": Automaton.from_formula("GF dock")}, FormulaError, "'dock' is not"),
        ({"max_visits": 0}, InputError, "max_visits"),
        ({"formula": "F dock & G !dock"}, InfeasibleTaskError, "No run"),
    ]:
        with pytest.raises(kind, match=said):
            monitor_env(**good | change)


def test_a_recorder_inside_is_told_that_it_misses_episodes():
    inner = gym.wrappers.RecordEpisodeStatistics(Scripted([None], ["a"]))
    with pytest.warns(TaskWarning, match="RecordEpisodeStatistics is inside"):
        verdicts(monitor_env(inner, "G !a", labels_of=scripted_labels), [0])


def fully_wrapped(env):
    return AutomatonInObservation(TaskReward(on_lake(env), shaping=0.5))


@pytest.mark.gymnasium
@pytest.mark.parametrize(
    ("kind", "mode"), [*(("sync", mode) for mode in AutoresetMode), ("async", AutoresetMode.NEXT_STEP)]
)
def test_each_env_of_a_vector_is_judged_by_its_own_episode(kind, mode):
    envs = gym.make_vec("FrozenLake-v1", 2, kind, {"autoreset_mode": mode}, [fully_wrapped])
    envs.reset(seed=0)
    envs.action_space.seed(0)
    falls = 0
    for _ in range(200):
        seen, _, terminated, truncated, info = envs.step(envs.action_space.sample())
        for n in range(2):
            is_final = mode == AutoresetMode.SAME_STEP and (terminated[n] or truncated[n])
            cell = info["final_obs"][n]["observation"] if is_final else seen["observation"][n]
            violated = (info["final_info"] if is_final else info)["violated"][n]
            assert violated == (cell in (5, 7, 11, 12))
            assert seen["automaton"][n].any() == (is_final or not violated)
            falls += violated
        if mode == AutoresetMode.DISABLED and (terminated | truncated).any():
            envs.reset(options={"reset_mask": terminated | truncated})
    envs.close()
    assert falls > 10


@pytest.mark.gymnasium
@pytest.mark.parametrize("formula", ["F[0:30] goal & G !hole", Automaton.from_formula("FG goal & G !hole")])
def test_a_pickle_a_copy_and_a_spec_carry_on_alike(formula):
    env = monitor_env(gym.make("FrozenLake8x8-v1"), formula, labels_of=tile_label, max_visits=1)
    env = AutomatonInObservation(TaskReward(env, shaping=1.0))
    remade = gym.make(pickle.loads(pickle.dumps(env.spec)))
    for one in (env, remade):
        one.reset(seed=0), one.step(3), one.step(3)
    runs = [
        [one.step(3) for _ in range(28)]
        for one in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), remade, env)
    ]
    assert len({repr(run) for run in runs}) == 1
