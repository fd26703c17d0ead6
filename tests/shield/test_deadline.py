"""The deadline shield on finite systems, against a plain search and Spot's solver of games."""

import copy
import functools
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest

from plain_deadline import PlainGame, automaton_of, outcomes_of, plain_least_gap, random_game
from rhltl_gym import (
    GapTooSmallError,
    InfeasibleTaskError,
    InputError,
    Shield,
    Task,
    TransitionSystem,
    load_task,
    shield_env,
)
from rhltl_gym.solvers.games.moves import LOST
from rollouts import assert_native_equals_sync
from shield_search import branch


@functools.cache
def games(count=500, widest=3):
    return [(task, plain_least_gap(task)) for seed in range(count) if (task := random_game(seed, widest))]


def winnable(**sizes):
    return [(task, least) for task, least in games(**sizes) if least]


def followers(shield):
    """Each allowed action with each of its outcomes, and the shield after that."""
    system = shield.task.system
    for action in np.flatnonzero(shield.action_masks()).tolist():
        for arrived in outcomes_of(system, system.states[shield.state], action):
            after = branch(shield)
            after.step(action, arrived=arrived)
            yield arrived, after


def test_masks_and_least_gap_equal_a_plain_search():
    assert len(winnable()) > 200
    for number, (task, least) in enumerate(winnable()):
        shield = Shield(task, mode="deadline", max_gap=least + number % 3)
        plain = PlainGame(task, shield.max_gap)
        assert (shield.least_gap, shield.gap_bound) == (least, shield.max_gap)
        due, seen = [(shield, plain.start())], set()
        while due:
            shield, tracked = due.pop()
            assert shield.action_masks().tolist() == plain.mask(tracked)
            assert [shield.why(a) is None for a in range(task.system.num_actions)] == plain.mask(tracked)
            assert shield.accepting == any(pair in plain.goals for pair, _ in tracked)
            assert shield.info()["steps_left"] == max(left for _, left in tracked)
            if tracked not in seen:
                seen.add(tracked)
                due += [(after, plain.after(tracked, arrived)) for arrived, after in followers(shield)]
        with pytest.raises(GapTooSmallError) as refused:
            Shield(task, mode="deadline", max_gap=least - 1)
        assert refused.value.least == least


def spot_finds_a_winner(task):
    spot, system, automaton = pytest.importorskip("spot"), task.system, task.automaton
    import buddy

    arena, owners, numbers = spot.make_twa_graph(), [], {}
    arena.set_buchi()

    def node(name, is_agents):
        if name not in numbers:
            numbers[name] = arena.new_state()
            owners.append(is_agents)
        return numbers[name]

    def edge(source, target, marks=()):
        arena.new_edge(source, target, buddy.bddtrue, list(marks))

    arena.set_init_state(node((0, automaton.initial[0]), True))
    edge(node("lost", False), node("stuck", True)), edge(node("stuck", True), node("lost", False))
    for pair in (plain := PlainGame(task, 1)).pairs:
        edge(node(pair, True), node("lost", False))
        for action, targets in plain.options(pair):
            edge(node(pair, True), node((pair, action), False), [0] * (pair[1] in automaton.accepting))
            for target in targets:
                edge(node((pair, action), False), node(target, True))
    assert system.initial == 0
    spot.set_state_players(arena, owners)
    return spot.solve_game(arena)


def test_feasibility_equals_spots():
    verdicts = []
    for task, _ in games():
        if task.product.deterministic:
            try:
                verdicts.append(bool(Shield(task, mode="deadline")))
            except InfeasibleTaskError:
                verdicts.append(False)
            assert verdicts[-1] == spot_finds_a_winner(task)
    assert verdicts.count(True) > 150
    assert verdicts.count(False) > 30


def longest_gap(shield):
    """What the policy and the world can bring about together, judged by the automaton and not the shield."""
    automaton, system = shield.task.automaton, shield.task.system
    due, seen, longest = [(shield, automaton.initial[0], 0)], set(), 0
    while due:
        shield, state, waited = due.pop()
        following = automaton.successors(state, system.labels_of(system.states[shield.state]))
        if not following or shield.violated or not shield.action_masks().any() or waited > shield.gap_bound:
            return np.inf
        for _, after in followers(shield):
            longest = max(longest, waited + 1)
            since = 0 if following[0] in automaton.accepting else waited + 1
            if (key := (after.state, following[0], since, after.info()["steps_left"])) not in seen:
                seen.add(key)
                due.append((after, following[0], since))
    return longest


def test_no_adversary_beats_the_deadline_unless_the_ranks_are_off_by_one():
    beaten = 0
    for task, least in [game for game in winnable() if game[0].product.deterministic][:100]:
        shield = Shield(task, mode="deadline", max_gap=least + 1)
        assert longest_gap(shield) <= shield.max_gap
        shield.tables = shield._own_tables = tables = copy.copy(shield.tables)
        ranks = tables.rules.clock.ranks
        wrong = np.where((ranks > 0) & (ranks < LOST), ranks - 1, ranks)
        tables.rules = tables.rules._replace(clock=tables.rules.clock._replace(ranks=wrong))
        shield.reset()
        beaten += longest_gap(shield) > shield.max_gap
    assert beaten > 20


def test_with_certain_moves_the_masks_are_the_budget_shields():
    compared, draw = 0, np.random.default_rng(0)
    for task, least in winnable(count=120, widest=1):
        try:
            budget = Shield(task, mode="budget", mean_gap=least + 1)
        except GapTooSmallError:
            continue
        shield = Shield(task, mode="deadline", max_gap=least + 1)
        for _ in range(30 * task.product.deterministic):
            assert shield.action_masks().tolist() == budget.action_masks().tolist()
            action, compared = draw.choice(np.flatnonzero(shield.action_masks())), compared + 1
            shield.step(action), budget.step(action)
    assert compared > 1500


