"""The errors and reasons that say what is wrong with a state, a step or an action."""

from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError, ModelMismatchError, RHLTLError
from rhltl_gym.logic.monitoring.blame import broken_clause
from rhltl_gym.shield.cells.kernels import NO_LABEL, OUTSIDE, WRONG_ENDING, Run
from rhltl_gym.shield.cells.tables import ContinuousTables
from rhltl_gym.shield.label_game import letter_of
from rhltl_gym.shield.reasons import Reason, too_late
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.worlds.continuous.dynamics import Dynamics
from rhltl_gym.worlds.continuous.faults import nan_error, shown

_AGREE = "The guarantee holds only while they agree."


def coordinates(state: Any, dynamics: Dynamics) -> np.ndarray:
    """Return `state` as a flat array. Raise `InputError` unless it has one number for each axis."""
    try:
        numbers = np.ravel(state)
    except (TypeError, ValueError):
        numbers = np.array([None])
    if numbers.dtype.kind not in "biuf" or len(numbers) != len(dynamics.axes):
        raise InputError(
            f"A state must be a number for each of {', '.join(dynamics.axes)}, not {state!r}. In an env, "
            "state_of= says how to read it."
        )
    return numbers


def fault(tables: ContinuousTables, run: Run, status: int, move: int = 0, action: Any = None) -> RHLTLError:
    """Return the error for a `status` that `kernels.stand` has returned."""
    dynamics, (place, excess, *_) = tables.dynamics, run.fault.item(0)
    if status == OUTSIDE:
        axis = dynamics.axes[place]
        return InputError(
            f"The start {shown(run.seen)} is outside the box: {axis} is {run.seen[place]:.12g}, and must be "
            f"from {dynamics.low[place]:.12g} to {dynamics.high[place]:.12g}. Start inside it, or "
            "widen low= and high=."
        )
    state = run.labels.values[: len(run.seen), 0]
    if status == NO_LABEL:
        return nan_error(dynamics, dynamics.label_outputs[tables.names[place]], state, dynamics.actions[0])
    after = f"After the action {action} from {shown(run.step.values[: len(run.seen), 0])},"
    if status == WRONG_ENDING:
        held = [name for name in sorted(dynamics.ends) if dynamics.holds(name, [state])[0]]
        says = f"goes on in {shown(run.seen)}, but the model ends there, at {' and '.join(held)}"
        fix = "Mend ends=, or those labels."
        if not held:
            fix += (
                " If the env ended by a step counter, put a TimeLimit of its fewest steps inside the shield."
            )
            ends = " or ".join(sorted(dynamics.ends))
            says = f"terminated in {shown(run.seen)}, but the model ends only at {ends}"
        return ModelMismatchError(f"{after} the env {says}. {_AGREE} {fix}")
    expected, noise = run.ends[move, place].mean(), dynamics.noise[place]
    error = ModelMismatchError(
        f"{after} the env has {dynamics.axes[place]} = {run.seen[place]:.12g}, but step gives "
        f"{expected:.12g}. That is {excess:.3g} more than the noise of {noise:.3g} allows. {_AGREE} Mend "
        "step, or raise the noise along that axis, which must also cover an env's rounding to float32. "
        'To go on after such steps, pass on_mismatch="recover".'
    )
    error.axis, error.excess = place, excess
    return error


def tracked_states(tables: ContinuousTables, run: Run) -> list[int]:
    return sorted(set(tables.game.origins[run.tracked["state"][: run.standing[0]["count"]]].tolist()))


def objection(tables: ContinuousTables, run: Run, move: int, rank: int, spare: int) -> Reason:
    """Return the reason why move number `move` of `run` is masked.

    `rank` is the steps to a visit from the move's worst outcome, and `spare` the steps that would be left
    over.
    """
    dynamics, automaton = tables.dynamics, tables.automaton
    if rank < LOST:
        return too_late(rank, rank + spare)
    leaving = np.flatnonzero(run.ways.spans[run.ways.rows[0] + move, 1] == 0)
    if len(leaving):
        return Reason("world", f"it may leave the box along {dynamics.axes[leaving[0]]}")
    middle = np.clip(dynamics.wrapped(run.ends[move].mean(axis=1)), dynamics.low, dynamics.high)
    now = letter_of(run.report[0]["code"], tables.names).intersection(automaton.propositions)
    then = frozenset(name for name in automaton.propositions if dynamics.holds(name, [middle])[0])
    states = tracked_states(tables, run)
    following = {
        last
        for state in states
        for after in automaton.successors(state, now)
        for last in automaton.successors(after, then)
    }
    if not following:
        clause = broken_clause(automaton, frozenset(tables.game.letters), set(states), [[now, then]])
        return Reason("formula", f"it would break {clause or 'the formula'}", clause=clause and str(clause))
    aim = "do the task in time" if tables.keeps_time else "do the task"
    aim = "stay safe" if tables.game.asks_only_safety else aim
    return Reason("world", f"it may lead to a cell from where no policy is sure to {aim}")
