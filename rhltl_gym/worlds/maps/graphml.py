"""Reads GraphML files. networkx's reader is not used, since it silently drops nested graphs and defaults."""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import blaming
from rhltl_gym.worlds.maps.graph_data import CAPTION, GraphData
from rhltl_gym.worlds.maps.xml_tree import read_xml

# An attribute's text or, if the file gives it different values at once, all of them.
Attributes = dict[str, str | tuple[str, ...]]

_DIRECTED = {"directed": True, "true": True, "1": True, "undirected": False, "false": False, "0": False}
_YED_SHAPES = ("GenericNode", "ShapeNode", "SVGNode", "ImageNode")


class _Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    id: str | None
    attributes: Attributes


def read_graphml(path: Path, start: str | None = None) -> GraphData:
    """Read a GraphML file. If it has several top-level graphs, read the first that has the node `start`."""
    root = read_xml(path)
    graphs = root.findall("graph")
    if root.tag != "graphml" or not graphs:
        raise MapError(f"{path} is not valid GraphML: it has no <graph> in a <graphml>. Export it again.")
    chosen = 0
    if len(graphs) > 1:
        has_start = [any(node.get("id") == start for node in graph.iter("node")) for graph in graphs]
        chosen = has_start.index(True) if any(has_start) else 0
        warn(
            "several-graphs",
            f"{path} holds {len(graphs)} graphs side by side, and only number {chosen + 1} was read. "
            "Put all the nodes and edges that belong to the task in one <graph>, and remove the others.",
        )
    with blaming(path):
        return _read_graph(graphs[chosen], _Keys(root), path)


class _Keys:
    """The attributes that a file declares."""

    def __init__(self, root: Element) -> None:
        self._names: dict[str, dict[str, str]] = collections.defaultdict(dict)  # by id, then by domain
        self.defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
        for key in root.findall("key"):
            identifier, domain = _required(key, "id"), key.get("for", "all")
            name = key.get("yfiles.type") or key.get("attr.name") or identifier
            if self._names[identifier].setdefault(domain, name) != name:
                raise MapError(f"The key id {identifier!r} is given twice. Give each <key> an id of its own.")
            default = _text(key.find("default"))
            for kind, defaults in self.defaults.items():
                if default and domain in (kind, "all"):
                    _add(defaults, name, default)

    def attributes(self, element: Element) -> Attributes:
        given: Attributes = {}
        drawn: Attributes = {}
        for data in element.findall("data"):
            names = self._names.get(_required(data, "key"))
            if not names:
                raise MapError(f"A <data> uses the key {data.get('key')!r}, which no <key> declares. Add it.")
            if _is_drawing(data):
                drawn |= _drawing(data)
            else:
                name = names.get(element.tag) or names.get("all") or next(iter(names.values()))
                _add(given, name, _text(data))
        return drawn | given


def _required(element: Element, name: str) -> str:
    if name not in element.attrib:
        raise MapError(f'A <{element.tag}> has no {name}. Give it {name}="...".')
    return element.attrib[name]


def _text(element: Element | None) -> str:
    """Return the text of an element and of its descendants, joined by commas."""
    parts = () if element is None else element.itertext()
    return ", ".join(filter(None, map(str.strip, parts)))


def _add(attributes: Attributes, name: str, value: str) -> None:
    old = attributes.get(name, ())
    values = tuple(dict.fromkeys((old, value) if isinstance(old, str) else (*old, value)))
    attributes[name] = values if len(values) > 1 else value


def _is_drawing(data: Element) -> bool:
    marks = ("Geometry", "NodeLabel", "EdgeLabel", "Label")
    return len(data) > 0 and any(part.tag in marks for part in data.iter())


def _drawing(data: Element) -> Attributes:
    """Return the caption and the position in yEd's drawing data. The caption is also stored as "label"."""
    found: Attributes = {}
    for part in data.iter():
        if part.tag in ("NodeLabel", "EdgeLabel", "Label", "Label.Text"):
            if caption := (part.get("Text") or part.text or "").strip():
                _add(found, CAPTION, caption)
                found.setdefault("label", caption)
        elif part.tag in _YED_SHAPES and (box := part.find("Geometry")) is not None:
            found |= {axis: box.get(axis, "") for axis in "xy"}
    return found


def _is_directed(element: Element, name: str, default: bool) -> bool:
    value = element.get(name)
    if value is not None and value.strip().lower() not in _DIRECTED:
        choices = '"true" or "false"' if name == "directed" else '"directed" or "undirected"'
        raise MapError(f'A <{element.tag}> has {name}="{value}". Write {choices}.')
    return default if value is None else _DIRECTED[value.strip().lower()]


def _parts(graph: Element, outer_directed: bool) -> Iterator[tuple[Element, bool]]:
    if graph.find("hyperedge") is not None:
        raise MapError("A <hyperedge> joins many nodes, and a move joins two. Write an <edge> for each move.")
    directed = _is_directed(graph, "edgedefault", outer_directed)
    return ((part, directed) for tag in ("node", "edge", "locator") for part in graph.findall(tag))


