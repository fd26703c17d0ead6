"""on_mismatch="recover", on a shield by itself."""

import copy
import pickle
import random

import pytest

from push_judge import PushJudge
from rhltl_gym import (
    InfeasibleTaskError,
    InputError,
    ModelMismatchError,
    ResetNeededError,
    Shield,
    Task,
    TransitionSystem,
    load_task,
)
from rhltl_gym.shield.energy.construction import EnergyTables
from small_tasks import feasible_cases

EAST, WEST = 1, 3
TIMED = [{"max_gap": 12}, {"mean_gap": 12}, {"mode": "deadline", "max_gap": 12}]


def recovering(task, **options):
    return Shield(task, on_mismatch="recover", **options)


def row(text, formula="GF dock & G !pit"):
    legend = {"D": "dock", "X": "pit"}
    return Task(TransitionSystem.from_ascii(text, legend, neighbours=4), formula, warn=False)


def push(shield, state):
    shield.step(shield.resolve(0), arrived=state)
    return shield.info()


def stalling(shield, draw):
    """Of the allowed moves, mostly one that the fallback wouldn't take."""
    allowed = shield.action_masks().nonzero()[0].tolist()
    others = [action for action in allowed if action != shield.fallback_action()]
    return draw.choice(others if others and draw.random() < 0.8 else allowed)


def play(shield, steps, share, draw, is_exact=True, may_fail=False):
    """Returns the numbers of visits and violations. A push leads to any state at all."""
    system = shield.task.system
    judge, bound, visits, violations = PushJudge(system, shield.task.automaton), shield.gap_bound, 0, 0
    judge.reset(system.states[system.initial])
    for _ in range(steps):
        action = stalling(shield, draw)
        arrived = draw.choice(
            system.states if draw.random() < share else [*system.leads_to(judge.state, action)]
        )
        shield.step(action, arrived=arrived)
        info = shield.info()
        is_push = judge.step(action, arrived, info, bound, is_exact)
        assert system.states[info["state"]] == arrived and shield.gap_bound == bound
        visits += info["accepting"]
        if info["violated"]:
            assert is_push or may_fail
            violations += 1
            shield.reset(), judge.reset(system.states[system.initial])
    return visits, violations


def with_outcomes(system, draw, as_sets):
    def move(state, action):
        targets = {*system.leads_to(state, action)}
        if targets and draw.random() < 0.25:
            targets.add(draw.choice(system.states))
        return (
            (targets if as_sets else dict.fromkeys(sorted(targets), 1 / len(targets)), 1) if targets else None
        )

    moves = {state: [move(state, action) for action in range(system.num_actions)] for state in system.states}
    return TransitionSystem.from_moves(moves, 0, {s: system.labels_of(s) for s in moves}, system.labels)


CASES = 40


@pytest.mark.parametrize("mode", ["energy", "max_gap", "budget", "deadline", "safety", "off"])
def test_pushes_to_any_state_of_small_tasks_with_certain_moves(mode):
    draw, totals = random.Random(0), []
    for case in feasible_cases(CASES):
        task, options = case.task(), {"mode": mode, "horizon": draw.randint(1, 3)}
        if mode in ("max_gap", "deadline"):
            options["mode"] = "energy" if mode == "max_gap" else mode
            options["max_gap"] = Shield(task, **options).least_gap + draw.choice([0, 0, 1, 20])
        totals.append(
            play(recovering(task, **options), 100, 0.15, draw, may_fail=mode == "off", is_exact=True)
        )
    assert all(map(sum, zip(*totals, strict=True)))


@pytest.mark.parametrize(
    ("as_sets", "options"),
    [
        *((True, {"mode": mode}) for mode in ("deadline", "safety", "off")),
        *((False, {"mode": mode}) for mode in ("budget", "safety", "off")),
        *((False, {name: limit}) for name in ("risk", "round_risk") for limit in ("least", 0.7)),
    ],
)
def test_pushes_to_any_state_of_small_tasks_with_random_moves(as_sets, options):
    draw, visits = random.Random(1), 0
    may_fail = options.get("mode", "off") == "off"
    for case in feasible_cases(CASES):
        try:
            task = Task(with_outcomes(case.system, draw, as_sets), case.automaton, warn=False)
            shield = recovering(task, **options)
        except InfeasibleTaskError:
            continue
        visits += play(shield, 60, 0.15, draw, options.get("mode") == "off", may_fail)[0]
    assert visits > 100


def test_an_outside_shield_starts_afresh_and_loses_the_rounds_steps(toy_shield):
    draw = random.Random(2)
    tasks = [task for case in feasible_cases(CASES) if (task := case.task()).product.deterministic]
    assert sum(play(recovering(task, mode="leash"), 100, 0.15, draw)[1] for task in tasks)
    shield = recovering(row("X@....D"), mode="leash", leash=0)
    shield.step(EAST), shield.step(EAST)
    assert push(shield, (0, 2))["setback"] == 3 and shield.step(WEST) == EAST


def test_starting_afresh_keeps_a_hard_bound_too(monkeypatch):
    for name in ("recover", "begin_round"):
        monkeypatch.delattr(EnergyTables, name)
    draw = random.Random(4)
    for case in feasible_cases(CASES):
        play(
            recovering(case.task(), max_gap=draw.choice([None, Shield(case.task()).least_gap])),
            60,
            0.15,
            draw,
        )


