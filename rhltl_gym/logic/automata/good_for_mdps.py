"""Automata whose choices can be made before the outcome of a move is known, at no loss of probability."""

import dataclasses

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.arcs import loops, reaching
from rhltl_gym.base.errors import LimitError
from rhltl_gym.logic.automata.automaton import Automaton, Edge
from rhltl_gym.logic.translators import spot_process
from rhltl_gym.logic.translators.choice import translated


def good_for_mdps(
    automaton: Automaton, timeout: float | None = None, translator: str | None = None
) -> Automaton:
    """Return a good-for-MDPs automaton with the same language as `automaton`.

    The builtin translator's automata already are such. Otherwise the result is built from Spot's
    deterministic parity automaton, which accepts a run if its highest recurring priority is even. Each even
    priority gets a copy of the states, which a run may jump into once, and in which higher priorities are
    forbidden. The highest priority of all needs no copy.
    """
    if automaton.translator == "builtin":
        return automaton
    if automaton.formula is None:
        data = spot_process.determinise(automaton.to_hoa(), timeout)
    else:
        data = translated(automaton.formula, translator, timeout, for_mdps=True)
    if "priorities" not in data:
        facts = {"propositions": automaton.propositions, "formula": automaton.formula, "good_for_mdps": True}
        return Automaton.from_dict(data | facts)
    parity, priorities = Automaton.from_dict(data), np.array(data["priorities"])
    top = priorities.max()
    accepting = set(np.flatnonzero(priorities == top).tolist()) if top % 2 == 0 else set()
    edges, size = list(parity.edges), parity.num_states
    for priority in range(0, top, 2):
        kept = _can_keep_to(parity.edges, priorities, priority)
        copy = {state: size + place for place, state in enumerate(kept)}
        size += len(copy)
        accepting |= {copy[state] for state in copy if priorities[state] == priority}
        for edge in (edge for edge in parity.edges if edge.target in copy):
            edges.append(edge._replace(target=copy[edge.target]))
            if edge.source in copy:
                edges.append(edge._replace(source=copy[edge.source], target=copy[edge.target]))
    if size > limits.MAX_AUTOMATON_STATES:
        raise LimitError(
            f"With random moves the automaton would need {size:,} states, and the limit is "
            f"{limits.MAX_AUTOMATON_STATES:,}. Simplify the formula."
        )
    return dataclasses.replace(
        automaton,
        num_states=size,
        initial=parity.initial,
        accepting=frozenset(accepting),
        edges=tuple(edges),
        good_for_mdps=True,
    )


def _can_keep_to(edges: tuple[Edge, ...], priorities: np.ndarray, priority: int) -> list[int]:
    """Return the states from which a run can see `priority` infinitely often, and never a higher one."""
    arcs = [edge[:2] for edge in edges if max(priorities[edge.source], priorities[edge.target]) <= priority]
    return sorted(reaching(arcs, [state for state in loops(arcs) if priorities[state] == priority]))
