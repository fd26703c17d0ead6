"""The paper's three constraints on a plan. The controller and the shield both take them from here."""

from typing import NamedTuple

from rhltl_gym.jit.compiling import hot
from rhltl_gym.solvers.energy import DEAD

FREE = DEAD  # every level of finite energy is below this one
NO_ZERO = -1


class Constraint(NamedTuple):
    """A plan meets it by ending on a level under `below`, or by having energy 0 at an index in `zero_at`.

    `zero_at` is a bit set, and plans are indexed from 1. Being an "or", one value also stands for a whole
    set of the paper's constraints. Constraint(0, 0) is the empty set, which no plan meets.
    """

    below: int
    zero_at: int


@hot
def constraint_after(first_zero: int, last_level: int) -> Constraint:
    """The constraint that a plan leaves for the next, given the index of its first zero, or NO_ZERO."""
    if first_zero == 1:
        return Constraint(FREE, 0)
    if first_zero != NO_ZERO:
        return Constraint(0, 1 << (first_zero - 1))
    return Constraint(last_level, 0)


@hot
def met_by_ending(constraint: Constraint, last_level: int) -> bool:
    return last_level < constraint.below


@hot
def met_by_zero(constraint: Constraint, index: int) -> bool:
    return index < 64 and (constraint.zero_at >> index) & 1 != 0


@hot
def either(first: Constraint, second: Constraint) -> Constraint:
    below = max(first.below, second.below)
    return Constraint(below, 0 if below == FREE else first.zero_at | second.zero_at)


@hot
def beyond(constraint: Constraint, other: Constraint) -> Constraint:
    """The members of a set of constraints that `other` doesn't cover."""
    below = constraint.below if constraint.below > other.below else 0
    return Constraint(below, 0 if other.below == FREE else constraint.zero_at & ~other.zero_at)


@hot
def is_empty(constraint: Constraint) -> bool:
    return constraint.below == 0 and constraint.zero_at == 0
