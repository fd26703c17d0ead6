"""The deadline shield among movers and blocked states."""

import contextlib
import copy
import itertools
import pickle
import random

import numpy as np
import pytest

from plain_crowd import PlainCrowd, graph_shields, random_shields, steps_of
from plain_deadline import automaton_of, outcomes_of
from rhltl_gym import (
    InfeasibleTaskError,
    InputError,
    ModelMismatchError,
    Shield,
    Task,
    TaskWarning,
    TransitionSystem,
)
from rhltl_gym.base.pickling import altered
from rhltl_gym.shield.movers.records import ANCHORS
from rhltl_gym.solvers.games.moves import LOST


def twin_of(shield):
    return altered(shield, trackers=shield.trackers._make(rows.copy() for rows in shield.trackers))


def where(shield):
    return shield.task.system.states[shield.state]


def first_fault(shield, num_movers, weakened=False):
    """Over all that the policy, the moves' outcomes and the movers can do. The automaton is the judge."""
    system, automaton, start = shield.task.system, shield.task.automaton, where(shield)
    steps = {state: steps_of(system, state) for state in system.states}
    if weakened:  # each mover is taken to stand still, which is one step short of its reach
        shield.tables = tables = copy.copy(shield.tables)
        still = tables.rules.floor.places
        tables.rules = tables.rules._replace(floor=tables.rules.floor._replace(ahead=still, behind=still))
    due, seen = [], set()
    for movers in itertools.combinations([state for state in system.states if state != start], num_movers):
        with contextlib.suppress(ModelMismatchError):  # the start itself may be cornered
            (twin := twin_of(shield)).observe(movers)
            due.append((twin, movers, automaton.initial[0], 0))
    while due:
        shield, movers, state, waited = due.pop()
        following = automaton.successors(state, system.labels_of(where(shield)))
        if not following or shield.violated:
            return "violation"
        if not shield.action_masks().any():
            return "empty mask"
        for action in np.flatnonzero(shield.action_masks()).tolist():
            for arrived in outcomes_of(system, where(shield), action):
                (stepped := twin_of(shield)).step(action, arrived=arrived)
                if arrived != where(shield) and any(arrived in steps[mover] for mover in movers):
                    return "collision"
                info, now = stepped.info(), stepped.trackers.standing[0]
                if waited + 1 > shield.max_gap + info["setback"]:
                    return "late"
                since = 0 if following[0] in automaton.accepting else waited + 1
                unexcused = since and since - info["setback"]
                held = min(now["held"], shield.tables.options.patience), now["held"] and now["held_at"]
                anchors = stepped.trackers.marks["anchor"].tobytes()
                for moved in itertools.product(*([s for s in steps[m] if s != arrived] for m in movers)):
                    key = (arrived, moved, following[0], unexcused, info["steps_left"], held, anchors)
                    if key not in seen and abs(unexcused) < 2 * shield.max_gap:
                        seen.add(key)
                        try:
                            (after := twin_of(stepped)).observe(moved)
                        except ModelMismatchError:
                            return "empty mask"
                        due.append((after, moved, following[0], since))
    return None


def test_nothing_that_the_policy_and_the_movers_can_do_breaks_the_promise():
    for shield in random_shields(12, rows=2, patience=1) + graph_shields(12, patience=1):
        assert first_fault(shield, 1) is None
    for shield in random_shields(2, rows=2, columns=3, patience=0) + random_shields(2, rows=2, slip=0.5):
        assert first_fault(shield, 2) is None


def test_the_search_finds_a_fault_in_a_test_for_clear_paths_that_is_one_step_weaker():
    assert all(first_fault(shield, 1, weakened=True) for shield in random_shields(6, rows=2))
    # And likewise where only the path's later steps are tested one step short.
    faults = []
    for shield in random_shields(12, rows=2, formulas=["GF a & G(b -> X !b)"], horizon=2):
        shield.tables = tables = copy.copy(shield.tables)
        tables.rules = tables.rules._replace(
            to_haven=np.where(tables.rules.to_haven == 1, 0, tables.rules.to_haven)
        )
        faults.append(first_fault(shield, 1))
    assert any(faults)


def walk(shields, steps, num_movers, blocking):
    """Yields each shield, with its model and what it has just been told."""
    for number, shield in enumerate(shields):
        draw, system, plain, blocked = random.Random(number), shield.task.system, PlainCrowd(shield), set()
        movers = draw.sample([state for state in system.states if state != where(shield)], num_movers)
        for _ in range(steps):
            if draw.random() < blocking:
                blocked ^= {draw.choice([*blocked, *blocked, draw.choice(system.states)])}
            try:
                shield.observe(movers, blocked)
            except ModelMismatchError:
                assert not plain.clear_moves((where(shield), *shield.automaton_states), movers, blocked)
                break
            yield shield, plain, movers, blocked
            action = draw.choice(np.flatnonzero(shield.action_masks()).tolist())
            shield.step(action, arrived=draw.choice(outcomes_of(system, where(shield), action)))
            movers = [
                draw.choice([s for s in plain.steps(m) if s != where(shield)]) if draw.random() < 0.3 else m
                for m in movers
            ]


