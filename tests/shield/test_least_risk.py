import gymnasium as gym
import networkx as nx
import numpy as np
import pytest

from plain_budget import PlainProduct
from rhltl_gym import (
    Automaton,
    LimitError,
    Shield,
    Task,
    TransitionSystem,
    load_task,
    random_task,
    system_from_toy_text,
)
from rhltl_gym.shield.budget.construction import certify
from rhltl_gym.shield.budget.trade_off import trade_off
from rhltl_gym.solvers.mdp.components import strong_components
from rhltl_gym.solvers.mdp.large_chains import solve_chain
from small_mdps import FORMULAS, random_tasks, stochastic_tasks, storms_probability


def lake(env_id, formula):
    env = gym.make(env_id).unwrapped
    names = {b"H": "hole", b"G": "goal"}
    return Task(system_from_toy_text(env, lambda state: names.get(env.desc.flat[state])), formula)


def test_the_reference_values():
    task = lake("FrozenLake8x8-v1", "F goal & G !hole")
    assert (task.least_risk, Shield(task).least_mean_gap) == (0, pytest.approx(117.965074, abs=1e-6))
    assert lake("FrozenLake8x8-v1", "F[0:200] goal & G !hole").least_risk == pytest.approx(0.086780, abs=1e-6)
    assert lake("FrozenLake-v1", "F goal & G !hole").least_risk == pytest.approx(3 / 17, abs=1e-12)
    task = load_task("slippery")
    assert (task.least_risk, task.least_round_risk) == (1, pytest.approx(0.039404, abs=1e-6))


def test_the_least_risk_is_storms():
    between = dict.fromkeys(FORMULAS, 0)
    for system, formula, task in random_tasks(range(900)):
        risk = task.least_risk if task else 1
        assert risk == pytest.approx(1 - storms_probability(system, formula), abs=1e-6), formula
        between[formula] += 0 < risk < 1
    assert min(between.values()) >= 5
    assert sum(between.values()) >= 120


def test_a_users_automaton_that_guesses_the_future_loses_nothing():
    formula = "GF(a & XXb) & FG !c"
    automaton = Automaton.from_hoa(Automaton.from_formula(formula).to_hoa())
    for system, _, task in random_tasks(range(40), [formula]):
        if task:
            risk = Task(system, automaton, warn=False).least_risk
            assert risk == pytest.approx(1 - storms_probability(system, formula), abs=1e-6)


def test_round_risks_and_gaps_are_those_of_a_search_over_all_policies():
    checked = 0
    for task in stochastic_tasks(range(400), ["GF a & G !c", "!c U a"], most_states=6, most_actions=2):
        product = PlainProduct(task)
        live = product.lasting(lambda ends, kept: True)
        if len(live) > 8 or task.least_round_risk == 0:
            continue
        beginnings = {product.start} | (live & product.accepting)
        policies = [np.array([values[node] for node in beginnings]) for values in product.every_policy(live)]
        assert task.least_round_risk == pytest.approx(np.min(policies, axis=0)[:, 0].max(), abs=1e-9)
        # The fallbacks are the policies that are best everywhere at some price.
        prices = np.geomspace(1e-3, 1e7, 3000)
        totals = np.sum(policies, axis=1)
        best = {int(np.argmin(totals[:, 1] + price * totals[:, 0])) for price in prices}
        points = [policies[number].max(axis=0) for number in best]
        for limit in (task.least_round_risk, *(risk + 1e-7 for risk, _ in points if risk < 0.99)):
            fastest = min(steps for risk, steps in points if risk <= limit + 1e-10)
            assert Shield(task, round_risk=limit).least_mean_gap == pytest.approx(fastest, abs=1e-6)
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("per_round", [True, False])
def test_each_point_of_the_trade_off_can_be_kept(per_round):
    task = load_task("slippery") if per_round else lake("FrozenLake8x8-v1", "F goal & G !hole")
    risks, gaps = np.transpose(trade_off(task, per_round))
    assert len(risks) > 8
    assert (np.diff(risks) > 0).all()
    assert (np.diff(gaps) < 0).all()
    assert risks[0] == pytest.approx(task.least_round_risk if per_round else 0)
    for risk, gap in zip(risks, gaps, strict=True):
        shield = Shield(task, mean_gap=gap, **{"round_risk" if per_round else "risk": risk})
        assert 0.99 * gap < shield.least_mean_gap < gap + 1e-9


