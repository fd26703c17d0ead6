"""Reads a system's moves, labels and positions from the attributes of a graph."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import MapError, concerning
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.worlds.finite.edge_actions import joined_by_action, warn_of_unread_actions
from rhltl_gym.worlds.finite.outcomes import chances_or_set
from rhltl_gym.worlds.labels import label_set
from rhltl_gym.worlds.maps.graph_data import CAPTION, GraphData

WEIGHT, LABELS = "weight", "labels"  # the attributes that are read by default
CHANCES, WEIGHTS, CHOICE = "chances", "weights", "choice"  # of an edge that `to_networkx` wrote

_NOT_MEASURES = ("id", "key", "osmid", "u", "v", "from", "to", "source", "target", "edgeid")
_LIKELIEST_WEIGHTS = ("weight", "length", "distance", "cost")
_LIKELY_CHANCES = ("p", "prob", "probs", "probability", "probabilities", "chance", CHANCES)
_SHARE_FOR_ZERO = 1e-3  # A length of 0 is replaced by this share of the least positive length.
_CAPTIONS = (CAPTION, "label", "name")
_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("Longitude", "Latitude"))


def as_number(value: Any) -> Any:
    """Convert numeric text to a float, and return any other value unchanged."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _require_attribute(keyword: str, name: Any, owners: str, attributes: Iterable[Mapping[Any, Any]]) -> None:
    known = set().union(*attributes)
    if not isinstance(name, Hashable) or name not in known:
        names = sorted(map(str, known))
        raise MapError(
            f"{keyword} is {name!r}, and no {owners} has that attribute."
            f"{checks.suggestion(str(name), names)} The {owners}s have: {', '.join(names) or 'none'}."
        ).about(keyword)


def weighted_moves(
    graph: GraphData, weight: str | None, action: str | None = None
) -> dict[Hashable, list[Any]]:
    """Return the graph's moves, as `TransitionSystem.from_moves` takes them.

    `weight` and `action` name the edge attributes to read. If `weight` is None, every edge weighs 1. If
    `action` is None, each edge is a separate move, unless the edges have chances.
    """
    arcs = [(node, target, given) for node, out in graph.arcs.items() for target, given in out]
    if weight == WEIGHT:
        if not any(WEIGHT in given for *_, given in arcs):
            _warn_of_unread_numbers((given for *_, given in arcs), action)
    elif weight is not None:
        _require_attribute("weight", weight, "edge", (given for *_, given in arcs))
        if lacking := [arc for arc in arcs if weight not in arc[2]]:
            warn(
                "missing-weight",
                f"{len(lacking):,} of the {len(arcs):,} moves have no {weight!r}, so they weigh 1. The first "
                f"is from {lacking[0][0]!r} to {lacking[0][1]!r}. Give every edge a {weight!r}.",
            )
    if action is not None:
        _require_attribute("action_attribute", action, "edge", (given for *_, given in arcs))
    elif any(isinstance(given.get(CHANCES), Mapping) for *_, given in arcs):
        return {node: _random_moves(node, out, weight) for node, out in graph.arcs.items()}
    else:
        _warn_of_unread_chances(arcs, weight)
        warn_of_unread_actions(arcs)
    moves = {
        node: [(target, as_number(given.get(weight, 1.0))) for target, given in out]
        for node, out in graph.arcs.items()
    }
    moves = moves if weight == WEIGHT else _without_zeros(moves, weight)
    return moves if action is None else joined_by_action(graph, moves, action)


def _without_zeros(moves: dict[Hashable, list[Any]], weight: str | None) -> dict[Hashable, list[Any]]:
    """Replace weights of 0 by a tiny positive weight, with a warning.

    Street networks can have two nodes at one position, but a move must be able to lower the energy.
    """
    lengths = [length for out in moves.values() for _, length in out if checks.is_real(length)]
    if 0 not in lengths or max(lengths) <= 0:
        return moves
    tiny = _SHARE_FOR_ZERO * min(length for length in lengths if length > 0)
    warn(
        "zero-weight",
        f"{lengths.count(0):,} moves have the {weight} 0, and a weight must be above 0, so they weigh "
        f"{tiny:g}. To choose otherwise, give those edges a {weight} above 0.",
    )
    return {
        node: [(target, tiny if checks.is_real(length) and length == 0 else length) for target, length in out]
        for node, out in moves.items()
    }


def _random_moves(
    node: Hashable, out: list[tuple[Hashable, Mapping[Any, Any]]], weight: str | None
) -> list[Any]:
    """Rebuild a node's moves from edges with chances, as `to_networkx` writes them.

    In a product graph, each further choice of the automaton repeats the node's actions under new numbers.
    """
    moves: dict[tuple[int, int], tuple[dict[Hashable, Any], Any]] = {}
    for target, given in out:
        edge, chances = f"edge from {node!r} to {target!r}", given.get(CHANCES)
        if not isinstance(chances, Mapping) or not chances:
            raise MapError(f"Other edges have {CHANCES}, so give the {edge} some too, as in {{0: 1.0}}.")
        length, own = as_number(given.get(weight, 1.0)), given.get(WEIGHTS)
        # A weight that was changed since the graph was written counts for all the edge's actions.
        if weight != WEIGHT or not isinstance(own, Mapping) or length not in own.values():
            own = {}
        choice = checks.whole_number(f"The choice of the {edge}", given.get(CHOICE, 0), 0, limits.MAX_ACTIONS)
        for key, chance in chances.items():
            action = checks.whole_number(f"An action of the {edge}", key, 0, limits.MAX_ACTIONS)
            outcomes, first = moves.setdefault((choice, action), ({}, own.get(action, length)))
            if first != own.get(action, length) or target in outcomes:
                raise MapError(
                    f"Action {action} of {node!r} is on edges that differ in weight, or have one target. "
                    "Give it one weight, and one edge for each outcome."
                )
            outcomes[target] = chance
    choices, actions = (1 + max((key[part] for key in moves), default=-1) for part in (0, 1))
    row = map(moves.get, itertools.product(range(choices), range(actions)))
    return [None if move is None else (chances_or_set(move[0]), move[1]) for move in row]


