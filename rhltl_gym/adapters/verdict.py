"""The formula's truth on an episode that the env has ended."""

from rhltl_gym.logic.moves import holds_for_ever
from rhltl_gym.shield.pushes import after_leaving
from rhltl_gym.task.task import Task

_LONGEST_UNREAD = 1000  # so that an endless episode takes no more memory


class Verdict:
    """Follows every run of the automaton, where a shield follows only those that it has chosen."""

    def __init__(self, task: Task, start: int | None = None) -> None:
        self._task, self._states = task, frozenset(task.automaton.initial)
        self._unread = [] if start is None else [start]

    @property
    def states(self) -> frozenset[int]:
        """Where the automaton may be, once it has read all the states that were added."""
        self._read()
        return self._states

    def add(self, state: int) -> None:
        self._unread.append(state)
        if len(self._unread) == _LONGEST_UNREAD:
            self._read()

    def _read(self) -> None:
        letter_of = self._task.product.reading.letter_of
        known: dict[tuple[frozenset[int], int], frozenset[int]] = {}
        states = self._states
        for state in self._unread:
            if (states, letter := letter_of.item(state)) not in known:
                known[states, letter] = after_leaving(self._task, state, states)
            states = known[states, letter]
        self._states, self._unread = states, []

    def holds(self, final: int) -> bool:
        """Whether the formula holds if the run goes on to the state `final`, and stays there for ever."""
        labelling = self._task.system.labelling
        return holds_for_ever(self._task.automaton, self.states, labelling.at(final))
