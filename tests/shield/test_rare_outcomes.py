import re

import networkx as nx
import numpy as np
import pytest

from exact_risks import chance_of_goal, exact_least_risk, rare_tasks, task_of
from rhltl_gym import (
    LimitError,
    RiskTooSmallError,
    Shield,
    Task,
    TransitionSystem,
    explain_infeasible,
    load_task,
)
from rhltl_gym.solvers.mdp import safest
from rhltl_gym.solvers.mdp.large_chains import solve_chain

GAMBLE = {"goal": 0.5, "hole": 0.5}


def fallbacks_risk(shield, moves):
    """In fractions, of the policy that the shield's promise rests on."""
    task, rules = shield.task, shield.tables.rules
    policy = {state: actions[0] for state, actions in moves.items()}
    states = task.risks.rounds.product_states // task.automaton.num_states
    for index, choice in zip(states, rules.nodes[0]["fallback"], strict=True):
        if (state := task.system.states[index]) in moves and choice >= 0:
            policy[state] = moves[state][rules.actions[choice]]
    return float(1 - chance_of_goal(policy))


def ring(size, tiny, gamble=GAMBLE):
    """At each state a gamble or a step onwards. Once round, the chances of leaving are 100 to 1."""
    moves = {state: [gamble, {(state + 1) % size: 1.0}] for state in range(size)}
    moves[0][1] = {1: 1 - 1.01 * tiny, "goal": tiny, "hole": tiny / 100}
    return moves


def test_least_risks_and_fallbacks_are_those_of_exact_fractions():
    between = 0
    for moves, task in rare_tasks(range(400)):
        exact = exact_least_risk(moves)
        assert task.least_risk == pytest.approx(exact, abs=1e-9), moves
        assert task.least_round_risk == pytest.approx(exact, abs=1e-9), moves
        shield = Shield(task, mode="safety", risk="least")
        assert fallbacks_risk(shield, moves) == pytest.approx(exact, abs=2e-9), moves
        between += 1e-6 < exact < 1 - 1e-6
    assert between > 150


@pytest.mark.parametrize("size", [2, 200])
@pytest.mark.parametrize("tiny", [1e-6, 1e-9, 1e-13, 1e-30])
def test_a_cycle_that_is_rarely_left_beats_a_gamble(size, tiny):
    assert task_of(ring(size, tiny)).least_risk == pytest.approx(1 / 101, abs=1e-12)


def ladder(rungs):
    """Each rung is reached with a chance of 1e-13, and the top is a little better than the gamble."""
    moves = {rung: [GAMBLE, {rung + 1: 1e-13, 0: 1 - 1e-13}] for rung in range(rungs)}
    return moves | {rungs: [{"goal": 1e-13, "hole": 0.9e-13, 0: 1 - 1.9e-13}]}


@pytest.mark.parametrize("rungs", [1, 3, 12])
def test_nested_cycles_get_the_digits_that_they_need(rungs):
    assert task_of(ladder(rungs)).least_risk == pytest.approx(9 / 19, abs=1e-12)


@pytest.mark.parametrize("flat", [1e-12, 0.3])
def test_a_bound_in_floats_hides_no_gain_whatever_it_merges(monkeypatch, flat):
    monkeypatch.setattr(safest, "_FEW", 0)
    monkeypatch.setattr(safest, "_ATTEMPTS", [(flat, 2e-14)])
    for moves, task in rare_tasks(range(200)):
        assert task.least_risk == pytest.approx(exact_least_risk(moves), abs=1e-9), moves


def least_risk_on_a_lake(size, seed):
    cells = np.where(np.random.default_rng(seed).random((size, size)) < 0.1, "H", ".")
    cells[:3, :3] = cells[-3:, -3:] = "."
    cells[0, 0], cells[-1, -1] = "@", "G"
    text, legend = "\n".join(map("".join, cells)), {"H": "hole", "G": "goal"}
    lake = TransitionSystem.from_ascii(text, legend, neighbours=4, slip=0.2)
    return Task(lake, "!hole U goal").least_risk