def _warn_of_unread_chances(
    arcs: list[tuple[Hashable, Hashable, Mapping[Any, Any]]], weight: str | None
) -> None:
    names = set().union(*(given for *_, given in arcs)) - {weight}
    for name in sorted(name for name in names if isinstance(name, str) and name.lower() in _LIKELY_CHANCES):
        warn(
            "unread-chances",
            f"The edges have a {name!r}, which was not read: each edge is a move that the agent may choose. "
            f"For random moves, give each edge of a networkx graph {CHANCES}={{action: chance}}, or use "
            "TransitionSystem.from_moves. Otherwise rename the attribute.",
        )


def _warn_of_unread_numbers(edges: Iterable[Mapping[Any, Any]], action: str | None) -> None:
    numeric = {
        str(name)
        for given in edges
        for name, value in given.items()
        if name not in (CAPTION, action)
        and str(name).lower() not in _NOT_MEASURES
        and checks.is_real(as_number(value))
    }
    if numeric:
        names = sorted(numeric, key=lambda name: (name.lower() not in _LIKELIEST_WEIGHTS, name))
        warn(
            "unweighted-graph",
            f"No edge has a {WEIGHT!r}, so every move weighs 1, though the edges have numbers in "
            f'{", ".join(map(repr, names))}. To use them, give weight = "{names[0]}". To keep weights of 1, '
            "give weight=None, or weight = false in a task file.",
        )


def node_labels(graph: GraphData, attribute: str, regions: Any) -> dict[Hashable, frozenset[str]]:
    """Return each node's labels, from its `attribute` and from the regions that list the node."""
    if attribute != LABELS:
        _require_attribute("label_attribute", attribute, "node", graph.nodes.values())
    labels = {node: label_set(given.get(attribute), f"state {node!r}") for node, given in graph.nodes.items()}
    if not isinstance(regions, Mapping):
        raise MapError(f"regions must give each label its nodes, as in {{'dock': ['n1']}}, not {regions!r}.")
    finder = NodeFinder(graph)
    for label, names in regions.items():
        added = label_set(label, "a region")
        several = isinstance(names, Iterable) and not isinstance(names, str) and not finder.is_id(names)
        with concerning("regions", label):
            for name in names if several else [names]:
                for node in finder.all_named(name, f"In the region {label!r},"):
                    labels[node] |= added
    return labels


class NodeFinder:
    """Finds nodes by id or, failing that, by caption."""

    def __init__(self, graph: GraphData) -> None:
        self._nodes = graph.nodes
        self._captioned: dict[str, dict[Hashable, None]] = {}
        for (node, given), attribute in itertools.product(graph.nodes.items(), _CAPTIONS):
            value = given.get(attribute)
            for caption in value if isinstance(value, tuple) else [value]:
                if isinstance(caption, str):
                    self._captioned.setdefault(" ".join(caption.split()), {})[node] = None

    def is_id(self, name: Any) -> bool:
        try:
            return name in self._nodes
        except TypeError:
            return False

    def all_named(self, name: Any, where: str) -> list[Hashable]:
        # A file's ids are text, though they look like numbers.
        name = name if self.is_id(name) or not isinstance(name, int) else str(name)
        captioned = list(self._captioned.get(" ".join(name.split()), ())) if isinstance(name, str) else []
        if self.is_id(name):
            if captioned and name not in captioned:
                warn(
                    "ambiguous-node",
                    f"{where} {name!r} was read as a node's id, and it is also the caption of node "
                    f"{captioned[0]!r}. If you meant that node, write its id.",
                )
            return [name]
        if not captioned:
            hint = checks.suggestion(str(name), [*map(str, self._nodes), *self._captioned])
            raise MapError(
                f"{where} {name!r} is not one of the {len(self._nodes):,} states, by id or by caption.{hint}"
            )
        return captioned

    @concerning("start")
    def start(self, name: Any) -> Hashable:
        first, *others = [name] if self.is_id(name) else self.all_named(name, "The start")
        if others:
            raise MapError(f"The start {name!r} is the caption of {first!r} and {others[0]!r}. Give an id.")
        return first


def node_positions(graph: GraphData, by_axes: bool) -> np.ndarray | None:
    """Return the (x, y) of each node for drawing, or None unless all nodes give it in the same way.

    The attribute "pos" is always tried. With `by_axes`, so are pairs such as "x" and "y".
    """
    nodes = graph.nodes.values()
    ways = [(given.get("pos") for given in nodes), *(_pairs(nodes, *axes) for axes in _AXES if by_axes)]
    for places in ways:
        found = list(itertools.takewhile(_is_point, places))
        if len(found) == len(nodes):
            return np.array(found, float)
    return None


def _pairs(nodes: Iterable[Mapping[Any, Any]], x: str, y: str) -> Iterable[tuple[Any, Any]]:
    return ((as_number(given.get(x)), as_number(given.get(y))) for given in nodes)


def _is_point(place: Any) -> bool:
    place = place.tolist() if isinstance(place, np.ndarray) else place
    return isinstance(place, Sequence) and len(place) == 2 and all(map(checks.is_real, place))
