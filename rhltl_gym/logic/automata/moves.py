"""The transition graph of an automaton over given letters. A letter is a set of labels that hold together."""

import functools
import itertools
from collections.abc import Collection, Iterable

from rhltl_gym.base.arcs import loops as loops
from rhltl_gym.base.arcs import reaching as reaching
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.syntax.decisions import Letter as Letter


class Moves:
    """The transitions of an automaton on each of `letters`, leaving out those into states that are not live.

    Attributes:
        live: the states from which some run is accepted.
        loop_of: for each state that lies on a cycle, the number of its strongly connected component.
    """

    def __init__(self, automaton: Automaton, letters: Collection[Letter]) -> None:
        self._accepting, self._letters = automaton.accepting, letters
        taken = {
            (*edge[:2], letter) for edge in automaton.edges for letter in letters if edge.accepts(letter)
        }
        arcs = [move[:2] for move in taken]
        self.loop_of = loops(arcs)
        self.live = reaching(arcs, self._accepting.intersection(self.loop_of))
        self._targets: dict[tuple[int, Letter], list[int]] = {}
        for source, target, letter in sorted(taken, key=lambda move: move[1]):
            if target in self.live:
                self._targets.setdefault((source, letter), []).append(target)

    def targets(self, state: int, letter: Letter) -> list[int]:
        """Return the live states that `state` can move to on `letter`, in ascending order."""
        return self._targets.get((state, letter), [])

    def runs_a_clock(self, state: int, letter: Letter) -> bool:
        """Return whether one more step with `letter` changes the language that `state` accepts.

        If so, the automaton is counting steps: repeating a step changes nothing for a formula with no X and
        no bound.
        """
        return all((state, target) in self._unequal for target in self.targets(state, letter))

    @functools.cached_property
    def _unequal(self) -> set[tuple[int, int]]:
        """The pairs of a state and a successor whose languages differ.

        For a nondeterministic automaton, the set may also hold pairs whose languages are equal.
        """
        seen = {(state, target) for (state, _), targets in self._targets.items() for target in targets}
        due = list(seen)
        arcs = []
        apart = set()
        while due:
            pair = due.pop()
            for letter in self._letters if pair[0] != pair[1] else ():
                ones, others = (self.targets(state, letter) for state in pair)
                if bool(ones) != bool(others):
                    apart.add(pair)
                for following in itertools.product(ones, others) if ones != others else ():
                    arcs.append((pair, following))
                    if following not in seen:
                        seen.add(following)
                        due.append(following)
        for side in (0, 1):
            rejected = [arc for arc in arcs if arc[0][side] not in self._accepting]
            apart |= {pair for pair in loops(rejected) if pair[1 - side] in self._accepting}
        return reaching(arcs, apart)


def holds_for_ever(automaton: Automaton, states: Iterable[int], letter: Letter) -> bool:
    """Whether, from one of `states`, the automaton accepts the run that has `letter` at every step."""
    return not _live_on(automaton, letter.intersection(automaton.propositions)).isdisjoint(states)


@functools.lru_cache(maxsize=256)
def _live_on(automaton: Automaton, letter: Letter) -> set[int]:
    return Moves(automaton, [letter]).live
