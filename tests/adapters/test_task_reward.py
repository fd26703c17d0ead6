import collections
import random

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
import spot
from gymnasium.utils.env_checker import check_env, data_equivalence

from rhltl_gym import (
    Automaton,
    AutomatonInObservation,
    AutomatonTracker,
    InputError,
    MaskInObservation,
    ShieldWrapper,
    Task,
    TaskReward,
    monitor_env,
    shield_env,
)
from scripted_labels import Scripted, scripted_labels
from wrapped_play import READERS, Corridor, cell_of, corridor_labels

pytestmark = pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")


def scripted(formula, prefix, loop=(), **keywords):
    return monitor_env(
        Scripted(prefix, loop, **keywords), formula, labels_of=scripted_labels, labels=["a", "b"]
    )


def rewards(env, actions):
    env.reset(seed=0)
    return [env.step(action)[1] for action in actions]


def random_formula(draw, depth=3):
    if depth == 0:
        return draw.choice(["a", "b", "!a", "!b"])
    one, other = (random_formula(draw, draw.randrange(depth)) for _ in range(2))
    shapes = ["FG{}", "FG{} | GF{}", "FG{} | FG{}", "GF{} & FG{}", "GF{}", "G{}", "X{}", "{} U {}", "{} & {}"]
    return f"({draw.choice(shapes).format(one, other)})"


def spot_accepts(formula, prefix, loop):
    spelt = [
        " & ".join(name if name in letter else f"!{name}" for name in "ab") for letter in (*prefix, *loop)
    ]
    word = "; ".join([*spelt[: len(prefix)], f"cycle{{{'; '.join(spelt[len(prefix) :])}}}"])
    return spot.translate(formula).intersects(spot.parse_word(word).as_automaton())


def pays_for_ever(env):
    """Whether some endless choice of actions has a loop that gains, by a search of all that can be seen."""
    graph, due = nx.DiGraph(), [()]
    for path in due:
        for action in range(env.action_space.n):
            seen, total = [env.reset()[0]], 0
            for each in (*path, action):
                observation, total, terminated, _, _ = env.step(each)
                seen.append(observation)
            source, target = (
                repr({key: np.asarray(part).tolist() for key, part in it.items()}) for it in seen[-2:]
            )
            if not terminated:
                due += [(*path, action)] * (target not in graph)
                graph.add_edge(
                    source, target, cost=min(-total, graph.get_edge_data(source, target, {}).get("cost", 9))
                )
    return nx.negative_edge_cycle(graph, "cost")


def compare_with_spot(seed, counts):
    draw = random.Random(seed)
    formula = random_formula(draw)
    if spot.translate(formula).is_empty():
        return
    automaton = Automaton.from_formula(formula)
    for _ in range(8):
        letters = [[], ["a"], ["b"], ["a", "b"]]
        prefix, loop = (
            draw.choices(letters, k=draw.randint(0, 2)),
            draw.choices(letters, k=draw.randint(1, 3)),
        )
        accepted = spot_accepts(formula, prefix, loop)
        # A loop in which the shaping alone gained would be found too.
        shaping = 0 if accepted else 3.0
        env = AutomatonInObservation(
            TaskReward(scripted(automaton, prefix, loop), violation=0, shaping=shaping, discount=0.5)
        )
        assert pays_for_ever(env) == accepted, (formula, prefix, loop)
        counts[accepted, env.action_space.n > 1] += 1


def test_the_reward_recurs_for_some_actions_exactly_when_spot_accepts_the_lasso():
    counts = collections.Counter()
    for seed in range(8):
        compare_with_spot(seed, counts)
    assert len(counts) == 4 and min(counts.values()) > 3, counts


def test_visits_and_violations_are_paid_and_the_envs_reward_only_on_request():
    def env(**keywords):
        return TaskReward(scripted("GF a & G !b", [[], "a", [], [], "b"], [[]]), 2, -7, **keywords)

    assert rewards(env(), [0] * 4) == [0, 2, 0, -7]
    assert rewards(env(env_reward=0.1), [0] * 4) == [0.5, 2.5, 0.5, -6.5]
    plain = env()
    plain.reset()
    assert plain.step(0)[4]["env_reward"] == 5.0 and plain.action_space.n == 1


