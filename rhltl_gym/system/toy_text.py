"""Models from the transition tables of Gymnasium's toy-text envs."""

from collections.abc import Callable, Iterable
from typing import Any

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.system import cliff
from rhltl_gym.system.labels import label_set
from rhltl_gym.system.transition_system import TransitionSystem

Entry = tuple[float, int, float, bool]  # the chance, the next state, the reward, and whether the episode ends


def system_from_toy_text(
    env: Any,
    labels_of: Callable[[int], str | Iterable[str] | None],
    initial: int | None = None,
    labels: Iterable[str] = (),
) -> TransitionSystem:
    """The model in `env.unwrapped.P`, with every move weighing 1.

    A state in which an episode terminates leads only to itself, since formulas speak of endless runs.

    Args:
        labels_of: the labels of a state.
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
    state_labels = {state: label_set(labels_of(state), f"state {state!r}") for state in table}
    if cliff.rests(env):
        table, state_labels = _with_falls(env, table, state_labels)
    moves = {
        state: [(state if state in final else _chances(move), 1.0) for move in row]
        for state, row in table.items()
    }
    return TransitionSystem.from_moves(moves, initial, state_labels, labels)


def _with_falls(env: Any, table: dict[int, list[list[Entry]]], labels: dict[int, frozenset[str]]) -> Any:
    """A fall that the labels can tell from a step to the start enters the cliff."""
    entering = {state: cliff.labels_on_entering(env, state, labels.__getitem__) for state in table}
    rests = cliff.rests(env)
    if all(entering[state] == labels[rest] for state, rest in rests.items()):
        return table, labels
    rows = {
        state: [[(p, cliff.entered(env, state, to, r), r, ends) for p, to, r, ends in move] for move in row]
        for state, row in table.items()
    }
    return {state: rows[rests.get(state, state)] for state in table}, entering


def _chances(entries: list[Entry]) -> dict[int, float]:
    """A table may list one successor several times. A bad entry is kept, for `from_moves` to name."""
    chances: dict[int, float] = {}
    for chance, target, _, _ in entries:
        if not checks.is_real(chance) or chance < 0:
            return {int(target): chance}
        chances[int(target)] = chances.get(int(target), 0.0) + chance
    return chances


def _start(env: Any) -> int:
    if hasattr(env, "s"):
        return int(env.s)
    starts = [state for state, chance in enumerate(getattr(env, "initial_state_distrib", ())) if chance > 0]
    if len(starts) != 1:
        raise InputError("The env has no single start. Pass initial=, or build the task at each reset.")
    return starts[0]


def _final_states(table: dict[int, list[list[Entry]]], initial: int) -> set[int]:
    """The states that a run from `initial` enters with the episode's last step."""
    ends_in, pending = {initial: False}, [initial]
    while pending:
        entries = (entry for move in table.get(pending.pop(), ()) for entry in move)
        for target, ends in ((int(target), bool(ends)) for chance, target, _, ends in entries if chance):
            if target not in ends_in and not ends:
                pending.append(target)
            if ends_in.setdefault(target, ends) != ends:
                raise InputError(
                    f"Entering state {target} ends the episode on some moves only, which a model of states "
                    "can't show. Use TransitionSystem.from_moves, with a state of its own for the end."
                )
    return {state for state, ends in ends_in.items() if ends}
