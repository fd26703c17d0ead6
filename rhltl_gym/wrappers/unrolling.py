"""Puts an env's own step counter into the states of its model, as if `state_of` had returned it."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

from rhltl_gym.base.errors import LimitError
from rhltl_gym.discovery.model import Model
from rhltl_gym.worlds.finite.outcomes import chances_or_set
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.wrappers.running_out import REPORT_A_TRUNCATION


class Timed(NamedTuple):
    """A state of an unrolled model. No steps are left in a state where the env terminates."""

    state: Hashable
    steps_left: int


def is_unrolled(model: Model) -> bool:
    return model.own_limit is not None and isinstance(model.system.states[0], Timed)


def unrolled(model: Model, max_states: int, name: str) -> Model:
    """Return a model that has a copy of each state for each step at which a run can be there."""
    system, limit = model.system, model.own_limit
    assert limit is not None

    @functools.cache
    def row_of(state: Hashable) -> list[tuple[dict[Hashable, Any], float]]:
        weights = system.weights[system.index(state)].tolist()
        return [(system.leads_to(state, action), weight) for action, weight in enumerate(weights)]

    def arrival(state: Hashable, steps_left: int) -> Timed:
        shown, is_end = model.aliases.get(state, state), state in model.ends
        if steps_left == 0 and (limit.terminates or not is_end):
            # At the last step, nothing shows whether the move would have ended the episode anyway.
            has_counterpart = system.has_state(shown) and system.labels_of(shown) == system.labels_of(state)
            if has_counterpart and (limit.terminates or shown not in model.ends):
                return Timed(shown, 0)
        return Timed(state, 0 if is_end else steps_left)

    def move(chances: dict[Hashable, Any], weight: float, steps_left: int) -> Any:
        timed: dict[Hashable, Any] = {}
        for state, chance in chances.items():
            target = arrival(state, steps_left)
            timed[target] = None if chance is None else chance + timed.get(target, 0.0)
        return (chances_or_set(timed), weight) if timed else None

    start = Timed(system.states[system.initial], limit.steps)
    moves: dict[Timed, list[Any]] = {start: []}
    ends, cuts, pending = set(), set(), [start]
    for here in pending:  # The list grows as new states are found.
        if here.steps_left == 0 and (limit.terminates or here.state in model.ends):
            ends.add(here)
        elif here.steps_left == 0 or here.state in model.cuts:
            cuts.add(here)
        if here in ends or here in cuts:
            moves[here] = [(here, 1.0)] * system.num_actions
            continue
        moves[here] = [move(chances, weight, here.steps_left - 1) for chances, weight in row_of(here.state)]
        for targets, _ in filter(None, moves[here]):
            for target in sorted(set(targets).difference(moves), key=lambda each: system.index(each.state)):
                moves[target] = []
                pending.append(target)
        if len(moves) > max_states:
            raise LimitError(
                f"{name} ends its episodes after {limit.steps:,} steps, by a counter of its own. To plan for "
                f"running out of them, the model needs each state at each step, which makes more than "
                f"{max_states:,} states. Pass max_states={system.num_states * (limit.steps + 1)}. "
                f"{REPORT_A_TRUNCATION}"
            )
    labels = {here: system.labels_of(here.state) for here in moves}
    return model._replace(
        system=TransitionSystem.from_moves(moves, start, labels, system.labels),
        ends=ends,
        cuts=cuts,
        aliases={here: model.aliases.get(here.state, here.state) for here in moves},
    )
