"""Why an action is masked."""

import dataclasses
from collections.abc import Collection, Hashable

from rhltl_gym.logic.monitoring.blame import broken_clause
from rhltl_gym.solvers.energy import DEAD
from rhltl_gym.task.task import Task


@dataclasses.dataclass(frozen=True)
class Reason:
    """The reason why an action is masked, as `why` returns it. `str(reason)` says it in words.

    Attributes:
        kind: "missing", "violated", "formula", "progress", "time", "risk", "world", "mover", "blocked",
            "haven" or "waiting", or a kind that a registered shield defines.
        needs, left: what the action would need, and what is available. For "time" they are the steps
            after the move, for "risk" chances, and for "progress" energies.
        clause: for "formula", the part of the formula that would be broken, if one alone would.
        state: the outcome that the world could pick, the mover's state, or the state that is blocked.
    """

    kind: str
    text: str
    needs: float | None = None
    left: float | None = None
    clause: str | None = None
    state: Hashable = None

    def __str__(self) -> str:
        return self.text


def too_late(needs: float, left: float, unit: str = "steps") -> Reason:
    """Return the reason for an action that needs `needs` more steps to a visit, with only `left` to go."""
    if needs == float("inf"):
        return Reason("time", "it leads only to visits after which the deadline can't be kept", needs, left)
    return Reason("time", f"it would leave {left:,.6g} {unit} for a way that needs {needs:,.6g}", needs, left)


def against_formula(task: Task, state: int, tracked: Collection[int], action: int) -> Reason | None:
    """Return a "formula" reason if every outcome of the action makes the task impossible, and else None.

    `tracked` holds the product states that the run may be in. If it is empty, the result is None.
    """
    system, (letter_of, offsets, onward, width) = task.system, task.product.reading
    targets = list(system.outcomes.of_move(state * system.num_actions + action))
    rows = [letter_of[state] * width + source % width for source in tracked]
    following = [int(after) for row in rows for after in onward[offsets[row] : offsets[row + 1]]]
    if not tracked or any(task.levels[to * width + after] != DEAD for to in targets for after in following):
        return None
    automaton, labelling = task.given.automaton, system.labelling
    letters = [letter.intersection(automaton.propositions) for letter in labelling.letters]
    words = [[letters[labelling.letter_of[each]] for each in (state, target)] for target in targets]
    states = {task.given_state(source % width) for source in tracked}
    if clause := broken_clause(automaton, frozenset(letters), states, words):
        return Reason("formula", f"it would break {clause}", clause=str(clause))
    return Reason("formula", "it would leave no way to do the task")