def test_repaired_ranks_and_masks_equal_those_built_afresh():
    shields = random_shields(18, rows=4, patience=1) + random_shields(6, rows=4, slip=0.5, patience=1)
    shields += graph_shields(20, patience=1)
    counts = np.zeros(3, int)
    for shield, plain, movers, blocked in walk(shields, 50, 1, 0.5):
        runs, now, states = shield.trackers, shield.trackers.standing[0], shield.task.system.states
        fresh = plain.ranks(blocked, [states[spot] for spot in runs.lists[0, ANCHORS, : now["num_anchors"]]])
        own = runs.ranks[0] if now["has_own_ranks"] else shield.tables.rules.clock.ranks
        reached = shield.tables.solver.game.script.reached_from(shield.task.automaton.initial)
        repaired = {(state, s): own[s, q] for q, state in enumerate(states) for s in reached}
        assert repaired == {pair: fresh.get(pair, LOST) for pair in repaired}
        clear = plain.clear_moves((where(shield), *shield.automaton_states), movers, blocked)
        ranks = {action: max(fresh.get(pair, np.inf) for pair in to) for action, to in clear.items()}
        allowed = set(np.flatnonzero(shield.action_masks()).tolist())
        assert shield.info()["waiting"] == (min(ranks.values()) == np.inf)
        if shield.info()["waiting"]:
            assert allowed <= set(clear)
            assert shield.info()["waiting_for"] in {*blocked, *movers}
        else:
            most = max(min(ranks.values()), shield.info()["steps_left"] - 1)
            assert allowed == {action for action, rank in ranks.items() if rank <= most}
        assert {a for a in range(shield.task.system.num_actions) if shield.why(a) is None} == allowed
        counts += (now["has_own_ranks"], now["num_anchors"] > 0, now["waiting"])
    assert (counts > 50).all()


def test_with_nobody_about_there_is_no_setback_and_the_masks_are_the_plain_ones_less_what_has_no_haven():
    compared = 0
    for shield, plain, _, _ in walk(random_shields(20) + random_shields(15, horizon=1), 20, 0, 0):
        tracked = [((where(shield), *shield.automaton_states), int(shield.info()["steps_left"]))]
        assert shield.action_masks().tolist() == plain.game.mask(tracked)
        assert shield.info()["setback"] == 0
        compared += bool(plain.game.barred)
    assert compared > 50


def shield_on(text, formula="GF a & GF b", **keywords):
    system = TransitionSystem.from_ascii(text, {"a": "a", "b": "b"}, neighbours=4, stay=True)
    return Shield(Task(system, automaton_of(formula)), **{"blockable": True, "horizon": 2} | keywords)


def test_movers_beyond_twice_the_horizon_are_no_excuse():
    shield, draw = (
        shield_on(["a@b" + "." * 12] * 1 + ["." * 15], "GF a & GF b & G(b -> X !b)", patience=0),
        random.Random(0),
    )
    alone = twin_of(shield)
    for _ in range(500):
        row, column = where(shield)
        shield.observe(
            [state for state in shield.task.system.states if abs(state[0] - row) + abs(state[1] - column) > 4]
        )
        assert shield.action_masks().tolist() == alone.action_masks().tolist()
        action = draw.choice(np.flatnonzero(shield.action_masks()).tolist())
        shield.step(action), alone.step(action)
        assert shield.info()["setback"] == 0


RING = ["a@.....b", *[".######."] * 6, "........"]


def steps_to_visit(shield, others, most=200):
    for step in range(1, most):
        shield.observe(**others(step))
        shield.step(shield.fallback_action())
        if shield.accepting:
            return step, shield.info()["setback"]
    return None


def test_it_plans_round_a_blocked_state_at_once_and_round_a_mover_after_its_patience():
    def fresh(patience=10):
        return shield_on(RING, "F b", max_gap=7, patience=patience)

    assert steps_to_visit(fresh(), lambda _: {}) == (7, 0)
    assert steps_to_visit(fresh(), lambda _: {"blocked": [(0, 4)]}) == (23, 16)
    assert steps_to_visit(fresh(), lambda step: {"blocked": [(0, 4)] * (step < 3)}) == (11, 16)
    # One step towards it, the wait, and that step back.
    assert steps_to_visit(fresh(), lambda _: {"movers": [(0, 4)]}) == (1 + 10 + 1 + 23, 28)
    assert steps_to_visit(fresh(3), lambda _: {"movers": [(0, 4)]}) == (1 + 3 + 1 + 23, 21)
    assert steps_to_visit(fresh(), lambda step: {"movers": [(0, 4 + step % 2)]})[0] < 40
    shield = fresh()
    in_sight = lambda _: {"movers": [(0, 4)] * (where(shield)[0] + abs(where(shield)[1] - 4) <= 4)}  # noqa: E731
    assert steps_to_visit(shield, in_sight) == (35, 28)