def test_any_start_equals_a_fresh_build():
    for task, _ in winnable()[:60]:
        shield = Shield(task, mode="deadline")
        for state in task.system.states:
            try:
                fresh = Shield(task.starting_at(state), mode="deadline")
            except InfeasibleTaskError:
                with pytest.raises(InfeasibleTaskError):
                    shield.reset(state=state)
                continue
            shield.reset(state=state)
            assert (shield.gap_bound, shield.least_gap) == (2 * fresh.least_gap, plain_least_gap(fresh.task))
            assert shield.action_masks().tolist() == fresh.action_masks().tolist()


def test_the_play_that_an_error_shows_is_one_that_the_world_can_make():
    kinds = set()
    for task in [task for task, least in games() if least is None]:
        with pytest.raises(InfeasibleTaskError, match="the world can") as refused:
            Shield(task, mode="deadline")
        kinds.add("off for ever" in str(refused.value))
        moves = re.findall(r"action (\d) of (\d) \D+ (\d)", str(refused.value))
        assert moves[0][1] == "0"
        for action, state, target in (map(int, move) for move in moves):
            assert target in outcomes_of(task.system, state, action)
    assert kinds == {True, False}


def ledge(first):
    moves = {"top": [(first, 1.0), ("path", 1.0), ("top", 1.0)], "path": [({"goal", "ford"}, 1.0)]}
    moves |= {"ford": [("goal", 1.0)], "goal": [("top", 1.0)], "pit": [("pit", 1.0)]}
    if isinstance(first, dict):
        moves["path"] = [({"goal": 0.5, "ford": 0.5}, 1.0)]
    system = TransitionSystem.from_moves(moves, "top", {"goal": "a", "pit": "b"})
    return Task(system, automaton_of("GF a & G !b"))


def test_sets_choose_this_shield_and_chances_may():
    assert Shield(ledge({"goal", "pit"})).mode == "deadline"
    for first in ({"goal", "pit"}, {"goal": 0.999, "pit": 0.001}):
        shield = Shield(ledge(first), mode="deadline", max_gap=4)
        assert shield.action_masks().tolist() == [False, True, False]
        assert (shield.why(0).kind, "'pit'" in str(shield.why(0))) == ("world", True)
        assert (shield.why(2).kind, shield.why(2).needs, shield.why(2).left) == ("time", 4, 3)
        assert shield.resolve(0) == shield.fallback_action() == 1
    with pytest.raises(InputError, match='shield="deadline"'):
        Shield(ledge({"goal": 0.5, "pit": 0.5}), max_gap=4)
    with pytest.raises(InfeasibleTaskError, match=r'(?s)force a violation.*shield="budget"'):
        shield_env(gym.make("FrozenLake-v1"), "!hole U goal", shield="deadline").reset(seed=0)


def test_safety_has_no_clock_and_off_only_watches():
    safe, off = (Shield(ledge({"goal", "pit"}), mode=mode) for mode in ("safety", "off"))
    for _ in range(50):
        safe.step(2, arrived="top")
    assert (safe.action_masks().tolist(), safe.gap_bound) == ([False, True, True], None)
    assert off.action_masks().all()
    off.step(0, arrived="goal"), off.step(0, arrived="top")
    assert off.accepting
    off.step(0, arrived="pit")
    assert off.violated


def test_with_the_shield_off_the_fallback_trusts_to_luck_where_nothing_is_sure():
    moves = {"top": [("top", 1.0), ({"goal", "pit"}, 1.0)], "goal": [("goal", 1.0)], "pit": [("pit", 1.0)]}
    system = TransitionSystem.from_moves(moves, "top", {"goal": "a"}, ["b"])
    assert Shield(Task(system, automaton_of("F a")), mode="off").fallback_action() == 1


def test_the_envs_keep_the_deadline():
    task = ledge({"goal", "pit"})
    assert_native_equals_sync("RHLTL-Grid-v0", gym.vector.AutoresetMode.NEXT_STEP, task=task, max_gap=6)
    for keywords in ({"task": task, "max_gap": 6}, {"task": load_task("case-study"), "shield": "deadline"}):
        env, last, gaps = gym.make("RHLTL-Grid-v0", max_episode_steps=1000, **keywords), 0, []
        env.reset(seed=0), env.action_space.seed(0)
        env = pickle.loads(pickle.dumps(env))
        for step in range(1, 500):
            observation, _, terminated, _, info = env.step(env.action_space.sample())
            assert observation in env.observation_space
            assert not terminated
            if info["accepting"]:
                gaps, last = [*gaps, step - last], step
        assert max(gaps) == env.unwrapped.gap_bound


def test_the_wrapper_fits_the_time_limit_and_gives_many_starts_one_deadline():
    env = shield_env(gym.make("FrozenLake8x8-v1", is_slippery=False), "!hole U goal", shield="deadline")
    env.reset(seed=0)
    assert env.gap_bound == env.spec.max_episode_steps + 1
    while not (result := env.step(0))[2]:
        assert not result[3]
    assert result[4]["accepting"]

    def labels_of(env):
        return "a" if env.cell == 0 else None

    env, bounds = (
        shield_env(Ring(), "GF a", state_of=lambda env: env.cell, labels_of=labels_of, shield="deadline"),
        set(),
    )
    for seed in range(20):
        env.reset(seed=seed)
        bounds.add(env.gap_bound)
    assert bounds == {2 * 5}


class Ring(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.integers(8))
        return self.cell, {}

    def step(self, action):
        self.cell = (self.cell + 2 * int(action) - 1) % 8
        return self.cell, 0.0, False, False, {}
