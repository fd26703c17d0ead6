"""Decision trees that represent functions of a step's labels, so that the label sets need not be listed.

A tree is either a leaf, which is anything but a tuple, or a tuple of a question's number and a subtree for
each answer. Questions come in the order of their numbers, and a question whose subtrees are all equal is left
out. So equal functions have equal trees, as with reduced ordered BDDs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

Letter = frozenset[str]
Tree = Any


class Alphabet:
    """The questions that decision trees ask about a step's labels.

    There is one yes-or-no question for each name. If the world's `letters` are known, there is instead a
    single question: which letter is it?
    """

    def __init__(self, names: Sequence[str], letters: Sequence[Letter] | None) -> None:
        self._names, self.letters = names, letters
        self._questions = {name: number for number, name in enumerate(names)}
        self._guards = [(letter, Letter(names) - letter) for letter in letters or ()]
        self.spare_question = len(names) + 1  # This extra question comes last, and is not about labels.

    def whether(self, name: str, yes: Tree, no: Tree) -> Tree:
        """Return the tree that gives `yes` if the label `name` holds, and `no` otherwise."""
        if self.letters is None:
            return self._questions[name], no, yes
        return asking(0, [yes if name in letter else no for letter in self.letters])

    def cases(
        self, tree: Tree, required: Letter = frozenset(), forbidden: Letter = frozenset()
    ) -> Iterator[tuple[Letter, Letter, Tree]]:
        """Split `tree` into disjoint guards, and yield (required, forbidden, subtree) for each.

        The subtree is a leaf, or asks only the spare question.
        """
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
    """Return the tree that asks `question`, or just the common subtree if all `answers` are equal."""
    return answers[0] if answers.count(answers[0]) == len(answers) else (question, *answers)


def leaves(tree: Tree) -> list[Any]:
    return [leaf for answer in tree[1:] for leaf in leaves(answer)] if type(tree) is tuple else [tree]


def mapped(change: Callable[[Any], Tree], tree: Tree) -> Tree:
    """Return `tree` with `change` applied to each leaf."""
    if type(tree) is not tuple:
        return change(tree)
    return _each(tree[0], lambda it: mapped(change, it), tree[1:])


def joined(join: Callable[[Any, Any], Tree], one: Tree, other: Tree, decisive: Any = None) -> Tree:
    """Combine two trees into the tree that gives `join` of their two leaves for each set of labels.

    Where either leaf equals `decisive`, that leaf is the result and `join` is not called.
    """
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
    """Return the tree that asks `question`, with `change` applied to each of `answers`."""
    if len(answers) == 2:
        no, yes = change(answers[0]), change(answers[1])
        return no if no == yes else (question, no, yes)
    # Most letters have the same subtree, so each distinct one is changed only once.
    changed = {answer: change(answer) for answer in dict.fromkeys(answers)}
    return asking(question, [changed[answer] for answer in answers])
