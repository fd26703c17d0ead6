"""`check_shield` passes our shields, and says what is wrong with shields that are broken on purpose."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import (
    BrokenShieldError,
    ContinuousShield,
    Dynamics,
    Ending,
    InfeasibleTaskError,
    InputError,
    Shield,
    Task,
    TransitionSystem,
    check_shield,
    shield_env,
)
from rhltl_gym.shield.checking.judge import MeanTest
from rhltl_gym.shield.tubes.shield import TubeShield

PATROL, HOLD, REACH = "GF a & GF b & G !pit", "FG a & G !pit", "F b & G !pit"
YARD = TransitionSystem.from_ascii(
    "X.@..\n.a..b\naa..X", legend={"X": "pit", "a": "a", "b": "b"}, neighbours=4, stay=True
)
SETS = TransitionSystem.from_moves(
    {
        "gate": [({"b", "pit"}, 1), ({"b", "lane"}, 1), ("gate", 1)],
        "lane": [("b", 1), ("lane", 1)],
        "b": [("gate", 1)],
        "pit": [("pit", 1)],
    },
    "gate",
    {"b": ["b"], "gate": ["a"], "pit": ["pit"]},
)
RIVER = TransitionSystem.from_moves(
    {
        "bank": [({"b": 0.4, "pit": 0.6}, 1), ({"b": 0.5, "bank": 0.5}, 1), ({"b": 0.1, "bank": 0.9}, 1)],
        "b": [("b", 1)],
        "pit": [("pit", 1)],
    },
    "bank",
    {"b": ["b"], "pit": ["pit"]},
)
LABELS = {"a": lambda x: x[0] > 8, "b": lambda x: x[0] < 4, "pit": lambda x: x[0] < 1}
LINE = Dynamics(lambda x, u: x + u, [0], [11], 44, [-1, 0, 1], noise=0.1, labels=LABELS)
RING = Dynamics(lambda x, u: x + u, [0], [11], 44, [-1, 0, 1], noise=0.1, labels=LABELS, wraps=True)
BOX = gym.spaces.Box(-1, 1, (1,))
FREE = Dynamics(lambda x, u: x + u, [0], [11], actions=BOX, noise=0.1, labels=LABELS)  # It has no cells.


@pytest.mark.parametrize(
    ("system", "formula", "options"),
    [
        (YARD, PATROL, {}),
        (YARD, PATROL, {"max_gap": 9, "on_masked": "raise"}),
        (YARD, PATROL, {"mode": "safety"}),
        (YARD, PATROL, {"mode": "off"}),
        (YARD, PATROL, {"blockable": True}),
        (YARD, HOLD, {"on_mismatch": "recover"}),
        (YARD, HOLD, {"mode": "deadline"}),
        (YARD.with_slip(0.1), PATROL, {"round_risk": 0.3}),
        (YARD.with_slip(0.1), HOLD, {"risk": 0.3}),
        (RIVER, REACH, {}),
        (RIVER, REACH, {"risk": 0.6}),
        (RIVER, REACH, {"risk": 0.6, "mode": "safety"}),
        (SETS, PATROL, {}),
    ],
)
def test_our_finite_shields_pass(system, formula, options):
    check_shield(Shield(Task(system, formula), **options), steps=200)


@pytest.mark.parametrize(
    ("dynamics", "formula", "options"),
    [
        (LINE, PATROL, {}),
        (LINE, PATROL, {"mode": "safety"}),
        (LINE, PATROL, {"mode": "off"}),
        (LINE, PATROL, {"mode": "off", "action_space": BOX}),
        (LINE, PATROL, {"action_space": BOX}),
        (LINE, HOLD, {"action_space": BOX, "on_masked": "raise", "on_mismatch": "recover"}),
        (LINE.replace(ends=["b", "pit"]), REACH, {}),
        (RING, HOLD, {}),
    ],
)
def test_our_continuous_shields_pass(dynamics, formula, options):
    check_shield(ContinuousShield(dynamics, formula, **options), steps=160)


@pytest.mark.parametrize(
    ("dynamics", "formula", "options"),
    [
        (FREE, PATROL, {}),
        (FREE, PATROL, {"mode": "off"}),
        (FREE, HOLD, {"max_gap": 30, "on_masked": "raise"}),
        (FREE.replace(ends=["b", "pit"]), REACH, {}),
        (
            Dynamics(lambda x, u: x + u, [0], [11], actions=[-1, 1], labels=LABELS),
            HOLD,
            {"action_space": BOX},
        ),
    ],
)
def test_the_shield_with_no_cells_passes(dynamics, formula, options):
    check_shield(ContinuousShield(dynamics, formula, **options), steps=24, starts=[[5.0], [7.0]])


def test_a_run_is_over_at_max_visits():
    shield = shield_env(gym.make("CartPole-v1"), "G !fallen", max_visits=1).shield
    check_shield(shield, steps=4, starts=[[0, 0, 0, 0]])


class Unguarded(TubeShield):
    """It claims the deadline shield's promise, and is built with the shield off."""

    def reset(self, state):
        self.mode = "off"
        super().reset(state)
        self.mode = "deadline"

    def fallback_action(self):
        return np.float32([0])


