"""The labels of a system's states."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.errors import MapError
from rhltl_gym.base.textfiles import normalised


class Labelling(NamedTuple):
    """The labels of every state, stored compactly.

    Each distinct set of labels is a letter. `letter_of` has, for each state, the index of its letter in
    `letters`.
    """

    letters: tuple[frozenset[str], ...]
    letter_of: np.ndarray
    names: frozenset[str]  # every declared label, whether or not a state has it

    @classmethod
    def of_states(cls, label_sets: Iterable[frozenset[str]], declared: frozenset[str]) -> "Labelling":
        numbers: dict[frozenset[str], int] = {}
        letter_of = np.array([numbers.setdefault(labels, len(numbers)) for labels in label_sets], np.int32)
        return cls(tuple(numbers), letter_of, declared.union(*numbers))

    def at(self, state: int) -> frozenset[str]:
        return self.letters[self.letter_of.item(state)]

    def states_with(self, label: str) -> np.ndarray:
        """Return a boolean array that says whether each state has `label`."""
        return np.array([label in letter for letter in self.letters])[self.letter_of]


def label_set(value: Any, owner: str) -> frozenset[str]:
    """Convert one label name, or a collection of names, to a set. `owner` is used in error messages."""
    if value is None or (isinstance(value, str) and not value):
        return frozenset()
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    names = list(value) if several else [value]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise MapError(f"The labels of {owner} must be a name or a list of names, not {value!r}.")
    return frozenset(normalised(name.strip()) for name in names)
