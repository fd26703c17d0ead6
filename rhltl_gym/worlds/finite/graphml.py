"""Builds a transition system from a GraphML file."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rhltl_gym.base.textfiles import blaming
from rhltl_gym.worlds.finite.graphs import LABELS, WEIGHT, as_number
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps import graphml

_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
# A list is often saved as the text that Python, NumPy, Java, R, Scala, PostgreSQL or Gephi prints for it.
_MAKERS = r"(?:frozenset|set|[Ll]ist|tuple|array|dict_keys|c|Set|Vector)?"
_PRINTED_LIST = re.compile(
    rf"{_MAKERS}\((.*?)(?:, *+dtype=[^()]*+)?\)|\[(.*)\]|\{{(.*)\}}|<(\[.*\])>|character\(0\)()", re.DOTALL
)
_QUOTED_ITEMS = re.compile(rf"(?:(?:(?:np|numpy)\.str_\({_QUOTED}\)|[ub]?{_QUOTED})[\s,;]*+)*+")
_MOST_BRACKETS = 4


def read_graphml(
    path: Path,
    start: str,
    labels: Iterable[str] = (),
    *,
    weight: str | None = WEIGHT,
    label_attribute: str = LABELS,
    regions: Mapping[str, Any] | None = None,
    action_attribute: str | None = None,
) -> TransitionSystem:
    """Read a GraphML file as a system. A node's labels are text, separated by commas.

    The other arguments mean what they do in `TransitionSystem.from_networkx`.
    """
    graph = graphml.read_graphml(path, start)
    nodes = {
        node: dict(_with_list(given, label_attribute))
        | {"pos": (as_number(given.get("x")), as_number(given.get("y")))}
        for node, given in graph.nodes.items()
    }
    graph = graph._replace(nodes=nodes)
    if action_attribute is not None:
        arcs = {
            node: [(target, _with_list(given, action_attribute)) for target, given in out]
            for node, out in graph.arcs.items()
        }
        graph = graph._replace(arcs=arcs)
    attributes = weight, label_attribute, action_attribute
    with blaming(path):
        return TransitionSystem._from_graph(graph, start, labels, *attributes, regions)


def _with_list(given: Mapping[str, Any], attribute: str) -> Mapping[Any, Any]:
    return {name: _names(value) if name == attribute else value for name, value in given.items()}


def _names(value: str | tuple[str, ...]) -> tuple[str, ...]:
    texts = [value] if isinstance(value, str) else value
    return tuple(name for text in texts for name in _items(text) if name.strip())


def _items(text: str) -> list[str]:
    """Split the text of a list into its items.

    Text in an unknown format stays a single odd label, about which `Task` warns later.
    """
    if re.fullmatch(r"(?::\w+)+", text):  # Neo4j
        return text.split(":")
    bare = text
    for _ in range(_MOST_BRACKETS):
        if listed := _PRINTED_LIST.fullmatch(bare):
            bare = listed[listed.lastindex or 1].strip()
    if _QUOTED_ITEMS.fullmatch(bare):
        return [quoted[1:-1] for quoted in re.findall(_QUOTED, bare)]
    if re.search(r"^[^\[({]*[\])}]", bare):  # The outer brackets don't match, as in "[a], [b]".
        bare = text
    items = (item.strip() for item in bare.split(","))
    return [item[1:-1] if re.fullmatch(_QUOTED, item) else item for item in items]