class Postponing(TubeShield):
    """It announces half its deadline at the start, and the whole of it later."""

    gap_bound = property(
        lambda self: self.max_gap and self.max_gap // (1 if self._steps else 2), lambda *_: None
    )
    _steps = 0


@pytest.mark.parametrize(
    ("kind", "options", "words"), [(Unguarded, {"mode": "off"}, "too lax"), (Postponing, {}, "visit is late")]
)
def test_a_broken_shield_with_no_mask_fails(kind, options, words):
    with pytest.raises(BrokenShieldError, match=words):
        check_shield(kind(FREE, PATROL, **options), steps=80, starts=[[3.0]])


def test_few_starts_are_refused_where_a_refusal_costs_a_search():
    refused = []

    class Narrow(TubeShield):
        def begins(self, state):
            if abs(state[0] - 5.5) < 0.4:
                return True
            refused.append(state)
            return False

    check_shield(Narrow(FREE, PATROL, mode="off"), steps=4)
    assert len(refused) == 3


def test_a_shield_of_tables_from_outside_the_package_passes(toy_shield):
    check_shield(Shield(Task(YARD, PATROL), mode="leash"), steps=200)


def test_a_wrapped_envs_shield_passes_when_its_visits_wait_for_a_bound():
    env = shield_env(gym.make("FrozenLake-v1", is_slippery=False), "F[0:9] goal & G !hole", max_visits=1)
    env.reset(seed=0)
    check_shield(env.shield, steps=200)


def late_visit(base):
    return type("Late", (base,), {"gap_bound": property(lambda self: self.max_gap - 1)})


def leaking_state(base):
    class Leaking(base):
        """It forgets to clear its count of visits at a reset."""

        visits = 0

        def arrive(self, *step):
            info = super().arrive(*step)
            self.visits += info["accepting"]
            return info | {"visits": self.visits}

        def info(self):
            return super().info() | {"visits": self.visits}

    return Leaking


def changing_info(change):
    def broken(base):
        class Misreporting(base):
            def arrive(self, *step):
                return change(super().arrive(*step))

            def info(self):
                return change(super().info())

        return Misreporting

    return broken


def shared_mask(base):
    class Sharing(base):
        def action_masks(self):
            mask = super().action_masks()
            vars(self).setdefault("kept", mask)[:] = mask
            return self.kept

    return Sharing


def overriding(name, method):
    return lambda base: type("Overriding", (base,), {name: lambda self, *given: method(base, self, *given)})


def unearned(info):
    return info | {"accepting": True, "energy": 0.0} if info["steps_left"] == 5 else info


