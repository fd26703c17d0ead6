"""The setting `movers`, which describes the other agents that move through a task's world."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.sparse import csr_array
from rhltl_gym.worlds.finite.state_names import plain_name
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

WALK, CHASE = "walk", "chase"
MOST_MOVERS = 100_000

Route = tuple[Hashable, ...]
Movers = int | tuple[str | Route, ...]  # A number n stands for n movers of the kind "walk".

_WANTED = f'a number, or a list that has "{WALK}", "{CHASE}" or a route of states for each mover'


def checked_movers(value: Any) -> Movers:
    """Validate and normalise the setting `movers`.

    A string, as from the command line, is a number or a comma-separated list of words.
    """
    given = value
    if isinstance(value, str):
        is_number = value.strip().isdecimal() and len(value) < 20
        value = int(value) if is_number else [word.strip() for word in value.split(",")]
    if not isinstance(value, list | tuple):
        if not checks.is_real(value):
            raise checks.refusal("movers", _WANTED, given)
        return checks.whole_number("movers", value, 0, MOST_MOVERS)
    checks.whole_number("The number of movers", len(value), 0, MOST_MOVERS)
    movers = tuple(map(_frozen, value))
    for mover in movers:
        is_route = isinstance(mover, tuple) and mover and all(isinstance(each, Hashable) for each in mover)
        if not is_route and mover not in (WALK, CHASE):
            raise checks.refusal("movers", _WANTED, given)
    return len(movers) if all(mover == WALK for mover in movers) else movers


def _frozen(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else plain_name(value)


def each_mover(movers: Movers | None) -> tuple[str | Route, ...]:
    return movers if isinstance(movers, tuple) else (WALK,) * (movers or 0)


def describe_movers(movers: Movers) -> str:
    """Return a short description of `movers`, for a task's name in tables."""
    if isinstance(movers, int):
        return str(movers)
    kinds = (each if isinstance(each, str) else ">".join(map(str, each)).replace(" ", "") for each in movers)
    return ",".join(kinds)


def steps_graph(system: TransitionSystem) -> Any:
    """A sparse matrix of the steps that a mover may take."""
    outcomes, size = system.outcomes, system.num_states
    offsets = outcomes.offsets[:: system.num_actions]
    return csr_array((np.ones(len(outcomes.targets)), outcomes.targets, offsets), shape=(size, size))


def circuits(system: TransitionSystem, movers: Movers | None) -> dict[int, list[int]]:
    """Map the index of each mover with a route to its cycle of states, by shortest paths between stops."""
    routes = {number: each for number, each in enumerate(each_mover(movers)) if isinstance(each, tuple)}
    if not routes:
        return {}
    from scipy.sparse.csgraph import breadth_first_order

    graph, found = steps_graph(system), dict[int, list[int]]()
    for number, route in routes.items():
        stops = [_stop(system, name) for name in route]
        circuit = found[number] = []
        for here, there in itertools.pairwise([*stops, stops[0]]):
            before, leg = breadth_first_order(graph, here)[1], [there]
            while leg[-1] != here:
                if before[leg[-1]] < 0:
                    raise InputError(
                        f"A mover's route has no way from {system.states[here]!r} to "
                        f"{system.states[there]!r}. It goes round its stops, from the last back to the first."
                    ).about("movers")
                leg.append(int(before[leg[-1]]))
            circuit += leg[:0:-1] or [here]  # a stop that is given twice is a pause
    return found


def _stop(system: TransitionSystem, name: Hashable) -> int:
    for spelling in (name, str(name)):  # GraphML's nodes are text
        if system.has_state(spelling):
            return system.index(spelling)
    raise InputError(
        f"A mover's route has {name!r}, which is not a state. A route is a list of states, as in "
        f"movers=[[{system.states[0]!r}, {system.states[-1]!r}]]."
    ).about("movers")