@pytest.mark.parametrize(("last", "paid"), [("a", 1), ("b", -1)])
@pytest.mark.parametrize("formula", ["F a", "FG a"])
def test_a_termination_is_paid_by_its_verdict(formula, last, paid):
    assert rewards(TaskReward(scripted(formula, [[], [], last])), [0, 0]) == [0, paid]


def test_a_wrong_guess_costs_once_and_earns_nothing_more():
    env = TaskReward(scripted("FG a", [], ["a", "a", "a", "a", []]))
    paid = rewards(env, [1] * 30)
    assert paid.count(-1) == 1 and 1 in paid and not any(paid[paid.index(-1) + 1 :])
    assert not any(rewards(env, [0] * 30))
    with pytest.raises(InputError, match="from 0 to 1"):
        env.step(2)


def corridor(kind, formula, **keywords):
    if kind == "monitor":
        return monitor_env(Corridor(**keywords), formula, labels_of=corridor_labels, labels=["dock", "pit"])
    return shield_env(Corridor(**keywords), formula, shield=kind, **READERS)


@pytest.mark.parametrize("kind", ["monitor", "off"])
def test_shaping_adds_the_same_to_every_episode_that_terminates(kind):
    returns = []
    for actions in ([0], [1, 0, 0], [1] * 4, [1, 1, 0, 1, 1, 1]):
        env = TaskReward(corridor(kind, "F dock & G !pit", dock_ends=True), 0, 0, shaping=2, discount=0.9)
        returns.append(sum(0.9**step * paid for step, paid in enumerate(rewards(env, actions))))
    assert returns == pytest.approx([returns[0]] * 4) and -2 <= returns[0] < 0


def test_shaping_follows_the_energy_or_else_the_automaton_and_outlasts_a_truncation():
    inner = gym.wrappers.TimeLimit(corridor("off", "F dock & G !pit"), 3)
    assert np.sign(rewards(TaskReward(inner, 0, 0, 1, discount=1), [1, 0, 1])).tolist() == [1, -1, 1]
    env = TaskReward(scripted("F(a & XF b)", [[], [], "a", [], "b"], [[]]), 0, 0, 1, discount=1)
    assert rewards(env, [0] * 5) == pytest.approx([0, 2 / 3 - 1 / 2, 0, 1 - 2 / 3, 0])


def test_under_a_shield_the_masks_cover_the_extra_actions():
    env = MaskInObservation(TaskReward(corridor("energy", "FG dock & G !pit")))
    seen, info = env.reset(seed=0)
    assert seen["action_mask"].tolist() == env.get_wrapper_attr("action_masks")().tolist() == [0, 1, 0, 1]
    for action in (0, 2):  # neither gets past the shield
        env.reset()
        assert env.step(action)[4]["intervened"] and env.unwrapped.cell == 2
    assert rewards(env, [3] * 12)[-3:] == [1, 1, 1]
    assert not hasattr(TaskReward(corridor("monitor", "FG dock")), "action_masks")


def test_what_cannot_be_rewarded_is_refused_with_the_reason():
    box = gym.spaces.Box(0, 1)
    flat = gym.wrappers.FlattenObservation(AutomatonInObservation(scripted("FG a", ["a"])))
    for env, keywords, said in [
        (scripted("FG a", ["a"], action_space=box), {}, "No deterministic Büchi automaton.*Box"),
        (MaskInObservation(corridor("energy", "FG dock")), {}, r"MaskInObservation\(TaskReward"),
        (flat, {}, r"AutomatonInObservation\(TaskReward"),
        (Corridor(), {}, "goes around monitor_env"),
        (gym.make_vec("FrozenLake-v1", 2), {}, "Wrap each"),
        (scripted("F a", ["a"]), {"violation": 1}, "at most 0"),
        (scripted("F a", ["a"]), {"discount": 2}, "discount"),
    ]:
        with pytest.raises(InputError, match=said):
            TaskReward(env, **keywords)
    assert TaskReward(scripted("F[0:100] G a", ["a"], action_space=box)).action_space == box


@pytest.mark.parametrize("wrapper", [TaskReward, AutomatonInObservation])
@pytest.mark.parametrize("kind", ["monitor", "off"])
def test_a_wrapper_in_between_may_not_hide_steps(wrapper, kind):
    env = wrapper(gym.wrappers.Autoreset(corridor(kind, "G !pit")))
    with pytest.raises(InputError, match="has missed one"):
        rewards(env, [0, 0])


