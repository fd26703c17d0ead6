"""Reads graphs whose edges name their actions.

The edges that leave one node with the same action form one nondeterministic move, to a set of states.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import LimitError, MapError, concerning
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.worlds.maps.graph_data import GraphData

_LIKELY_ACTIONS = ("action", "actions", "act", "input", "control")


def _actions_in(value: Any) -> list[int | str]:
    """Return the actions that an edge attribute lists.

    Values such as "1" and 1.0 become integers, since files hold numbers as text and tables as floats.
    """
    if isinstance(value, Collection) and not isinstance(value, str) and np.iterable(value):
        return [action for part in value for action in _actions_in(part)]
    if value is None or value != value:  # Tables write NaN for a blank.
        return []
    names = filter(None, (name.strip() for name in str(value).split(",")))
    return [int(float(name)) if re.fullmatch(r"-?[0-9]{1,15}(\.0*)?", name) else name for name in names]


def _numbered(actions: Collection[int | str]) -> dict[int | str, int]:
    if all(isinstance(action, int) and action >= 0 for action in actions):
        numbers = {action: int(action) for action in actions}
    else:
        order = sorted(actions, key=lambda a: (0, a, "") if isinstance(a, int) else (1, a.casefold(), a))
        numbers = {action: number for number, action in enumerate(order)}
    if (needed := 1 + max(numbers.values(), default=0)) > limits.MAX_ACTIONS:
        raise LimitError(
            f"The edges would need {needed:,} actions, and the limit is {limits.MAX_ACTIONS:,}. "
            "Use the same few actions at every node, or number each node's from 0."
        )
    return numbers


@concerning("action_attribute")
def joined_by_action(
    graph: GraphData, steps: Mapping[Hashable, list[Any]], attribute: str
) -> dict[Hashable, list[Any]]:
    """Group each node's edges by the action in `attribute`, into rows for `TransitionSystem.from_moves`.

    `steps` has the target and the weight of each arc of `graph`.
    """
    moves: dict[Hashable, dict[int | str, tuple[set[Hashable], Any]]] = {node: {} for node in graph.arcs}
    for node, out in graph.arcs.items():
        for (target, weight), (_, given) in zip(steps[node], out, strict=True):
            if not (actions := _actions_in(given.get(attribute))):
                raise MapError(f"The edge from {node!r} to {target!r} has no {attribute!r}. Give it one.")
            for action in actions:
                targets, first = moves[node].setdefault(action, (set(), weight))
                if checks.is_real(first) and first != weight:
                    raise MapError(
                        f"The edges of {node!r} with the {attribute} {action!r} weigh {first!r} and "
                        f"{weight!r}, and a move has one weight. Give them the same."
                    )
                targets.add(target)
    numbers = _numbered(set().union(*moves.values()))
    rows = {node: {numbers[action]: move for action, move in own.items()} for node, own in moves.items()}
    return {node: [*map(row.get, range(1 + max(row, default=-1)))] for node, row in rows.items()}


def warn_of_unread_actions(arcs: Collection[tuple[Hashable, Hashable, Mapping[Any, Any]]]) -> None:
    """Warn if edges to different targets share what looks like an action, in an attribute that isn't read.

    Each edge is then a separate move, so the agent would choose an outcome that the world should choose.
    """
    names: Iterable[Any] = set().union(*(given for *_, given in arcs))
    for name in sorted(name for name in names if isinstance(name, str) and name.lower() in _LIKELY_ACTIONS):
        first: dict[Hashable, Hashable] = {}
        for node, target, given in arcs:
            # Edges from `Task.to_networkx` list their actions in a tuple, and the agent does choose among
            # those edges.
            for action in () if isinstance(given.get(name), tuple) else _actions_in(given.get(name)):
                if (other := first.setdefault((node, action), target)) != target:
                    warn(
                        "unread-actions",
                        f"The edges from {node!r} to {other!r} and to {target!r} have the same {name!r}, "
                        "which was not read: each edge is a move that the agent may choose. If the world "
                        f'picks between them, give action_attribute = "{name}". Otherwise rename it.',
                    )
                    return
