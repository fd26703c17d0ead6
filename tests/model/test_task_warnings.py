import pickle
import re
import warnings
from pathlib import Path

import networkx as nx
import pytest

import rhltl_gym
from rhltl_gym import Automaton, MapError, Task, TaskWarning, TransitionSystem, load_task, random_task
from rhltl_gym.task.sources.catalogue import ENV_IDS, task_parts

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

NEVER_PIT = Automaton.from_dict(
    {
        "num_states": 1,
        "initial": [0],
        "accepting": [0],
        "propositions": ["pit"],
        "edges": [[0, 0, [], ["pit"]]],
    }
)


def star(**attributes):
    graph = nx.Graph([("hall", "cellar"), ("hall", "attic")])
    graph.nodes["cellar"].update(attributes)
    return graph


@pytest.mark.parametrize(
    ("graph", "said"),
    [
        (star(), "Put it on a state"),
        (nx.relabel_nodes(star(), {"cellar": "pit"}), "'pit' is a node's id"),
        (star(prop={"pit"}), "attribute 'prop' of node 'cellar'.*label_attribute = \"prop\""),
        (star(label="deep Pit"), "'Pit' is in the attribute 'label'"),
        (star(pit=True), "an attribute named 'pit'"),
        (star(labels="dock pit"), "'dock pit', which is another label"),
        (nx.Graph([("hall", "attic", {"labels": "pit"})]), "of an edge from 'hall'"),
    ],
)
def test_a_label_on_no_state_is_traced_to_where_its_name_is(graph, said):
    system = pickle.loads(pickle.dumps(TransitionSystem.from_networkx(graph, "hall", ["pit"])))
    with pytest.warns(TaskWarning, match=f"^unused-label: .*{said}") as caught:
        task = Task(system, NEVER_PIT)
    assert [warning.filename for warning in caught] == [__file__]
    Task(system, NEVER_PIT, warn=False)
    Task.from_dict(task.to_dict())


@pytest.mark.parametrize(
    "moves",
    [
        {0: [(0, 1)], 1: [(0, 1)]},
        {0: [(0, 1), None], 1: [(1, 1), (0, 1)]},
        {0: [(0, 1)], 1: [(2, 1)], 2: [(1, 1)]},
        {0: [({0: 1.0, 1: 0.0}, 1)], 1: [(0, 1)]},
    ],
)
def test_a_label_that_no_run_meets(moves):
    with pytest.warns(TaskWarning, match="^unreachable-label: The label 'pit' .* such as 1"):
        Task(TransitionSystem.from_moves(moves, 0, {1: "pit"}), NEVER_PIT)


def test_a_label_that_a_node_only_seems_to_share():
    for attributes, kind in [({"label": "pit"}, "stray-label"), ({"labels": "dock; pit"}, "joined-labels")]:
        system = TransitionSystem.from_networkx(star(**attributes), "hall", regions={"pit": "attic"})
        with pytest.warns(TaskWarning, match=f"^{kind}"):
            Task(system, "F pit")


def test_ordinary_tasks_stay_quiet():
    unlikely = {0: [({0: 0.9, 1: 0.1}, 1), (0, 1)], 1: [(0, 1)]}
    Task(TransitionSystem.from_moves(unlikely, 0, {1: "pit", "elsewhere": None}), NEVER_PIT)
    Task(TransitionSystem.from_moves({0: [(1, 1)], 1: [(1, 1)]}, 0, {0: "home"}), "home & X !home")
    Task(TransitionSystem.from_networkx(star(labels="pit", label="pit", note="dock"), "hall"), NEVER_PIT)
    Task(TransitionSystem.from_ascii("@P\n..", {"P": "pit", "Q": "not in the formula"}), NEVER_PIT)
    for name in ENV_IDS:
        Task(*task_parts(name))
    assert "unsafe" in random_task(5, unsafe_share=0).system.labels
    assert load_task("RHLTL-Random-v0").system.num_states == 400


def test_a_key_of_the_labels_that_is_no_state():
    with pytest.warns(TaskWarning, match="^unknown-state: The key 'pit_2'.* Did you mean 'pit2'"):
        TransitionSystem.from_moves({"a": [("pit2", 1)], "pit2": [("a", 1)]}, "a", {"pit_2": "unsafe"})