@pytest.mark.parametrize(
    ("seed", "attempts", "in_decimals"),
    [(0, safest._ATTEMPTS, 1.1808573247e-9), (5, [(1e-13, 2e-14)], 0.10000026819214036)],
)
def test_the_plateaus_of_a_large_lake_need_no_decimals(monkeypatch, seed, attempts, in_decimals):
    """With the second, a plateau shows only once a policy waits on it."""
    monkeypatch.setattr(safest, "_ATTEMPTS", attempts)
    monkeypatch.setattr(safest, "better_choices", lambda *_: pytest.fail("it took decimals"))
    assert least_risk_on_a_lake(100, seed) == pytest.approx(in_decimals, rel=1e-9, abs=0)


def test_a_wait_past_the_range_of_floats_or_the_limit_on_work_is_refused(monkeypatch):
    with pytest.raises(LimitError, match="lucky outcomes"):
        _ = task_of(ladder(26)).least_risk
    task = task_of(ring(200, 1e-30))
    assert task.risks.certain.inside.any()
    monkeypatch.setenv("RHLTL_LIMIT_FACTOR", "1e-6")
    with pytest.raises(LimitError, match="almost equal risk"):
        _ = task.least_risk


def test_a_loop_of_visits_that_leaks_is_neither_the_fallback_nor_allowed():
    moves = {0: [{1: 1 - 1e-13, "hole": 1e-13}, {2: 1.0}], 1: [{0: 1.0}], 2: [{3: 1.0}], 3: [GAMBLE]}
    shield = Shield(task_of(moves, "GF(a | goal) & G !hole", a=1), risk="least")
    shield.step(0, arrived=1)  # once costs less than the accuracy of a limit
    shield.step(0, arrived=0)
    assert (shield.risk, shield.action_masks().tolist()) == (0.5, [False, True])


@pytest.mark.parametrize("leak", [1e-7, 1e-9])
def test_a_large_chain_keeps_the_digits_of_its_exits(leak):
    moves = nx.to_scipy_sparse_array(nx.grid_2d_graph(50, 50), format="coo")
    chances, exits = (1 - leak) / np.bincount(moves.row)[moves.row], np.full(2500, leak)
    found = solve_chain(moves.row, moves.col, chances, exits, np.column_stack([0.3 * exits, np.ones(2500)]))
    assert found[:, 0] == pytest.approx(0.3, abs=1e-10)


def advised(text):
    pairs = re.findall(r'(\w+)=("\w+"|[\d.e+-]*\d)', text.rpartition("Give ")[2].partition(" Or ")[0])
    assert pairs, text
    return {
        name.replace("shield", "mode"): value.strip('"') if '"' in value else float(value)
        for name, value in pairs
    }


def test_at_a_least_risk_of_1_the_explanation_names_limits_that_work():
    task = load_task("case-study").with_slip(0.02)
    why = explain_infeasible(task.system, task.automaton)
    assert "least risk is 1" in why
    assert Shield(task, **advised(why)).round_risk == pytest.approx(0.039404, abs=1e-6)
    assert explain_infeasible(task_of({0: [GAMBLE]}).system, "!hole U goal") is None
    own_limits = load_task("slippery")
    with pytest.raises(RiskTooSmallError) as refused:
        Shield(own_limits, risk=0.5)
    assert Shield(own_limits, **advised(str(refused.value))).mean_gap > own_limits.settings.mean_gap


def test_each_refusal_of_a_risk_names_limits_that_work():
    kinds = set()
    for moves, task in rare_tasks(range(120)):
        for asked in ({"risk": 0}, {"round_risk": 0, "mean_gap": 1}, {"risk": "least"}):
            if task.least_risk == 0:
                continue
            try:
                Shield(task, **asked)
            except (RiskTooSmallError, LimitError) as error:
                limits = advised(str(error))
                kept = {} if "mode" in limits else asked
                assert Shield(task, **kept | limits).action_masks().any(), moves
                kinds.add(tuple(limits))
    assert {("risk",), ("round_risk", "mean_gap"), ("mode", "risk")} <= kinds