@pytest.mark.parametrize("kind", ["movers", "blocked"])
def test_with_no_way_round_it_waits_and_says_for_what(kind):
    shield = shield_on(["a@....b", "####.##", "####.##"], "F b", max_gap=6)
    assert steps_to_visit(shield, lambda _: {kind: [(0, 4)]}, most=30) is None
    assert (shield.info()["waiting"], shield.info()["waiting_for"]) == (True, (0, 4))
    assert shield.action_masks().nonzero()[0].tolist() == [4]
    assert (shield.why(3).kind, shield.why(3).state, "(0, 4)" in str(shield.why(3))) == (
        "waiting",
        (0, 4),
        True,
    )
    steps, setback = steps_to_visit(shield, lambda step: {kind: [(min(step, 2), 4)]})
    assert 29 + steps == 6 + setback
    shield.step(4)
    assert (shield.info()["setback"], shield.info()["waiting"], shield.info()["waiting_for"]) == (
        0,
        False,
        None,
    )


def test_why_names_the_mover_or_the_blocked_state():
    shield = shield_on(["a.@b..."], "GF a & G(b -> X !b)", max_gap=20)
    shield.observe(movers=np.array([[0, 0]]), blocked=[[0, 3]])
    assert [(shield.why(a).kind, shield.why(a).state) for a in (1, 3)] == [
        ("blocked", (0, 3)),
        ("mover", (0, 0)),
    ]
    shield.observe(movers=[(0, 6), (0, 0)])
    assert shield.why(1).kind == "mover"  # it could enter b, but neither stay nor be sure to get out
    shield.observe(movers=[(0, 6)])
    copied = pickle.loads(pickle.dumps(shield))
    assert copied.why(1) is copied.why(3) is None
    assert shield_on(["a.@b..."], "GF a & G(b -> X !b)", horizon=1).why(1).kind == "haven"


def test_each_broken_assumption_is_named():
    shield = shield_on(["a.@b......."], "GF a & G(b -> X !b)", max_gap=20, horizon=3)
    for wrong in ({"movers": [(5, 5)]}, {"blocked": (0, 1)}, {"movers": [{}]}):
        with pytest.raises(InputError, match=r"is not a state.*\(0, 0\)"):
            shield.observe(**wrong)
    with pytest.raises(ModelMismatchError, match=r"stepped onto the agent, at \(0, 2\)"):
        shield.observe([(0, 2)])
    shield.observe([(0, 9)]), shield.step(4)
    with pytest.raises(ModelMismatchError, match=r"jumped from \(0, 9\) to \(0, 5\)"):
        shield.observe([(0, 5)])
    shield.observe(), shield.step(4)
    with pytest.warns(TaskWarning, match="sudden-mover"):
        shield.observe([(0, 4)])
    shield.observe(), shield.step(1)
    with pytest.raises(ModelMismatchError, match=r"can't wait in \(0, 3\).*is blocked"):
        shield.observe(blocked=[(0, 2), (0, 4)])
    assert shield.action_masks().nonzero()[0].tolist() == [4]


def test_what_it_cannot_serve_is_refused_with_the_fix():
    task = Task(TransitionSystem.from_ascii("a@b", {"a": "a", "b": "b"}), automaton_of("GF a"))
    with pytest.raises(InputError, match=r"a way to wait.*stay=True"):
        Shield(task, blockable=True)
    with pytest.raises(InputError, match="blockable=True"):
        Shield(task, mode="deadline").observe([(0, 0)])
    with pytest.raises(InputError, match="blockable=True"):
        Shield(task, patience=3)
    with pytest.raises(InputError, match='blockable needs shield="deadline"'):
        Shield(task, mode="energy", blockable=True)
    assert Shield(task, blockable=False).mode == "energy"
    with pytest.raises(InfeasibleTaskError, match="Raise the horizon"):
        shield_on(["a.b@"], "GF a & G(b -> X !b)", horizon=1)


def test_a_guessing_automaton_keeps_each_gap_within_the_setback():
    for number, shield in enumerate(random_shields(10, formulas=["FG a | GF b", "FG !b & GF a"], patience=2)):
        draw, system, waited = random.Random(number), shield.task.system, 0
        mover = next(state for state in system.states if state != where(shield))
        for _ in range(200):
            shield.observe([mover])
            shield.step(draw.choice(np.flatnonzero(shield.action_masks()).tolist()))
            assert not shield.violated
            assert (waited := waited + 1) <= shield.max_gap + shield.info()["setback"]
            waited *= not shield.accepting
            mover = draw.choice([state for state in steps_of(system, mover) if state != where(shield)])
