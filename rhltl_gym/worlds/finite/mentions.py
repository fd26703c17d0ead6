"""Finds names that occur in a graph other than as labels, so that error messages can point to them."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.worlds.maps.graph_data import CAPTION, GraphData

_MEANT_AS_LABELS = re.compile(r"labels?|props?|aps?|labels of .*", re.IGNORECASE)
_SEPARATORS = re.compile(r"""[\s,;|\[\]{}()'"]+""")


class Mention(NamedTuple):
    text: str
    attribute: str
    node: Hashable
    on_edge: bool = False
    is_flag: bool = False  # True if the name is the attribute's own name, as in unsafe=True.

    @property
    def is_meant_as_label(self) -> bool:
        return not self.on_edge and (self.is_flag or bool(_MEANT_AS_LABELS.fullmatch(self.attribute)))

    def __str__(self) -> str:
        if self.on_edge:
            return (
                f"{self.text!r} is in the attribute {self.attribute!r} of an edge from {self.node!r}, and "
                "only nodes have labels. Put a node with the label in the middle of that edge."
            )
        by_regions = f"label the node in regions, as in {self.text} = [{self.node!r}]"
        if self.attribute == CAPTION:
            return (
                f"{self.text!r} is the yEd caption of node {self.node!r}. To make every caption a label, "
                f'give label_attribute = "label". Or {by_regions}.'
            )
        if self.is_flag:
            return f"Node {self.node!r} has an attribute named {self.text!r}. Instead, {by_regions}."
        if self.attribute.startswith("labels of "):
            return f"Node {self.node!r} has {self.text!r} only among the {self.attribute}. Also {by_regions}."
        return (
            f"{self.text!r} is in the attribute {self.attribute!r} of node {self.node!r}. To read labels "
            f'from there, give label_attribute = "{self.attribute}". Or {by_regions}.'
        )


def find_mentions(
    graph: GraphData, labels: Mapping[Any, frozenset[str]], label_attribute: str
) -> dict[str, Mention]:
    """Map each case-folded name to the mention of it that was most likely meant as a label.

    A node that does have the name as a label doesn't count. Mentions on edges are used last.
    """
    found: dict[str, Mention] = {}
    for node, attributes in graph.nodes.items():
        own = {label.casefold() for label in labels[node]}
        for attribute, value in attributes.items():
            if attribute == label_attribute or (attribute == "label" and CAPTION in attributes):
                continue
            is_flag = isinstance(value, str | int | np.bool_) and str(value).lower() in ("true", "yes", "1")
            for text in [str(attribute)] if is_flag else _names_in(value):
                mention, key = Mention(text, str(attribute), node, is_flag=is_flag), text.casefold()
                if key not in own and (
                    key not in found or mention.is_meant_as_label > found[key].is_meant_as_label
                ):
                    found[key] = mention
    for node, arcs in graph.arcs.items():
        for _, attributes in arcs:
            for attribute in (label_attribute, "labels", "label"):
                for text in _names_in(attributes.get(attribute)):
                    found.setdefault(text.casefold(), Mention(text, attribute, node, on_edge=True))
    return found


def _names_in(value: Any) -> Iterator[str]:
    """Yield each string in `value`, and each word of it. Numbers are skipped, as there may be millions."""
    for text in value if isinstance(value, set | frozenset | list | tuple) else [value]:
        if isinstance(text, str):
            for name in dict.fromkeys([text.strip(), *_SEPARATORS.split(text)]):
                if name.strip("+-.0123456789"):
                    yield name
