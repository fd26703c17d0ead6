"""A world and an automaton as a game.

A *place* is a state of a finite system, or a cell. In each round of the game the world picks one of the
place's letters, the agent picks an action and the automaton's move on that letter, and the world picks an
outcome of the action.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import LimitError
from rhltl_gym.base.sparse import csr_array
from rhltl_gym.jit.compiling import hot
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, holds_for_ever
from rhltl_gym.solvers.energy import reachable
from rhltl_gym.solvers.games.moves import Lists, row_of
from rhltl_gym.solvers.product import Product
from rhltl_gym.worlds.finite.outcomes import Outcomes

_ARRAYS = 6  # Solving takes this many 32-bit numbers for each product state, plus one for each of its moves.


class Script(NamedTuple):
    """The transition table of an automaton whose letters are numbered.

    On a letter, state s may go on to the states `targets[offsets[r]:offsets[r + 1]]`, where r = letter *
    width + s. `back_offsets` and `sources` list the same transitions by their target.
    """

    offsets: np.ndarray
    targets: np.ndarray
    back_offsets: np.ndarray
    sources: np.ndarray
    is_visit: np.ndarray  # [letter, state]: whether entering a place with that letter is an accepting visit
    is_won: np.ndarray  # [letter, state]: whether the run ends there, with the formula true
    initial: np.ndarray
    width: int

    @classmethod
    def of(
        cls,
        automaton: Automaton,
        letters: Sequence[Letter],
        is_visit: np.ndarray | None = None,
        ends: Collection[int] = (),
    ) -> "Script":
        """Build the table of `automaton` on `letters`.

        `ends` has the numbers of the terminal letters: a run stays for ever in a place with such a letter.
        `is_visit` defaults to the automaton's accepting states, on every letter.
        """
        width = automaton.num_states
        is_won = np.zeros((len(letters), automaton.num_states), bool)
        moves = {
            (number * width + edge.source, edge.target)
            for number, letter in enumerate(letters)
            for edge in automaton.edges
            if number not in ends and edge.accepts(letter)
        }
        for number in ends:
            is_won[number] = [holds_for_ever(automaton, [state], letters[number]) for state in range(width)]
        if is_visit is None:
            is_visit = np.tile([state in automaton.accepting for state in range(width)], (len(letters), 1))
        rows, targets = np.array(sorted(moves), np.int64).reshape(-1, 2).T
        return cls.of_moves(rows, targets, is_visit, is_won, automaton.initial)

    @classmethod
    def of_moves(
        cls, rows: np.ndarray, targets: np.ndarray, is_visit: np.ndarray, is_won: np.ndarray, initial: Any
    ) -> "Script":
        width = is_visit.shape[1]
        back_rows = rows - rows % width + targets
        tables = *grouped(rows, targets, is_visit.size), *grouped(back_rows, rows % width, is_visit.size)
        return cls(*tables, np.array(is_visit, bool, order="C"), is_won, np.array(initial, np.int32), width)

    def following(self, letter: int, state: int) -> list[int]:
        """Return the automaton states that `state` may move to on `letter`."""
        row = letter * self.width + state
        return self.targets[self.offsets[row] : self.offsets[row + 1]].tolist()

    def reached_from(self, states: np.ndarray) -> np.ndarray:
        """Return `states` and every automaton state that some word leads to from them, in ascending order."""
        sources = np.repeat(np.arange(self.is_visit.size) % self.width, np.diff(self.offsets))
        graph = csr_array((np.ones(len(sources), bool), (sources, self.targets)), (self.width,) * 2)
        return np.flatnonzero(reachable(graph.indptr, graph.indices, np.asarray(states, np.int64)))


@hot
def choices(script: Script, letter: int, state: int) -> range:
    """Return the automaton's transitions from `state` on `letter`, as indices into `script.targets`."""
    return row_of(script.offsets, letter * script.width + state)


def grouped(keys: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Group `values` by `keys`, which are below `size`, and return the CSR offsets and the grouped values."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=size))])
    return offsets.astype(np.int32), values[np.argsort(keys, kind="stable")].astype(np.int32)


class Game(NamedTuple):
    """The moves of a world, the letters that its places may have, and the automaton that reads them.

    Places with the same possible letters are of one *kind*. A place of kind k may have the letters
    `letters[first_letter[k]:first_letter[k + 1]]`.
    """

    moves: Any  # Lists or Boxes
    num_actions: int
    kind_of: np.ndarray
    first_letter: np.ndarray
    letters: np.ndarray
    script: Script

    @classmethod
    def of(
        cls, moves: Any, num_actions: int, kind_of: np.ndarray, kinds: Sequence[Sequence[int]], script: Script
    ) -> "Game":
        """Build a game. `kinds` lists, for each kind of place, the numbers of its possible letters."""
        require_room(len(kind_of), num_actions, script.width)
        first = np.cumsum([0, *map(len, kinds)], dtype=np.int32)
        letters = np.array([letter for kind in kinds for letter in kind], np.int32)
        return cls(moves, num_actions, np.ascontiguousarray(kind_of, np.int32), first, letters, script)

    @classmethod
    def of_product(cls, product: Product, outcomes: Outcomes, num_actions: int) -> "Game":
        """Build the game of a finite product. Each place has one letter, whose number is the place's kind."""
        letter_of, offsets, targets, width = product.reading
        accepting = product.accepting.reshape(-1, width)
        # In an env that terminates, states with the same labels may differ in which automaton states are
        # accepting. So a kind depends on both.
        marks = np.column_stack([letter_of.view(np.uint8).reshape(-1, 4), np.packbits(accepting, axis=1)])
        _, examples, kind_of = np.unique(marks.view(f"V{marks.shape[1]}").ravel(), True, True)
        old_rows = (letter_of[examples, None] * width + np.arange(width)).ravel()
        counts = np.diff(offsets)[old_rows]
        rows = np.repeat(np.arange(len(old_rows)), counts)
        places = offsets[old_rows][rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        is_visit, initial = accepting[examples], product.initial % width
        script = Script.of_moves(rows, targets[places], is_visit, np.zeros(is_visit.shape, bool), initial)
        moves = Lists(outcomes.offsets, outcomes.targets, num_actions)
        return cls.of(moves, num_actions, kind_of, [[kind] for kind in range(len(examples))], script)


def require_room(num_places: int, num_actions: int, width: int) -> None:
    """Raise `LimitError` if a game of this size would overflow the memory limit or a 32-bit index."""
    what = f"A game on {num_places:,} states, with {num_actions:,} actions and {width:,} automaton states,"
    fix = "Use fewer of any of these"
    limits.require_memory(what, 4 * num_places * width * (num_actions + _ARRAYS), fix)
    if num_places * max(num_actions, width) > limits.MAX_INDEX:
        raise LimitError(f"{what} would need more than {limits.MAX_INDEX:,} states or moves. {fix}.")
