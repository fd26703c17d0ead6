"""Moves that lead to a set of states, with no chances."""

import json
import pickle

import networkx as nx
import pytest

from rhltl_gym import InputError, MapError, Shield, Task, TaskWarning, TransitionSystem
from rhltl_gym.discovery.model import Model
from rhltl_gym.wrappers.renumbering import renumbered

MOVES = {
    "c": [({"a", "b", "c"}, 1.0), ("b", 2.0)],
    "b": [None, ({"c": 0.25, "a": 0.75}, 3.0)],
    "a": [(frozenset("ac"), 1.0)],
}
LEADS_TO = {
    ("c", 0): {"c": None, "b": None, "a": None},
    ("c", 1): {"b": 1.0},
    ("b", 0): {},
    ("b", 1): {"c": 0.25, "a": 0.75},
    ("a", 0): {"c": None, "a": None},
    ("a", 1): {},
}


def system_of(moves=MOVES):
    return TransitionSystem.from_moves(moves, next(iter(moves)), {next(iter(moves)): "home"})


def table(system):
    return {(s, a): system.leads_to(s, a) for s in system.states for a in range(system.num_actions)}


def test_a_set_has_its_targets_in_the_order_of_the_states():
    system = system_of()
    assert table(system) == LEADS_TO
    assert list(system.outcomes.of_move(0).items()) == [(0, 1 / 3), (1, 1 / 3), (2, 1 / 3)]
    assert not system.has_chances and not system.is_deterministic
    numbered = system_of({2: [({0, 1, 2}, 1)], 1: [], 0: []})
    assert list(numbered.leads_to(2, 0)) == [2, 1, 0]


def test_a_set_of_one_is_a_certain_move():
    system, plain = system_of({"a": [({"a"}, 1.0)]}), system_of({"a": [("a", 1.0)]})
    assert system.has_chances and system.is_deterministic
    assert (system.fingerprint, system.to_dict()) == (plain.fingerprint, plain.to_dict())


def test_a_frozenset_that_names_a_state_means_that_state():
    both, none = frozenset("ab"), frozenset()
    system = system_of(
        {"a": [(both, 1), ({"a", "b"}, 1), ({both, none}, 1), (none, 1)], "b": [], both: [], none: []}
    )
    found = [system.leads_to("a", action) for action in range(4)]
    assert found == [{both: 1}, {"a": None, "b": None}, {both: None, none: None}, {none: 1}]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (set(), "Action 0 of state 'a' leads to an empty set"),
        ({"a", "z"}, "a set with 'z', which is not a state. Add"),
        (frozenset("az"), "and nor is the set itself"),
        (["a", "a"], "write a set"),
        ({"a": None}, "Give a number from 0 to 1"),
    ],
)
def test_a_bad_set_is_refused(target, message):
    with pytest.raises(MapError, match=message):
        system_of({"a": [(target, 1.0)]})


def test_a_set_is_not_the_same_as_even_chances():
    targets = [{"a", "b"}, {"a": 0.5, "b": 0.5}]
    rows = [[(first, 1), (second, 1)] for first in targets for second in targets]
    systems = [system_of({"a": row, "b": [("a", 1)]}) for row in rows]
    assert len({system.fingerprint for system in systems}) == 4
    assert [Task(system, "GF home").to_dict()["version"] for system in systems] == [3, 3, 3, 2]


@pytest.mark.parametrize(
    "there_and_back",
    [
        lambda system: pickle.loads(pickle.dumps(system)),
        lambda system: TransitionSystem.from_networkx(system.to_networkx(), "c"),
        lambda system: Task.from_dict(json.loads(json.dumps(Task(system, "GF home").to_dict()))).system,
        lambda system: renumbered(renumbered(Model(system, ()), [1, 0]), [1, 0]).system,
    ],
)
def test_sets_and_chances_survive(there_and_back):
    back = there_and_back(system_of())
    assert (table(back), back.fingerprint) == (LEADS_TO, system_of().fingerprint)


def test_no_figure_rests_on_the_even_chances():
    task = Task(system_of(), "GF home")
    for figure in (
        lambda: task.least_risk,
        lambda: task.least_round_risk,
        lambda: Shield(task, mode="budget"),
    ):
        with pytest.raises(InputError, match='shield="deadline"'):
            figure()
    with pytest.raises(InputError, match="no chances"):
        task.system.chances("c", 0)
    assert task.system.chances("b", 1) == {"c": 0.25, "a": 0.75}
    edges = task.to_networkx().edges(data="chances")
    assert {chances.get(0) for *_, chances in edges} == {None}


def test_the_automaton_is_left_as_it_was_given():
    task = Task(system_of({"a": [({"a", "b"}, 1), ("a", 1)], "b": [("a", 1)]}), "FG home")
    assert task.automaton == Task(task.system.support, "FG home").automaton


def road(*edges):
    graph = nx.MultiDiGraph()
    graph.add_node("a", labels="home")
    graph.add_edges_from((source, target, {"action": action}) for source, target, action in edges)
    return graph


@pytest.mark.parametrize(
    ("first", "second", "both"),
    [("go", "Wait", "Wait, go"), (0, 1, "[0, 1]"), ("0.0", " 1", "0,1"), (-1, 1, "-1, 1")],
)
def test_a_task_file_joins_the_edges_of_one_action(tmp_path, first, second, both):
    nx.write_graphml(road(("a", "a", both), ("a", "b", first), ("b", "a", second)), tmp_path / "g.graphml")
    text = 'version = 1\nformula = "GF home"\ngraph = "g.graphml"\nstart = "a"\n'
    (tmp_path / "task.toml").write_text(text + 'action_attribute = "action"\n')
    expected = {("a", 0): {"a": None, "b": None}, ("a", 1): {"a": 1}, ("b", 0): {}, ("b", 1): {"a": 1}}
    assert table(Task.from_file(tmp_path / "task.toml").system) == expected


def test_edges_of_one_action_that_are_not_joined_get_a_warning():
    graph = road(("a", "a", "go"), ("a", "b", "go"), ("b", "a", "go"))
    with pytest.warns(TaskWarning, match='^unread-actions.*action_attribute = "action"'):
        assert TransitionSystem.from_networkx(graph, "a").is_deterministic


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "from 'a' to 'b' has no 'action'"),
        ({"action": float("nan")}, "has no 'action'"),
        ({"action": 0, "weight": 2}, "weigh 1.0 and 2"),
        ({"action": 10**9}, "1,000,000,001 actions"),
    ],
)
def test_an_edge_that_fits_no_move_is_refused(given, message):
    graph = road(("a", "a", 0))
    graph.add_edge("a", "b", **given)
    with pytest.raises(InputError, match=message):
        TransitionSystem.from_networkx(graph, "a", action_attribute="action")