@pytest.mark.parametrize("length", [6, 30, 300])
def test_a_wait_for_a_long_run_of_luck_is_not_lost_in_rounding(length):
    """Each step up the ladder is unlikely, and a miss falls to its foot. The only other way is a gamble."""
    luck = 10 ** (-24 / length)
    moves = {rung: [({rung + 1: luck, 0: 1 - luck}, 1)] for rung in range(length)}
    moves[0].append(({"goal": 0.5, "hole": 0.5}, 1))
    moves |= {length: [({"goal": 0.9, "hole": 0.1}, 1), (0, 1)], "goal": [("goal", 1)], "hole": [("hole", 1)]}
    task = Task(TransitionSystem.from_moves(moves, 0, {"goal": "goal", "hole": "hole"}), "!hole U goal")
    assert task.least_risk == pytest.approx(0.1, abs=1e-12)
    assert Shield(task, risk=0.5).least_mean_gap == pytest.approx(1.5)
    with pytest.raises(LimitError, match="lucky outcomes"):
        Shield(task, risk=0.2)


@pytest.mark.parametrize(
    ("size", "leak", "is_grid"),
    [(60, 1e-30, True), (4000, 1e-3, True), (4000, 1e-13, True), (900, 1e-4, False)],
)
def test_a_large_chain_is_solved_however_slowly_it_leaks(size, leak, is_grid):
    """Every node leaks alike, so the steps are 1 / leak."""
    side = int(size**0.5)
    graph = nx.grid_2d_graph(side, side) if is_grid else nx.random_regular_graph(4, size, seed=0)
    moves = nx.to_scipy_sparse_array(graph, format="coo")
    chances, exits = (1 - leak) / np.bincount(moves.row)[moves.row], np.full(len(graph), leak)
    found = solve_chain(
        moves.row, moves.col, chances, exits, np.column_stack([0.3 * exits, np.ones(len(graph))])
    )
    assert found == pytest.approx(np.tile([0.3, 1 / leak], (len(graph), 1)), rel=1e-9)


def test_components_are_networkxs_and_come_after_their_successors():
    for seed in range(60):
        graph = nx.gnp_random_graph(25, 0.03 + seed / 700, seed, directed=True)
        matrix = nx.to_scipy_sparse_array(graph, format="csr")
        offsets, targets = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        members, bounds = strong_components(offsets[:-1], offsets[1:], targets)
        found = [set(part.tolist()) for part in np.split(members, bounds[1:-1])]
        expected = [part for part in nx.strongly_connected_components(graph) if graph.out_edges(part)]
        assert sorted(map(sorted, found)) == sorted(map(sorted, expected))
        rank = {node: number for number, part in enumerate(found) for node in part}
        assert all(rank[source] >= rank.get(target, 0) for source, target in graph.edges)


@pytest.mark.parametrize("account", ["risk", "steps"])
def test_tables_that_break_the_fallbacks_inequalities_are_refused(account):
    rules = Shield(load_task("slippery")).tables.rules
    nodes, costs = rules.nodes[0], rules.costs[0].copy()
    certify(nodes, costs)
    costs[account][nodes["fallback"][17]] = 1e-9
    with pytest.raises(LimitError):
        certify(nodes, costs)


def test_a_model_past_the_limit_is_refused_before_it_is_built(monkeypatch):
    task = random_task(60).with_slip(0.1)
    monkeypatch.setenv("RHLTL_LIMIT_FACTOR", "0.001")
    with pytest.raises(LimitError, match="outcomes, would need about"):
        Shield(task)


def test_a_map_with_too_many_moves_to_slip_is_refused_before_any_product_is_searched(monkeypatch):
    task = random_task(60)
    monkeypatch.setenv("RHLTL_LIMIT_FACTOR", "0.001")
    with pytest.raises(LimitError, match=r"moves may slip.*smaller or coarser map"):
        task.with_slip(0.1)
