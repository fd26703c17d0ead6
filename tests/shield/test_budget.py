import copy
import functools
import math
import pickle
import random

import numpy as np
import pytest

from plain_budget import PlainShield
from rhltl_gym import (
    GapTooSmallError,
    InputError,
    MaskedActionError,
    ModelMismatchError,
    ResetNeededError,
    RiskTooSmallError,
    Settings,
    Shield,
    Task,
    TaskWarning,
    TransitionSystem,
    load_task,
)
from shield_search import branch
from small_mdps import stochastic_tasks
from small_tasks import LABELS, feasible_cases

DEPTH = 12


def outcomes(shield, action):
    system = shield.task.system
    return system.chances(system.states[shield.state], action)


def sampled(shield, action, draw):
    chances = outcomes(shield, action)
    return draw.choices(list(chances), list(chances.values()))[0]


def test_at_risk_0_the_masks_are_those_of_a_plain_implementation():
    draw, masked, guessing = random.Random(0), 0, 0
    for task in stochastic_tasks(range(260)):
        if task.least_risk > 0:
            continue
        plain = PlainShield(task)
        guessing += not task.product.deterministic
        for factor in (1, 1.37, None):
            shield = Shield(task, mean_gap=factor and factor * plain.least_mean_gap)
            assert shield.least_mean_gap == pytest.approx(plain.least_mean_gap, abs=1e-6)
            plain.reset((factor or 2) * plain.least_mean_gap)
            for _ in range(30):
                needs, allowed = plain.needs(), np.flatnonzero(shield.action_masks()).tolist()
                assert allowed == sorted(needs)
                assert shield.info()["steps_left"] == pytest.approx(plain.time_left, abs=1e-6)
                assert needs[shield.fallback_action()][0] == pytest.approx(plain.steps[plain.node])
                masked += len(allowed) < len({action for action, _ in plain.safe[plain.node]})
                action = draw.choice(allowed)
                shield.step(action, arrived=sampled(shield, action, draw))
                # Of two guesses that are as fast as each other, either will do.
                plain.step(action, shield.state, *shield.automaton_states)
    assert masked > 300
    assert guessing > 20


def adversary(shield, per_round):
    """The highest risk and mean steps that any policy gets within DEPTH steps, from any start of a round."""
    starts, sources = {}, {}

    def key():
        standing = shield.trackers.standing.item(0)
        rounded = tuple(round(value, 11) for value in standing)
        sources.setdefault(rounded, [array.copy() for array in shield.trackers])
        return rounded

    def go_to(place):
        for array, saved in zip(shield.trackers, sources[place], strict=True):
            array[...] = saved

    @functools.cache
    def moves(place):
        go_to(place)
        allowed, found = np.flatnonzero(shield.action_masks()), []
        assert len(allowed)
        for action in allowed:
            go_to(place)
            found.append([])
            for state, chance in outcomes(shield, action).items():
                go_to(place)
                shield.step(action, arrived=state)
                assert shield.violated or "c" not in shield.task.system.labels_of(state)
                found[-1].append((chance, key(), shield.violated, shield.accepting))
        return found

    @functools.cache
    def most(place, depth, of_risk):
        def value(there, violated, accepting):
            if accepting and DEPTH - depth < 5:
                starts[there] = None
            if violated or (accepting and (per_round or not of_risk)):
                return violated * of_risk
            return most(there, depth - 1, of_risk)

        if depth == 0:
            return 0
        return (not of_risk) + max(
            sum(chance * value(*end) for chance, *end in move) for move in moves(place)
        )

    start = key()
    risk, steps = most(start, DEPTH, True), most(start, DEPTH, False)
    for place in list(starts)[:6]:
        risk, steps = max(risk, per_round * most(place, DEPTH, True)), max(steps, most(place, DEPTH, False))
    return risk, steps


