"""Limits a translation by its work, not its time, so that every computer refuses the same formulas."""

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError

_AT_ONCE = 2_000_000  # This many operations take about a second.
_FOR_EACH_LAYER = 4000
_MOST_LAYERS = 6 * limits.MAX_FORMULA_BOUND
_MOST_EDGES = 2_000_000
_SIMPLIFY = (
    "Simplify the formula: deadlines that run side by side multiply the states, each clause like "
    "G(r -> F g) can double them, as can each step of a wait that begins again, as in G(a -> X[30] b)."
)


class Effort:
    """A budget of operations for one translation.

    Each layer of a breadth-first search refills some of the budget. So a long step counter is affordable,
    while an automaton that grows in breadth soon uses the budget up.
    """

    def __init__(self) -> None:
        self._factor = limits.from_environment(limits.FACTOR_VARIABLE, 1.0)
        self._left = self._most = _AT_ONCE * self._factor
        self._layers = 0

    def spend(self, operations: int) -> None:
        self._left -= operations
        if self._left < 0:
            raise LimitError(
                f"The automaton grows past the builtin translator's limit on work. {_SIMPLIFY} Or set the "
                f"environment variable {limits.FACTOR_VARIABLE} to multiply the limit."
            )

    def begin_layer(self) -> None:
        self._layers += 1
        if self._layers < _MOST_LAYERS * self._factor:
            self._left = min(self._left + _FOR_EACH_LAYER * self._factor, self._most)


def require_room(states: int, edges: int) -> None:
    """Raise `LimitError` if an automaton has too many states or too many edges."""
    for count, limit, what in (
        (states, limits.MAX_AUTOMATON_STATES, "states"),
        (edges, _MOST_EDGES, "edges"),
    ):
        if count > limit:
            raise LimitError(f"The automaton is past the limit of {limit:,} {what}. {_SIMPLIFY}")
