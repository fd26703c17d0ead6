"""Models from the transition tables of Gymnasium's toy-text envs."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.worlds.finite import cliff
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.labels import label_set

Entry = tuple[float, Any, float, bool]  # the chance, the next state, the reward, and whether the episode ends
Chances = dict[Any, float]


def system_from_toy_text(
    env: Any,
    labels_of: Callable[[int], str | Iterable[str] | None],
    initial: int | None = None,
    labels: Iterable[str] = (),
) -> TransitionSystem:
    """Build a transition system from a toy-text env's table `env.unwrapped.P`. Every move weighs 1.

    A state in which an episode terminates leads only to itself, since formulas speak of endless runs.

    Args:
        labels_of: a function that gives the labels of a state.
        initial: the start. The default is the env's present state or, before a reset, its only start.
        labels: names to declare although no state has them.
    """
    env = env.unwrapped
    if not hasattr(env, "P"):
        raise InputError(f"{env} has no transition table P. Use TransitionSystem.from_moves instead.")
    if getattr(env, "fickle_passenger", False):
        raise InputError("A fickle passenger is stochastic, and not in P. Pass fickle_passenger=False.")
    table = {int(state): [row[action] for action in range(len(row))] for state, row in env.P.items()}
    initial = _start(env) if initial is None else int(initial)
    final = _final_states(table, initial)
    own = {state: label_set(labels_of(state), f"state {state!r}") for state in table}
    rests = cliff.rests(env)
    entering = own | {cell: cliff.labels_of_fall(env, cell, own.__getitem__) for cell in rests}
    if all(entering[cell] == own[rest] for cell, rest in rests.items()):
        rests, entering = {}, own  # The labels don't distinguish a fall from a step to the start.

    def entered(source: int, target: Any, reward: Any, _: bool) -> int:
        return int(cliff.entered(env, source, target, reward) if rests else target)

    def moves(state: int) -> list[Any]:
        rest = rests.get(state, state)
        row = (chances_of(entries, functools.partial(entered, rest)) for entries in table[rest])
        return [(state if state in final else chances, 1.0) for chances in row]

    return TransitionSystem.from_moves({state: moves(state) for state in table}, initial, entering, labels)


def rows_of(table: Any) -> dict[Any, Any]:
    return dict(table.items() if isinstance(table, Mapping) else enumerate(table))


def chances_of(entries: Iterable[Entry], outcome: Callable[[Any, Any, Any], Hashable]) -> Chances:
    """Sum the chances of a move's table entries, grouped by `outcome(target, reward, terminated)`.

    An entry with an invalid chance is returned alone, so that the caller can report it.
    """
    chances: Chances = {}
    for chance, *rest in entries:
        if not checks.is_real(chance) or chance < 0:
            return {outcome(*rest): chance}
        if chance:
            key = outcome(*rest)
            chances[key] = chances.get(key, 0.0) + chance
    return chances


def reached_from(start: Hashable, moves_of: Callable[[Any], list[Chances]]) -> dict[Any, list[Chances]]:
    """Map each node that is reachable from `start` to its moves, as `moves_of` gives them."""
    rows, seen, pending = {}, {start}, [start]
    while pending:
        source = pending.pop()
        rows[source] = moves_of(source)
        new = dict.fromkeys(to for move in rows[source] for to in move if to not in seen)
        seen.update(new)
        pending += new
    return rows


def _start(env: Any) -> int:
    if hasattr(env, "s"):
        return int(env.s)
    starts = [state for state, chance in enumerate(getattr(env, "initial_state_distrib", ())) if chance > 0]
    if len(starts) != 1:
        raise InputError("The env has no single start. Pass initial=, or build the task at each reset.")
    return starts[0]


def _final_states(table: dict[int, list[list[Entry]]], initial: int) -> set[int]:
    """Return the states in which an episode that starts in `initial` can terminate."""

    def moves_of(arrival: tuple[int, bool]) -> list[Chances]:
        row = [] if arrival[1] else table.get(arrival[0], [])
        return [chances_of(entries, lambda to, _, ends: (int(to), bool(ends))) for entries in row]

    reached = reached_from((initial, False), moves_of)
    for state, ends in reached:
        if ends and (state, False) in reached:
            raise InputError(
                f"Entering state {state} ends the episode on some moves only, which a model of states "
                "can't show. Use TransitionSystem.from_moves, with a state of its own for the end."
            )
    return {state for state, ends in reached if ends}