@pytest.mark.parametrize("name", ["risk", "round_risk"])
def test_the_best_adversary_keeps_both_limits_unless_an_account_is_off(name):
    per_round, used, broken = name == "round_risk", [], np.zeros(2, int)
    formulas = ["GF a & G !c", "F a & G !c", "FG a & G !c"]
    for task in stochastic_tasks(range(1000, 1330), formulas, most_states=6, most_actions=2):
        least = task.least_round_risk if per_round else task.least_risk
        risk = least + 0.08
        if least > 0.7 or (gap := 1.3 * Shield(task, **{name: risk}).least_mean_gap) > 7:
            continue
        reached = adversary(Shield(task, mean_gap=gap, **{name: risk}), per_round)
        assert reached[0] <= risk + 1e-9
        assert reached[1] <= gap + 1e-9
        used.append(np.divide(reached, (risk, gap)))
        if broken[0] < 5:
            broken[0] += adversary(Shield(task, mean_gap=gap, **{name: 1}), per_round)[0] > risk + 1e-9
        if broken[1] < 5:
            broken[1] += adversary(Shield(task, mode="safety", **{name: risk}), per_round)[1] > gap + 1e-9
    assert len(used) > 40
    assert (np.max(used, axis=0) > 0.95).all()
    assert broken.tolist() == [5, 5]


def test_each_allowance_keeps_its_expectation():
    shield, draw = Shield(load_task("slippery")), random.Random(1)
    for _ in range(300):
        before, action, mean = shield.info(), draw.choice(np.flatnonzero(shield.action_masks())), np.zeros(2)
        ends_round = False
        for state, chance in outcomes(shield, action).items():
            moved = copy.copy(shield)
            moved.step(action, arrived=state)
            ends_round |= moved.accepting
            mean += chance * np.array([moved.info()["risk_left"], moved.info()["steps_left"] + 1])
        expected = (0.1, 51) if ends_round else (before["risk_left"], before["steps_left"])
        assert shield.task.system.states[shield.state] == (0, 0) or mean == pytest.approx(expected)
        shield.step(action, arrived=sampled(shield, action, draw))
        if shield.violated:
            shield.reset()


def gamble(settings=None):
    """A safe way of 4 steps on average, and a way of 1 step that fails one time in four."""
    moves = {
        "start": [({"start": 0.75, "goal": 0.25}, 1), ({"goal": 0.75, "hole": 0.25}, 1), ("start", 1)],
        "goal": [("goal", 1)],
        "hole": [("hole", 1)],
    }
    system = TransitionSystem.from_moves(moves, "start", {"goal": "goal", "hole": "hole"})
    return Task(system, "!hole U goal", settings)


def test_the_limits_and_their_defaults():
    def limits(shield):
        return shield.mode, shield.risk, shield.round_risk, shield.least_mean_gap, shield.mean_gap

    assert limits(Shield(gamble())) == ("budget", 0, None, 5, 10)
    assert limits(Shield(gamble(), risk=0.25)) == ("budget", 0.25, None, 1.75, 3.5)
    assert limits(Shield(gamble(), risk=0.0, round_risk="least")) == ("budget", None, 0, 5, 10)
    own = gamble(Settings(round_risk=0.3, mean_gap=7))
    assert limits(Shield(own)) == ("budget", None, 0.3, 1.75, 7)
    assert limits(Shield(own, risk=0)) == ("budget", 0, None, 5, 7)
    assert limits(Shield(own, mode="safety")) == ("safety", None, 0.3, None, None)
    assert limits(Shield(own, mode="off")) == ("off", None, None, None, None)
    assert Shield(own).gap_bound is Shield(own).longest_wait("goal") is None


def test_a_limit_that_cannot_be_kept_is_refused_with_one_that_can():
    task = load_task("slippery")
    for error, keywords, name in [
        (RiskTooSmallError, {"round_risk": 0.01, "mean_gap": 1e4}, "round_risk"),
        (GapTooSmallError, {"mean_gap": 10}, "mean_gap"),
    ]:
        with pytest.raises(error, match=f"{name} is") as refused:
            Shield(task, **keywords)
        least = pickle.loads(pickle.dumps(refused.value)).least
        printed = float(str(refused.value).split(f"{name} is ")[1].split()[0].rstrip(".:"))
        for value in (least, printed):
            assert getattr(Shield(task, **keywords | {name: value}), name) == pytest.approx(least, rel=1e-5)
        with pytest.raises(error):
            Shield(task, **keywords | {name: least * (1 - 1e-6)})
    for risk in (0, 0.9, "least"):
        with pytest.raises(RiskTooSmallError, match="least round_risk is 0.039404") as refused:
            Shield(task, risk=risk)
        assert refused.value.least == 1


