"""The error for a task on which the worst outcomes defeat every deadline."""

import numpy as np

from rhltl_gym.base.errors import InfeasibleTaskError
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.solvers.games.solver import NO_DEADLINE, Solver
from rhltl_gym.task.task import Task

_SHOWN = 4  # moves from each end of a long play


def defeat(task: Task, solver: Solver) -> InfeasibleTaskError:
    """Return an error that lists an example of how the outcomes beat the agent's most promising moves."""
    system, script = task.system, solver.game.script
    levels = task.levels.reshape(-1, script.width).T
    start = int(task.initial[np.argmin(task.levels[task.initial])]) % script.width, system.initial
    # The world is sure to win if it always picks the outcome that was the first to be found lost.
    order = solver.safety(np.arange(script.width), levels == DEAD)[0]
    if is_forced := order[script.initial, system.initial].all():
        order[order == 0] = LOST
    else:
        order = np.zeros(levels.shape, np.int32)
        for solution in solver.shrinking(NO_DEADLINE):
            order += solution.ranks < LOST
        order[solution.ranks < LOST], order[levels == DEAD] = LOST, -1

    lines: list[str] = []
    seen, (state, place) = set(), start
    while levels[state, place] != DEAD and (state, place) not in seen:
        seen.add((state, place))
        moves = [
            (following, action, targets)
            for following in script.following(solver.game.kind_of[place], state)
            for action in range(system.num_actions)
            if (targets := list(system.outcomes.of_move(place * system.num_actions + action)))
        ]
        state, action, targets = min(moves, key=lambda move: sorted(levels[move[0], move[2]]))
        target = min(targets, key=lambda each: (order[state, each], -levels[state, each]))
        verb = "may lead" if len(targets) > 1 else "leads"
        lines.append(f"action {action} of {system.states[place]!r} {verb} to {system.states[target]!r}")
        place = target
    if (state, place) in seen:
        lines[-1] += ", and so round again"
    else:
        lines[-1] += ", from where no run satisfies the formula"
    if len(lines) > 2 * _SHOWN + 1:
        lines[_SHOWN:-_SHOWN] = ["..."]

    how = "force a violation" if is_forced else "hold the agent off for ever, or else force a violation"
    notes = []
    if not task.product.deterministic:
        notes.append(
            "The formula's automaton must guess, so a policy that this shield can't find may still exist."
        )
    if system.has_chances:
        notes.append('The system has chances, so shield="budget" may serve it, with a bound on the mean.')
    else:
        notes.append("Take out an outcome that can't happen, or give the moves their chances.")
    return InfeasibleTaskError(
        f"From {system.states[system.initial]!r}, the world can {how}, so the deadline shield can't serve "
        f"{task.formula or 'the automaton'}. Against the most promising moves:"
        + "".join(f"\n    {line}" for line in lines)
        + "\n"
        + " ".join(notes)
    )
