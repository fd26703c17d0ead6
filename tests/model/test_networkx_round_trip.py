import networkx as nx
import pytest

from rhltl_gym import MapError, Task, TaskWarning, TransitionSystem

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

MOVES = {
    "hall": [({"hall": 0.25, "dock": 0.75}, 2.0), None, ("dock", 5.0)],
    "dock": [("dock", 1.0), ({"hall": 1 - 1e-9, "pit": 1e-9}, 3.0)],
    "pit": [],
}
SYSTEMS = {
    "table": TransitionSystem.from_moves(MOVES, "hall", {"dock": "dock", "pit": "pit"}),
    "map": TransitionSystem.from_ascii("@.P\n.DD", {"D": "dock", "P": "pit"}, slip=0.2),
}


def moves(system, state):
    weights = system.weights[system.index(state)]
    return {action: (system.chances(state, action), w) for action, w in enumerate(weights) if w}


@pytest.mark.parametrize("system", [*SYSTEMS.values(), SYSTEMS["map"].with_slip(0)])
def test_a_system_reads_back_with_its_actions_chances_weights_and_labels(system):
    again = TransitionSystem.from_networkx(system.to_networkx(), system.states[system.initial])
    assert again.states == system.states
    for state in system.states:
        assert (moves(again, state), again.labels_of(state)) == (
            moves(system, state),
            system.labels_of(state),
        )


@pytest.mark.parametrize("formula", ["GF dock", "FG dock"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_product_reads_back_with_each_move_under_each_choice_of_the_automaton(name, formula):
    task = Task(SYSTEMS[name], formula)
    graph = task.to_networkx()
    product = TransitionSystem.from_networkx(graph, next(iter(graph)))
    for state, stage in graph:
        expected = [
            ({(target, after): chance for target, chance in chances.items()}, weight)
            for after in sorted(task.automaton.successors(stage, task.system.labels_of(state)))
            for chances, weight in moves(task.system, state).values()
        ]
        assert list(moves(product, (state, stage)).values()) == expected


def test_an_edited_graph_is_followed_or_refused():
    graph = SYSTEMS["table"].to_networkx()
    graph.edges["dock", "dock"]["weight"] = 7
    assert moves(TransitionSystem.from_networkx(graph, "hall"), "dock")[0] == ({"dock": 1.0}, 7)
    graph.remove_edge("hall", "hall")
    with pytest.raises(MapError, match="sum to 0.75"):
        TransitionSystem.from_networkx(graph, "hall")
    graph.add_edge("pit", "hall")
    with pytest.raises(MapError, match="from 'pit' to 'hall' some too"):
        TransitionSystem.from_networkx(graph, "hall")


def test_chances_under_another_name_are_not_silently_choices():
    with pytest.warns(TaskWarning, match="^unread-chances"):
        TransitionSystem.from_networkx(nx.DiGraph([(0, 0, {"weight": 1, "probability": 0.5})]), 0)