def test_a_tiny_risk_is_not_rounded_to_none():
    moves = {0: [({1: 1 - 1e-18, 2: 1e-18}, 1), ({0: 0.5, 1: 0.5}, 1)], 1: [(1, 1)], 2: [(2, 1)]}
    labels = {1: "goal", 2: "hole"}
    shield = Shield(Task(TransitionSystem.from_moves(moves, 0, labels), "!hole U goal"))
    assert shield.action_masks().tolist() == [False, True]
    with pytest.raises(RiskTooSmallError, match="1e-18"):
        Shield(Task(TransitionSystem.from_moves(moves | {0: moves[0][:1]}, 0, labels), "!hole U goal"))


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"mode": "energy"}, 'shield="budget"'),
        ({"max_gap": 9}, "Use mean_gap"),
        ({"risk": 0.1, "round_risk": 0.1}, "one of the two"),
        ({"risk": 1.5}, "risk must be a probability"),
        ({"round_risk": "most"}, "round_risk must be a probability"),
        ({"mean_gap": math.nan}, "mean_gap must be"),
    ],
)
def test_keywords_that_do_not_fit_name_what_does(keywords, advice):
    with pytest.raises(InputError, match=advice):
        Shield(gamble(), **keywords)


@pytest.mark.parametrize(("mode", "name"), [("safety", "mean_gap"), ("off", "risk")])
def test_a_limit_that_the_mode_does_not_keep_is_not_dropped_in_silence(mode, name):
    with pytest.warns(TaskWarning, match=f"unkept-limit.*{name}"):
        Shield(gamble(), mode=mode, **{name: 1})


def test_a_step_must_say_where_it_arrived_and_an_error_changes_nothing():
    shield = Shield(gamble(), mean_gap=5.5)
    before = shield.info()
    assert (shield.action_masks().tolist(), shield.resolve(1), shield.resolve(2)) == (
        [True, False, False],
        0,
        0,
    )
    with pytest.raises(InputError, match="arrived="):
        shield.step(0)
    for state in ("hole", "nowhere", None):
        with pytest.raises(ModelMismatchError, match="the model says 'start' or 'goal'"):
            shield.step(0, arrived=state)
    with pytest.raises(MaskedActionError, match="resolve"):
        shield.step(1, arrived="goal")
    assert shield.info() == before

    shield = Shield(gamble(), risk=0.25)
    shield.step(1, arrived="hole")
    assert (shield.violated, shield.energy, shield.automaton_states) == (True, math.inf, [])
    with pytest.raises(ResetNeededError):
        shield.step(0)


def test_a_shield_that_is_off_calls_no_wrong_guess_a_violation():
    moves = {0: [({0: 0.5, 1: 0.5}, 1), (1, 1)], 1: [(1, 1), (0, 1)]}
    shield = Shield(Task(TransitionSystem.from_moves(moves, 0, {1: "a"}), "FG a"), mode="off")
    for _ in range(3):
        for action in (1, 0, 0, 0):
            shield.step(action)
        assert shield.accepting
        shield.step(1)
        assert not shield.violated


def search(shield):
    """Every place that a shield on a deterministic system reaches, with the places that follow it."""
    following, pending = {}, [shield]
    while pending:
        here = pending.pop()
        place = here.trackers.standing.item(0)
        if place not in following:
            moved = [branch(here) for _ in np.flatnonzero(here.action_masks())]
            for there, action in zip(moved, np.flatnonzero(here.action_masks()), strict=True):
                there.step(action)
            following[place] = [there.trackers.standing.item(0) for there in moved]
            pending += moved
    return following


def longest_until(following, is_awaited):
    places, steps = set(following), 0
    while places and steps <= len(following):
        places, steps = (
            {there for here in places for there in following[here] if not is_awaited(there)},
            steps + 1,
        )
    return math.inf if places else steps


def test_on_a_deterministic_system_the_budget_is_a_hard_deadline():
    for case in feasible_cases(70):
        task = case.task()
        least = Shield(task, mode="budget").least_gap
        with pytest.raises(GapTooSmallError):
            Shield(task, mode="budget", max_gap=least - 1)
        for shield in (
            Shield(task, mode="budget", max_gap=least),
            Shield(task, mean_gap=least + 2.5, risk=1),
        ):
            following, system = search(shield), task.system
            assert not any(violated for *_, violated in following)
            assert least <= longest_until(following, lambda place: place[-2]) <= shield.gap_bound
            for label in LABELS:
                has = system.labelling.states_with(label)
                assert shield.longest_wait(label) == longest_until(following, lambda place: has[place[0]])  # noqa: B023
