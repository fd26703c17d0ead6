"""Functions of a step's labels, as decision trees, so that the sets of labels need not be listed.

A tree is a leaf, which is anything but a tuple, or a tuple of a question's number and a tree for each answer.
Questions come in the order of their numbers and none is idle, so equal functions are equal trees.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

Letter = frozenset[str]
Tree = Any


class Alphabet:
    """A question for each name or, where a world's `letters` are known, the one question which it is."""

    def __init__(self, names: Sequence[str], letters: Sequence[Letter] | None) -> None:
        self._names, self.letters = names, letters
        self._questions = {name: number for number, name in enumerate(names)}
        self._guards = [(letter, Letter(names) - letter) for letter in letters or ()]
        self.spare_question = len(names) + 1  # comes last, and is not about labels

    def whether(self, name: str, yes: Tree, no: Tree) -> Tree:
        if self.letters is None:
            return self._questions[name], no, yes
        return asking(0, [yes if name in letter else no for letter in self.letters])

    def cases(
        self, tree: Tree, required: Letter = frozenset(), forbidden: Letter = frozenset()
    ) -> Iterator[tuple[Letter, Letter, Tree]]:
        """Guards that exclude each other, each with what is left of the tree under it."""
        asks = type(tree) is tuple and tree[0] != self.spare_question
        if self.letters is not None:
            for answer, guard in enumerate(self._guards, 1):
                yield *guard, tree[answer] if asks else tree
        elif asks:
            name = self._names[tree[0]]
            yield from self.cases(tree[1], required, forbidden | {name})
            yield from self.cases(tree[2], required | {name}, forbidden)
        else:
            yield required, forbidden, tree


def asking(question: int, answers: list[Tree]) -> Tree:
    return answers[0] if answers.count(answers[0]) == len(answers) else (question, *answers)


def leaves(tree: Tree) -> list[Any]:
    return [leaf for answer in tree[1:] for leaf in leaves(answer)] if type(tree) is tuple else [tree]


def mapped(change: Callable[[Any], Tree], tree: Tree) -> Tree:
    if type(tree) is not tuple:
        return change(tree)
    return _each(tree[0], lambda it: mapped(change, it), tree[1:])


def joined(join: Callable[[Any, Any], Tree], one: Tree, other: Tree, decisive: Any = None) -> Tree:
    """`join` of the two leaves for each step. A leaf that is `decisive` is the result, whatever the other."""
    if type(one) is not tuple:
        if one == decisive:
            return one
        if type(other) is not tuple:
            return other if other == decisive else join(one, other)
    elif other == decisive:
        return other
    if type(other) is not tuple or (type(one) is tuple and one[0] < other[0]):
        return _each(one[0], lambda it: joined(join, it, other, decisive), one[1:])
    if type(one) is not tuple or other[0] < one[0]:
        return _each(other[0], lambda it: joined(join, one, it, decisive), other[1:])
    return _each(
        one[0], lambda it: joined(join, it[0], it[1], decisive), [*zip(one[1:], other[1:], strict=True)]
    )


def _each(question: int, change: Callable[[Any], Tree], answers: Sequence[Any]) -> Tree:
    if len(answers) == 2:
        no, yes = change(answers[0]), change(answers[1])
        return no if no == yes else (question, no, yes)
    changed = {answer: change(answer) for answer in dict.fromkeys(answers)}  # most letters act alike
    return asking(question, [changed[answer] for answer in answers])
