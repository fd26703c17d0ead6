"""A graph as plain data, from a file or from networkx."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from rhltl_gym.base.errors import MapError

CAPTION = "yEd caption"  # the attribute under which a drawn caption is kept


class GraphData(NamedTuple):
    """The attributes of each node, and its outgoing arcs. Their order numbers the states and the actions."""

    nodes: Mapping[Any, Mapping[Any, Any]]
    arcs: Mapping[Any, list[tuple[Hashable, Mapping[Any, Any]]]]


def read_networkx(graph: Any) -> GraphData:
    if not hasattr(graph, "is_multigraph"):
        raise MapError(f"Expected a networkx graph, not {type(graph).__name__}.")
    node_default, edge_default = _defaults(graph, "node_default"), _defaults(graph, "edge_default")
    return GraphData(
        {node: {**node_default, **given} for node, given in graph.nodes(data=True)},
        {
            node: [(target, {**edge_default, **given}) for _, target, given in graph.edges([node], data=True)]
            for node in graph
        },
    )


def _defaults(graph: Any, key: str) -> dict[str, Any]:
    """Return the default attributes that networkx's file readers keep in `graph.graph[key]`.

    An empty default, which they store as the text "None", is left out.
    """
    defaults = graph.graph.get(key)
    found = defaults.items() if isinstance(defaults, Mapping) else ()
    return {name: value for name, value in found if not (isinstance(value, str) and value == "None")}