FAULTS = {
    "late": (late_visit, "visit is late: there has been none for 17 steps"),
    "leak": (leaking_state, "State leaks over a reset"),
    "unearned": (changing_info(unearned), "visit that is not earned"),
    "unreported": (changing_info(lambda info: info | {"accepting": False}), "visit is late|must be a visit"),
    "wrong type": (changing_info(lambda info: info | {"violated": 0}), "a bool as 'violated'"),
    "view": (shared_mask, "was returned earlier, and has changed"),
    "list": (overriding("action_masks", lambda base, self: [True]), "must be a numpy array"),
    "empty": (
        overriding("action_masks", lambda base, self: base.action_masks(self) & False),
        "mask is empty",
    ),
    "why": (overriding("why", lambda base, self, *_: None), r"why\(\) (disagree|allows)"),
    "resolve": (overriding("resolve", lambda base, self, action, _: action), "gives an action that why"),
    "ending": (
        overriding(
            "arrive", lambda base, self, action, state, _: base.arrive(self, action, state, Ending.NONE)
        ),
        "stays there for ever",
    ),
    "crash": (overriding("fallback_action", lambda base, self: 1 / 0), "raised ZeroDivisionError"),
}


def patrolling(kind):
    if issubclass(kind, Shield):
        return kind(Task(YARD, PATROL), max_gap=18, mode="deadline")
    return kind(LINE, PATROL, max_gap=18)


@pytest.mark.parametrize("base", [Shield, ContinuousShield])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_shield_fails_with_its_fault_and_where_it_showed(base, fault):
    breaking, message = FAULTS[fault]
    with pytest.raises(BrokenShieldError, match=f"({message}).* at step .* policy with seed=3"):
        check_shield(patrolling(breaking(base)), seed=3)


class Lax:
    """Claims the deadline shield's promise about violations, while it masks nothing."""

    mode = property(lambda self: "deadline", lambda self, mode: None)

    def fallback_action(self):
        return int(self.action_masks().argmax())


class LaxShield(Lax, Shield):
    pass


class LaxContinuousShield(Lax, ContinuousShield):
    def _set_up(self, *given):
        super()._set_up(*given)
        self._is_off = True


@pytest.mark.parametrize(
    ("kind", "arguments", "start"),
    [(LaxShield, [Task(YARD, PATROL)], (0, 2)), (LaxContinuousShield, [RING, PATROL], [5.0])],
)
def test_a_lax_mask_fails(kind, arguments, start):
    with pytest.raises(BrokenShieldError, match=r"formula is broken .*'pit'.* mask is too lax"):
        check_shield(kind(*arguments, mode="off"), starts=[start])


def test_the_hazard_seeker_finds_one_bad_cell_far_from_the_start():
    rows = ["@" + "." * 19, *["." * 20] * 18, "." * 16 + "X..."]
    field = TransitionSystem.from_ascii("\n".join(rows), legend={"X": "pit"}, neighbours=4)
    with pytest.raises(BrokenShieldError, match="too lax.*hazard-seeking"):
        check_shield(LaxShield(Task(field, "G !pit"), mode="off"))


def test_visits_of_runs_that_die_later_dont_keep_the_promise():
    class Flickering(LaxShield):
        gap_bound = 4

    moves = {"out": [("in", 1)], "in": [("on", 1)], "on": [("out", 1), ("stay", 1)], "stay": [("stay", 1)]}
    system = TransitionSystem.from_moves(moves, "out", {"in": "a", "on": "a", "stay": "a"})
    with pytest.raises(BrokenShieldError, match="No single run"):
        check_shield(Flickering(Task(system, "FG a"), mode="off"))


