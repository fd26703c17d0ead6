"""The formula's truth on an episode that the env has ended."""

from rhltl_gym.logic.moves import holds_for_ever
from rhltl_gym.task.task import Task

_LONGEST_UNREAD = 1000  # so that an endless episode takes no more memory


class Verdict:
    """Follows every run of the automaton, where a shield follows only those that it has chosen."""

    def __init__(self, task: Task, start: int) -> None:
        self._task, self._unread, self._states = task, [start], frozenset(task.automaton.initial)

    def add(self, state: int) -> None:
        self._unread.append(state)
        if len(self._unread) == _LONGEST_UNREAD:
            self._read()

    def _read(self) -> None:
        letter_of, offsets, targets, width = self._task.product.reading
        known: dict[tuple[frozenset[int], int], frozenset[int]] = {}
        states = self._states
        for letter in map(letter_of.item, self._unread):
            if (states, letter) not in known:
                rows = (letter * width + state for state in states)
                found = (targets[offsets.item(row) : offsets.item(row + 1)].tolist() for row in rows)
                known[states, letter] = frozenset().union(*found)
            states = known[states, letter]
        self._states, self._unread = states, []

    def holds(self, final: int) -> bool:
        """Whether the formula holds if the run goes on to the state `final`, and stays there for ever."""
        self._read()
        labelling = self._task.system.labelling
        return holds_for_ever(
            self._task.automaton, self._states, labelling.letters[labelling.letter_of.item(final)]
        )
