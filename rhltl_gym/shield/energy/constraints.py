"""The paper's three constraints on a plan, shared by the controller and the shield.

A *plan* is a path of `horizon` product states, and a *zero* is a product state of energy 0. A *level* is the
rank of an energy among all finite energies.
"""

from typing import NamedTuple

from rhltl_gym.jit.compiling import hot
from rhltl_gym.solvers.energy import DEAD

FREE = DEAD  # As a value of `below`, this allows any plan, since every finite level is lower.
NO_ZERO = -1


class Constraint(NamedTuple):
    """A condition that the next plan must meet, so that the run makes progress.

    A plan meets the constraint if it ends on an energy level under `below`, or has energy 0 at an index in
    `zero_at`. `zero_at` is a bit set, and plans are indexed from 1. Because the condition is a disjunction,
    one value can also stand for a set of the paper's constraints. Constraint(0, 0) is the empty set, which no
    plan meets.
    """

    below: int
    zero_at: int


@hot
def constraint_after(first_zero: int, last_level: int) -> Constraint:
    """Return the constraint that a chosen plan imposes on the next plan.

    `first_zero` is the index, from 1, of the plan's first state of energy 0, or `NO_ZERO` if there is none.
    `last_level` is the energy level of the plan's last state.
    """
    if first_zero == 1:
        return Constraint(FREE, 0)
    if first_zero != NO_ZERO:
        return Constraint(0, 1 << (first_zero - 1))
    return Constraint(last_level, 0)


@hot
def met_by_ending(constraint: Constraint, last_level: int) -> bool:
    """Return whether a plan meets `constraint` by ending on the energy level `last_level`."""
    return last_level < constraint.below


@hot
def met_by_zero(constraint: Constraint, index: int) -> bool:
    """Return whether a plan meets `constraint` by having energy 0 at `index`, counted from 1."""
    return index < 64 and (constraint.zero_at >> index) & 1 != 0


@hot
def either(first: Constraint, second: Constraint) -> Constraint:
    """Return the union of two sets of constraints, which a plan meets by meeting either."""
    below = max(first.below, second.below)
    return Constraint(below, 0 if below == FREE else first.zero_at | second.zero_at)


@hot
def beyond(constraint: Constraint, other: Constraint) -> Constraint:
    """Return the members of the set `constraint` that the set `other` doesn't cover."""
    below = constraint.below if constraint.below > other.below else 0
    return Constraint(below, 0 if other.below == FREE else constraint.zero_at & ~other.zero_at)


@hot
def is_empty(constraint: Constraint) -> bool:
    return constraint.below == 0 and constraint.zero_at == 0
