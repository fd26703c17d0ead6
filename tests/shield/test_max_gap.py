import itertools

import networkx as nx
import pytest

from brute_force import EnumeratedShield, Model
from rhltl_gym import Automaton, GapTooSmallError, InputError, Shield, Task, TransitionSystem, load_task
from shield_search import compare_with_enumeration, stalled_gaps, state_graph
from small_tasks import feasible_cases


@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 5])
def test_masks_bounds_and_least_gaps_equal_those_of_a_brute_force_search(horizon):
    tightened = 0
    for case in feasible_cases(200):
        task = case.task()
        least = next(gap for gap in itertools.count(1) if EnumeratedShield(case.model, horizon, gap).initial)
        with pytest.raises(GapTooSmallError, match=f"least feasible max_gap is {least} "):
            Shield(task, horizon, least - 1)
        for max_gap in (least, least + 1, least + 3):
            shield, enumerated = (
                Shield(task, horizon, max_gap),
                EnumeratedShield(case.model, horizon, max_gap),
            )
            compare_with_enumeration(shield, enumerated)
            assert shield.gap_bound == enumerated.longest_gap() <= max_gap
            tightened += shield.gap_bound < Shield(task, horizon).gap_bound
    assert tightened > 20


def test_an_accepting_state_with_too_long_a_way_on_is_masked():
    graph = nx.DiGraph()
    nx.add_cycle(graph, ["hub", "near", "back"], weight=1)
    nx.add_cycle(graph, ["hub", "trap", *range(8)], weight=1)
    for node in graph:
        graph.nodes[node]["labels"] = {"a"} if node in ("near", "trap") else set()
    automaton = Automaton.from_formula("GF a")
    task = Task(TransitionSystem.from_networkx(graph, "hub"), automaton)
    for max_gap, mask in ((None, [True, True]), (10, [True, True]), (9, [True, False])):
        shield = Shield(task, 2, max_gap)
        assert shield.action_masks().tolist() == mask
        compare_with_enumeration(shield, EnumeratedShield(Model(graph, "hub", automaton), 2, max_gap))


@pytest.mark.parametrize("max_gap", [18, 24])
def test_a_staller_on_the_case_study_reaches_max_gap_and_no_more(max_gap):
    shield = Shield(load_task("case-study"), max_gap=max_gap)
    assert max(stalled_gaps(shield, state_graph(shield), 500)) == shield.gap_bound == max_gap


def test_the_case_study_refuses_a_gap_under_18():
    with pytest.raises(GapTooSmallError) as caught:
        Shield(load_task("case-study"), max_gap=17)
    assert caught.value.least == 18


def test_max_gap_needs_the_energy_shield():
    with pytest.raises(InputError, match="max_gap needs"):
        Shield(load_task("case-study"), max_gap=30, mode="safety")