ORDERS = [
    lambda env: AutomatonInObservation(TaskReward(env)),
    lambda env: TaskReward(AutomatonInObservation(env)),
]


def tile_label(env):
    return {b"G": "goal", b"H": "hole"}.get(env.desc.flat[env.s])


@pytest.mark.parametrize(
    ("formula", "is_slippery", "keywords"),
    [
        ("F goal & G !hole", False, {}),
        ("F[0:12] goal & G(hole -> X goal)", False, {"max_visits": 1}),
        ("FG goal", False, {}),
        ("FG goal | FG hole", True, {}),
        ("F[0:30] goal & G !hole", True, {"risk": "least"}),
    ],
)
def test_a_policy_sees_the_same_with_the_shield_and_without_in_either_order(formula, is_slippery, keywords):
    def lake():
        return gym.make("FrozenLake-v1", is_slippery=is_slippery)

    shielded = [order(shield_env(lake(), formula, **keywords)) for order in ORDERS]
    monitored = [
        order(monitor_env(lake(), formula, labels_of=tile_label, labels=["goal", "hole"])) for order in ORDERS
    ]
    first, *others = shielded + monitored
    assert all(
        (env.observation_space, env.action_space) == (first.observation_space, first.action_space)
        for env in others
    )
    shown = set()
    for seed in range(10):
        (seen, info), ended = first.reset(seed=seed), False
        first.action_space.seed(seed)
        assert all(data_equivalence(env.reset(seed=seed)[0], seen) for env in others)
        while not ended:
            action = first.action_space.sample(info["action_mask"])
            seen, _, terminated, truncated, info = first.step(action)
            assert seen in first.observation_space
            assert all(data_equivalence(env.step(action)[0], seen) for env in others)
            ended = terminated or truncated
            shown.add(seen["automaton"].tobytes())
    assert len(shown) > 1


def test_minigrid_shows_the_same_in_every_layout():
    def labels_of(env):
        return [*(["has_key"] if env.carrying else []), *(["goal"] if tuple(env.agent_pos) == (3, 3) else [])]

    name, formula = "minigrid:MiniGrid-DoorKey-5x5-v0", "F(has_key & F[1:30] goal)"
    shielded = AutomatonInObservation(shield_env(gym.make(name), formula))
    monitored = AutomatonInObservation(monitor_env(gym.make(name), formula, labels_of=labels_of))
    assert set(shielded.observation_space) == {"image", "direction", "mission", "automaton"}
    for seed in range(3):
        assert data_equivalence(shielded.reset(seed=seed)[0], monitored.reset(seed=seed)[0])
        terminated = False
        while not terminated:
            action = shielded.env.shield.fallback_action()
            seen, _, terminated, _, _ = shielded.step(action)
            assert data_equivalence(seen, monitored.step(action)[0])


def test_a_task_built_at_each_reset_must_keep_its_formula():
    system = corridor("off", "F dock").shield.task.system
    formulas = iter(["F dock", "F dock", "GF dock"])
    inner = ShieldWrapper(Corridor(), lambda env: Task(system, next(formulas)), cell_of)
    with pytest.raises(InputError, match="Reset the shielded env once"):
        AutomatonInObservation(inner)
    inner.reset()
    env = AutomatonInObservation(inner)
    assert env.reset()[0]["automaton"].sum() == 1
    with pytest.raises(InputError, match="Keep to one formula"):
        env.reset()


@pytest.mark.gymnasium
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gymnasiums_checker_accepts_them():
    env = monitor_env(gym.make("FrozenLake-v1"), "FG goal", labels_of=tile_label, labels=["goal", "hole"])
    check_env(ORDERS[0](env), skip_render_check=True)


def test_the_tracker_has_the_ends_of_all_runs_that_can_still_be_accepted():
    edges = [(0, 0, [], []), (0, 1, ["a"], []), (1, 1, ["a"], []), (0, 2, [], ["a"]), (2, 1, ["a"], ["a"])]
    data = {"num_states": 3, "initial": [0], "accepting": [1], "propositions": ["a"], "edges": edges}
    tracker = AutomatonTracker(Automaton.from_dict(data))
    assert [tracker.reset("a"), tracker.step(["other"]), tracker.step({"a"})] == [(0, 1), (0,), (0, 1)]
    assert tracker.flags().tolist() == [1, 1, 0]