def _walk(top: Element) -> Iterator[tuple[Element, bool]]:
    """Yield every node and edge at any depth, with whether its graph is directed.

    Saved runs depend on the order. A graph's nodes come before its edges, the contents of a yEd group come
    right after the group, and other nested graphs come last.
    """
    waiting = collections.deque([_parts(top, False)])
    while waiting:
        for part, directed in waiting[0]:
            if part.tag == "locator" or part.find("locator") is not None:
                raise MapError("A <locator> points to a part of the graph in another file. Paste it in.")
            yield part, directed
            nested = [_parts(graph, directed) for graph in part.findall("graph")]
            if nested and part.get("yfiles.foldertype") == "group":
                waiting.extendleft(reversed(nested))
                break
            waiting.extend(nested)
        else:
            waiting.popleft()


def _read_graph(top: Element, keys: _Keys, path: Path) -> GraphData:
    declared: dict[str, Attributes] = {}
    inherited: dict[str, Attributes] = collections.defaultdict(dict)
    mentioned: dict[str, None] = {}
    edges = []
    for part, directed in _walk(top):
        given = keys.attributes(part)
        if part.tag == "edge":
            ends = _required(part, "source"), _required(part, "target")
            directed = _is_directed(part, "directed", directed)
            edges.append(_Edge(*ends, directed, part.get("id"), keys.defaults["edge"] | given))
            mentioned |= dict.fromkeys(ends)
            continue
        node = _required(part, "id")
        declared[node] = _merged(node, declared[node], given, path) if node in declared else given
        mentioned[node] = None
        # Labels of a port or a group are not the node's own. They are kept so that a warning can say so.
        for port in part.findall("port"):
            if labels := keys.attributes(port).get("labels"):
                inherited[node]["labels of its port"] = labels
        for member in part.findall("graph/node") if given.get("labels") else ():
            inherited[_required(member, "id")]["labels of its group"] = given["labels"]
    _check_ends(edges, declared, path)
    nodes = {node: keys.defaults["node"] | inherited[node] | declared.get(node, {}) for node in mentioned}
    return GraphData(nodes, _arcs(list(mentioned), edges))


def _merged(node: str, old: Attributes, new: Attributes, path: Path) -> Attributes:
    twice = f"The node id {node!r} is given twice"
    for name in old.keys() & new.keys():
        if old[name] != new[name]:
            raise MapError(
                f"{twice}, with {old[name]!r} and {new[name]!r} for its {name}. Give each node its own id."
            )
    warn("repeated-node", f"{path}: {twice}, and was read as one node. Rename or remove one of them.")
    return old | new


def _check_ends(edges: list[_Edge], declared: dict[str, Attributes], path: Path) -> None:
    undeclared = {end: edge for edge in edges for end in edge[:2] if end not in declared}
    spellings = {node.strip().casefold() for node in declared} if undeclared else set()
    misspelt = [end for end in undeclared if end.strip().casefold() in spellings]
    if undeclared:
        end = next(iter(misspelt or undeclared))
        problem = (
            f"The edge from {undeclared[end].source!r} to {undeclared[end].target!r} names {end!r}, which is "
            f"not a declared node.{checks.suggestion(end, declared)} Correct the name, or add the <node>."
        )
        if misspelt:
            raise MapError(problem)
        warn(
            "undeclared-node",
            f"{path}: {problem} Each undeclared node ({len(undeclared):,} in all) was read as a state with "
            "no data of its own.",
        )


def _arcs(nodes: list[str], edges: list[_Edge]) -> dict[str, list[tuple[Any, Any]]]:
    """Return each node's outgoing arcs in the order that networkx gives, on which saved runs depend."""
    bundles: dict[str, dict[str, list[_Edge]]] = {node: {} for node in nodes}
    has_parallel_edges = False
    by_id: dict[tuple[str, str, str | None], Attributes] = {}
    for edge in edges:
        ways = [(edge.source, edge.target)]
        if not edge.directed and edge.source != edge.target:
            ways.append((edge.target, edge.source))
        for source, target in ways:
            bundle = bundles[source].setdefault(target, [])
            has_parallel_edges |= bool(bundle)
            # An edge that is written out twice, id and all, is one edge.
            if not edge.id or by_id.get((source, target, edge.id)) != edge.attributes:
                bundle.append(edge)
            by_id[source, target, edge.id] = edge.attributes
    arcs = {
        node: [(target, edge.attributes) for target, bundle in out.items() for edge in bundle]
        for node, out in bundles.items()
    }
    if not has_parallel_edges and not any(edge.directed for edge in edges):
        rank = {node: number for number, node in enumerate(nodes)}
        for node, out in arcs.items():
            earlier = sorted((arc for arc in out if rank[arc[0]] < rank[node]), key=lambda arc: rank[arc[0]])
            arcs[node] = earlier + [arc for arc in out if rank[arc[0]] >= rank[node]]
    return arcs