@pytest.mark.parametrize("options", TIMED)
def test_the_setback_is_the_time_that_was_lacking_and_ends_with_its_round(options):
    shield = recovering(row("X.............@..D"), **options)
    assert shield.gap_bound == 12 and (shield.info()["mismatch"], shield.info()["setback"]) == (False, 0)
    assert push(shield, (0, 8))["setback"] == 0  # 11 steps are left, and the visit needs 10
    assert push(shield, (0, 2))["setback"] == 6  # 10 are left, and it needs 16
    infos = [(shield.step(WEST), shield.info())[1] for _ in range(17)]
    assert [info["setback"] for info in infos] == [6] * 16 + [0]
    assert [info["accepting"] for info in infos].index(True) == 15
    assert not any(info["mismatch"] for info in infos)


@pytest.mark.parametrize("options", [{}, *TIMED])
def test_harmless_pushes_give_a_stalling_policy_no_time(options):
    """The push holds the agent where it is, for as long as it could still be in time."""
    shield, steps = recovering(row("X.............@..D"), **options), 0
    while steps + 1 + 4 <= shield.gap_bound:
        assert push(shield, (0, 14))["setback"] == 0
        steps += 1
    assert [shield.step(WEST) for _ in range(3)] == [EAST] * 3


def test_a_push_does_not_free_the_energy_shields_plan():
    shield = recovering(row("X.............@......D"))
    shield.step(EAST)
    ceiling = shield.ceiling
    for state in [(0, 15), (0, 15), (0, 15)]:
        push(shield, state)
        assert shield.ceiling <= ceiling


@pytest.mark.parametrize("options", [{}, *TIMED, {"mode": "safety"}, {"mode": "off"}])
def test_labels_are_read_when_a_state_is_left(options):
    shield = recovering(row("X..@..D."), **options)
    assert not push(shield, (0, 6))["accepting"]
    twin = copy.copy(shield)
    assert push(shield, (0, 2))["accepting"] and not push(shield, (0, 2))["accepting"]
    info = push(twin, (0, 0))
    assert (info["accepting"], info["violated"], info["mismatch"], info["state"]) == (False, True, True, 0)
    assert twin.automaton_states == [] and not shield.violated
    with pytest.raises(ResetNeededError):
        twin.step(EAST)
    twin.reset()
    assert twin.info() == recovering(twin.task, **options).info()


@pytest.mark.parametrize("options", [{}, {"max_gap": 2}, {"mean_gap": 2}, {"mode": "deadline", "max_gap": 2}])
def test_rounds_that_are_too_long_for_the_bound_have_a_setback_until_it_is_in_reach(options):
    moves = {"home": [("home", 1)], "far": [(1, 1)], 1: [(2, 1)], 2: [(3, 1)], 3: [("far", 1)]}
    system = TransitionSystem.from_moves(moves, "home", {"home": "dock", "far": "dock"})
    shield = recovering(Task(system, "GF dock"), **options)
    bound = shield.gap_bound
    push(shield, "far")
    infos = [(shield.step(0), shield.info())[1] for _ in range(13)]
    assert [info["setback"] for info in infos if info["accepting"]][1:] == [4 - bound] * 3
    push(shield, "home")
    assert [(shield.step(0), shield.info()["setback"])[1] for _ in range(4)][2:] == [0, 0]


@pytest.mark.parametrize("options", [{}, {"max_gap": 40}, {"mean_gap": 40}, {"mode": "deadline"}])
def test_the_masks_are_the_usual_ones_before_a_push_and_after_the_next_visit(options):
    task, draw = load_task("case-study"), random.Random(3)
    shield, plain, states = recovering(task, **options), Shield(task, **options), task.system.states
    for _ in range(100):
        assert shield.info() == plain.info() | {"mismatch": False, "setback": 0}
        assert shield.action_masks().tolist() == plain.action_masks().tolist()
        plain.step(shield.step(stalling(shield, draw)))
    assert push(shield, states[shield.state])["mismatch"]
    shield = pickle.loads(pickle.dumps(shield))
    for each in (shield, plain):
        while each.step(each.fallback_action()) >= 0 and not each.accepting:
            pass
    assert shield.state == plain.state
    for _ in range(200):
        assert shield.action_masks().tolist() == plain.action_masks().tolist()
        plain.step(shield.step(stalling(shield, draw)))
        assert shield.info()["setback"] == 0


def test_a_risk_grows_only_to_what_is_needed_and_is_never_taken_where_none_was_allowed():
    moves = {
        "bank": [("bank", 1), ("far", 1)],
        "ford": [({"far": 0.7, "river": 0.3}, 1)],
        **{end: [(end, 1)] for end in ("far", "river")},
    }
    task = Task(TransitionSystem.from_moves(moves, "bank", {"far": "goal"}), "F goal")
    shield = recovering(task, risk=0.1, mean_gap=10)
    info = push(shield, "ford")
    assert not info["violated"] and (info["risk_left"], shield.risk) == (pytest.approx(0.3), 0.1)
    assert push(shield, "bank")["risk_left"] == pytest.approx(0.1)
    assert (
        push(recovering(task), "ford")["violated"]
        and push(recovering(task, mode="deadline"), "ford")["violated"]
    )


def test_raising_is_the_default_and_an_unknown_state_always_raises(tmp_path):
    task = row("X@.D")
    assert "mismatch" not in Shield(task).info()
    for shield, state, fix in [
        (Shield(task), (0, 3), '"recover"'),
        (recovering(task), (5, 5), "no such state"),
    ]:
        with pytest.raises(ModelMismatchError, match=fix):
            push(shield, state)
        assert shield.state == 1
    with pytest.raises(InputError, match="on_mismatch"):
        Shield(task, on_mismatch="ignore")
    text = 'version = 1\nformula = "GF dock"\non_mismatch = "recover"\nmap = "@..D"\n[legend]\nD = "dock"'
    (tmp_path / "task.toml").write_text(text)
    task = Task.from_file(tmp_path / "task.toml")
    assert push(Shield(task), (0, 3))["mismatch"] and not Shield(task, on_mismatch="raise").recovers