@pytest.mark.parametrize("length", [20, 20.5, "20.5"])
def test_numbers_on_edges_that_are_not_read_as_weights(length):
    graph = nx.Graph([(0, 1, {"lanes": 2, "length": length}), (1, 2)])
    with pytest.warns(TaskWarning, match='^unweighted-graph: .*weight = "length"'):
        assert TransitionSystem.from_networkx(graph, 0).weights.max() == 1
    with pytest.warns(TaskWarning, match="^missing-weight: 2 of the 4 moves"):
        assert TransitionSystem.from_networkx(graph, 0, weight="length").weights.max() == float(length)
    assert TransitionSystem.from_networkx(graph, 0, weight=None).weights.max() == 1
    TransitionSystem.from_networkx(nx.Graph([(0, 1, {"id": "7", "oneway": True, "name": "High St"})]), 0)
    TransitionSystem.from_networkx(nx.Graph([(0, 1, {"weight": 2, "length": length}), (1, 2)]), 0)


def test_one_kind_can_be_silenced_while_others_are_errors():
    warnings.filterwarnings("ignore", "unused-label", TaskWarning)
    Task(TransitionSystem.from_ascii("@.", {"P": "pit"}), NEVER_PIT)
    with pytest.raises(TaskWarning, match="^unreachable-label"):
        Task(TransitionSystem.from_ascii("@.#PP", {"P": "pit"}), NEVER_PIT)


def test_the_manual_lists_every_kind():
    package = Path(rhltl_gym.__file__).parent
    source = "".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    kinds = set(re.findall(r'\bwarn\(\s*"([a-z-]+)",', source))
    page = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text("utf-8")
    assert len(kinds) > 10
    assert kinds <= set(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE))


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("state_labels", [[], [], ["pit"]], "2 states, and its state_labels has 3"),
        ("states", ["a"], "1 states, and its moves has 2"),
        ("states", ["a", {}], "a number, a string or a list"),
        ("positions", [[0, 0]], "positions has 1"),
        ("positions", [[0, 0], [0, "x"]], "two numbers"),
        ("moves", [[[1]], [[0, 1]]], "has the move"),
        ("moves", [[[True, 1]], [[0, 1]]], "has the move"),
        ("moves", [[[[[0, 0.5], [0, 0.5], [1, 0.5]], 1]], [[0, 1]]], "each number once"),
        ("moves", [[[-1, 1]], [[0, 1]]], "not a state"),
        ("moves", [[[1, 0]], [[0, 1]]], "weight"),
        ("moves", [7, [[0, 1]]], "must be a list"),
        ("initial", 2, "initial state"),
        ("state_label", [], "Did you mean 'state_labels'"),
        ("map", {"text": "@."}, "unknown key"),
    ],
)
def test_a_stored_system_is_checked(key, value, said):
    data = TransitionSystem.from_moves({"a": [("b", 1)], "b": [("a", 1)]}, "a", {"b": "pit"}).to_dict()
    with pytest.raises(ValueError, match=said):
        TransitionSystem.from_dict(data | {key: value})


def test_a_stored_system_with_a_missing_key_or_a_repeated_name():
    data = TransitionSystem.from_moves({"a": [("b", 1)], "b": [("a", 1)]}, "a", {}).to_dict()
    with pytest.warns(TaskWarning, match="^repeated-node"):
        assert TransitionSystem.from_dict(data | {"states": ["a", "a"]}).num_states == 2
    for damaged in ({"map": {"legend": {}}}, {"map": {"text": "@.", "legnd": {}}}, {"states": []}, []):
        with pytest.raises(MapError, match="A stored"):
            TransitionSystem.from_dict(damaged)


@pytest.mark.parametrize("indent", ["", "    ", "\t"])
def test_a_map_whose_walls_are_spaces_keeps_its_columns(indent):
    system = TransitionSystem.from_ascii(f"\n{indent}  @..\n{indent}B..\n", {"B": "base"}, walls=" ")
    assert system.states == ((0, 2), (0, 3), (0, 4), (1, 0), (1, 1), (1, 2))
    assert TransitionSystem.from_dict(system.to_dict()).states == system.states