@pytest.mark.parametrize(
    ("name", "claimed", "options"),
    [
        ("risk", 0.05, {"risk": 0.6}),
        ("round_risk", 0.02, {"round_risk": 0.6}),
        ("mean_gap", 1.5, {"mean_gap": 12}),
    ],
)
def test_a_budget_shield_that_spends_more_than_it_claims_fails(name, claimed, options):
    boasting = type("Boasting", (Shield,), {name: claimed})
    with pytest.raises(BrokenShieldError, match=f"promises {name}={claimed}, but"):
        check_shield(boasting(Task(RIVER, REACH), **options))


def test_samples_whose_mean_is_exactly_the_limit_raise_no_alarm_and_higher_ones_do():
    rng, fair, unfair = np.random.default_rng(0), MeanTest(), MeanTest()
    for sample in rng.geometric(0.1, 5000):
        fair.add(sample, "mean_gap", 10)
    with pytest.raises(BrokenShieldError, match="mean_gap=10"):
        for sample in rng.geometric(0.08, 5000):
            unfair.add(sample, "mean_gap", 10)


def test_the_given_shield_is_left_as_it_was():
    shield = Shield(Task(YARD, PATROL))
    shield.step(shield.fallback_action())
    before = pickle.dumps(shield.trackers), shield.automaton_runs, shield.info()
    check_shield(shield, steps=40)
    assert (pickle.dumps(shield.trackers), shield.automaton_runs, shield.info()) == before


def test_a_seed_plays_the_same_runs_again():
    def message(seed):
        with pytest.raises(BrokenShieldError) as caught:
            check_shield(patrolling(late_visit(ContinuousShield)), seed=seed)
        return str(caught.value).removesuffix(f"seed={seed}.")

    assert message(1) == message(1) != message(2)


def test_starts_that_the_shield_takes_can_be_given_when_none_is_found():
    class Fussy(ContinuousShield):
        def begins(self, state):
            return state[0] == 5 and super().begins(state)

    with pytest.raises(InputError, match=r"Pass some as starts=\["):
        check_shield(Fussy(LINE, PATROL))
    check_shield(Fussy(LINE, PATROL), steps=40, starts=[[5.0]])


def test_bad_arguments_are_refused():
    shield = Shield(Task(YARD, PATROL))
    for keywords in ({"steps": 0}, {"seed": -1}, {"starts": []}, {"starts": 3}, {"starts": [(9, 9)]}):
        with pytest.raises(InputError):
            check_shield(shield, **keywords)
    with pytest.raises(InfeasibleTaskError):
        check_shield(shield, starts=[(0, 0)])
    with pytest.raises(InputError, match="must be a RunningShield"):
        check_shield(shield.task)


def test_a_shield_whose_box_action_is_a_single_number_passes():
    check_shield(ContinuousShield(LINE, PATROL, action_space=gym.spaces.Box(-1, 1, ())), steps=160)


@pytest.mark.parametrize(
    ("claim", "formula", "options", "words"),
    [
        ({"mean_gap": 20}, PATROL, {"mode": "safety", "round_risk": 0.3}, "promises mean_gap=20, but"),
        ({"max_gap": 20, "mode": "slack"}, PATROL, {"mode": "safety", "round_risk": 0.3}, "no `gap_bound`"),
    ],
)
def test_a_bound_on_time_that_nothing_enforces_fails_at_the_default_steps(claim, formula, options, words):
    claims = {name: property(lambda _, value=value: value, lambda *_: None) for name, value in claim.items()}
    with pytest.raises(BrokenShieldError, match=words):
        check_shield(type("Idle", (Shield,), claims)(Task(YARD.with_slip(0.1), formula), **options))


@pytest.mark.parametrize(
    ("base", "world"), [(Shield, [Task(YARD, PATROL)]), (ContinuousShield, [LINE, PATROL])]
)
def test_a_subclass_may_set_an_automaton_of_its_own(base, world):
    shield = type("Own", (base,), {})(*world)
    shield.automaton = other = Task(YARD, REACH).automaton
    assert shield.automaton is other
