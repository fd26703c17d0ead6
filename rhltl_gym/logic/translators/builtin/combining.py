"""Combines the machines of a formula's clauses into one machine for their conjunction."""

import functools
from collections.abc import Callable

from rhltl_gym.base.arcs import loops
from rhltl_gym.logic.syntax.decisions import Tree, asking, joined, mapped
from rhltl_gym.logic.translators.builtin.effort import Effort
from rhltl_gym.logic.translators.builtin.machines import DEAD, Cycles, Machine, explored, reduced

# A state is the machines' states, packed as the digits of one mixed-radix number, and whose turn it is.
_State = tuple[int, int]


class _Factor:
    """One machine within a `Product`.

    Attributes:
        settled: the states of the machine's accepting components.
        takes_turns: whether a round waits for a mark of this machine. It is False for a weak machine, which
            accepts a run exactly if the run ends up staying in settled states.
    """

    def __init__(self, machine: Machine, stride: int) -> None:
        self.machine = machine
        self._stride = stride
        cycles = Cycles(machine)
        self.settled, self.takes_turns = cycles.states_in(cycles.accepting), not cycles.is_weak
        self._shares: dict[int, Tree] = {}

    def state_in(self, digits: int) -> int:
        """Return this machine's state within the packed product state `digits`."""
        return digits // self._stride % len(self.machine.moves)

    def share(self, digits: int) -> Tree:
        """Return the decision tree of what this machine's move adds to the next packed product state."""
        if (state := self.state_in(digits)) not in self._shares:
            moves = self.machine.moves[state]
            self._shares[state] = mapped(lambda it: DEAD if it == DEAD else (it >> 1) * self._stride, moves)
        return self._shares[state]


class Product:
    """The product of several machines, which accepts the runs that all of them accept.

    A round waits for a mark of each machine in turn, so n goals take n states and not 2^n. Rounds begin only
    once all machines are in settled states. With `last_jumps`, the last machine comes from `after_a_jump`,
    and may jump only once the others have settled.
    """

    def __init__(self, machines: list[Machine], effort: Effort, last_jumps: bool = False) -> None:
        self._factors = []
        self._effort = effort
        stride = 1
        for machine in machines:
            self._factors.append(_Factor(machine, stride))
            stride *= len(machine.moves)
        self._takers = [factor for factor in self._factors if factor.takes_turns]
        self._gates = [factor for factor in self._factors if len(factor.settled) < len(factor.machine.moves)]
        self._debtors = [factor for factor in self._factors if any(factor.machine.owes)]
        self._jumper = self._factors[-1] if last_jumps else None

    def machine(self) -> Machine:
        """Build and return the reduced product machine.

        A round ends only when nothing is owed, unless some accepted run may owe something for ever.
        """
        is_alone = len(self._factors) == 1
        plain_product = self._factors[0].machine if is_alone else self.explored(pays_first=False)
        if self._debtors and _can_pay_first(plain_product):
            return reduced(self.explored(pays_first=True), keeps_marks=True)
        return plain_product if is_alone else reduced(plain_product, keeps_marks=bool(self._takers))

    def explored(self, pays_first: bool) -> Machine:
        """Return the unreduced product. With `pays_first`, no round ends while something is owed."""
        moves_of = functools.partial(self._moves_of, pays_first)
        return explored((0, 0), moves_of, lambda state: self._owes(state[0]), self._effort)

    def _owes(self, digits: int) -> bool:
        return any(factor.machine.owes[factor.state_in(digits)] for factor in self._debtors)

    def _moves_of(self, pays_first: bool, state: _State, move_to: Callable[[_State, bool], int]) -> Tree:
        def added(one: int, other: int) -> int:
            self._effort.spend(6)
            return one + other

        def passed_on(_: None, turn: int) -> int:
            self._effort.spend(3)
            return turn

        def move(digits: int, turn: int) -> int:
            for factor in self._gates:
                if factor.state_in(digits) not in factor.settled:
                    is_early = self._jumper and factor is not self._jumper and self._jumper.state_in(digits)
                    return DEAD if is_early else move_to((digits, 0), False)
            if turn < len(self._takers) or (pays_first and self._owes(digits)):
                return move_to((digits, turn), False)
            return move_to((digits, 0), True)

        targets, turns = 0, len(self._takers)
        for factor in reversed(self._factors):
            targets = joined(added, factor.share(state[0]), targets, DEAD)
        for turn in reversed(range(state[1], len(self._takers))):
            turns = joined(passed_on, self._passes(turn, state[0]), turns, turn)
        self._effort.spend(4 * len(self._factors))
        return joined(move, targets, turns, DEAD)

    def _passes(self, turn: int, digits: int) -> Tree:
        """Return a tree that gives None where the machine of `turn` makes a marked move, else `turn`."""
        taker = self._takers[turn]
        return mapped(lambda move: None if move & 1 else turn, taker.machine.moves[taker.state_in(digits)])


def _can_pay_first(machine: Machine) -> bool:
    """Return whether marks can and need to be postponed until nothing is owed.

    That is so if some marked move enters a state that owes, and yet every accepted run is free of debt
    infinitely often.
    """
    owes, inner = machine.owes, Cycles(machine).inner
    early = {(source, target) for source, target, mark in inner if mark and owes[target]}
    loop_of = loops([(source, target) for source, target, _ in inner if owes[source] and owes[target]])
    return bool(early) and all(loop_of.get(source, -1) != loop_of.get(target) for source, target in early)


def after_a_jump(safe: Machine, question: int) -> Machine:
    """Return a machine that waits in state 0 until the answer to `question` is yes, and then runs `safe`.

    The result is good for MDPs, because the jump can wait for outcomes at no loss. Once a policy has settled
    into a part of an MDP that it never leaves, a safety formula that can fail there fails again and again. So
    either the formula always holds there, or its FG fails.
    """
    moves = [mapped(lambda move: move if move == DEAD else move + 2, tree) for tree in safe.moves]
    return Machine([mapped(lambda move: asking(question, [0, move]), moves[0]), *moves], [False, *safe.owes])
