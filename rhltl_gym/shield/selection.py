"""The registry of shields, and the properties through which users read a shield's promises."""

import weakref
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError, MaskedActionError
from rhltl_gym.base.options import MODES, ON_MISMATCH, OPTIONS, declare
from rhltl_gym.base.textfiles import normalised
from rhltl_gym.jit.compiling import THIRD_PARTY_TYPES
from rhltl_gym.shield.budget.construction import BudgetTables
from rhltl_gym.shield.contract import Tables
from rhltl_gym.shield.deadline.construction import DeadlineTables
from rhltl_gym.shield.energy.construction import EnergyTables
from rhltl_gym.shield.kernels import KERNELS
from rhltl_gym.shield.movers.construction import BlockableTables
from rhltl_gym.shield.options import CONTINUOUS_SHIELDS, SHIELDS, ShieldOptions, every_shield
from rhltl_gym.shield.protocol import RunningShield
from rhltl_gym.task.settings import SETTINGS
from rhltl_gym.task.task import Task

Kind = TypeVar("Kind", bound=type)

ON_MASKED = ("replace", "raise")

_in_use: "weakref.WeakValueDictionary[tuple[Task, ShieldOptions], Tables]" = weakref.WeakValueDictionary()


def register_shield(kind: Kind) -> Kind:
    """Make a shield known to every env, command and file, by its modes and its options.

    `kind` is a subclass of `Tables` for finite worlds, or of `RunningShield` for continuous ones. A later
    call for a class of the same name replaces an earlier one.
    """
    needed = ("modes", "rules_class", "kernels", "standing", "move")
    is_class = isinstance(kind, type)
    if is_class and issubclass(kind, RunningShield) and hasattr(kind, "modes"):
        _enter(kind, CONTINUOUS_SHIELDS)
    elif is_class and issubclass(kind, Tables) and all(hasattr(kind, name) for name in needed):
        _enter(kind, SHIELDS)
        KERNELS[kind.rules_class] = kind.kernels
        if not kind.__module__.startswith("rhltl_gym."):
            THIRD_PARTY_TYPES.add(kind.rules_class)
    else:
        raise InputError(
            f"register_shield takes a subclass of Tables with {', '.join(needed)}, or one of RunningShield "
            f"with modes, not {kind!r}."
        )
    return kind


def _enter(kind: Any, registered: list[Any]) -> None:
    """Add `kind` to the list `registered`, and declare its modes and options. Refuse a name that is taken."""
    others = [each for each in registered if each.__name__ != kind.__name__]
    everyone = (each for each in every_shield() if each.__name__ != kind.__name__)
    taken = {option.name: option for each in everyone for kept in each.modes.values() for option in kept}
    options = [option for kept in kind.modes.values() for option in kept]
    clashes = [option.name for option in options if taken.get(option.name, option) is not option]
    clashes += [option.name for option in options if option.name in SETTINGS and option.name not in OPTIONS]
    # A subclass may add options to a mode of its base.
    unrelated = [each for each in others if not issubclass(kind, each)]
    clashes += [mode for mode in list(kind.modes)[:1] if any(mode in each.modes for each in unrelated)]
    if clashes:
        raise InputError(f"The name {clashes[0]!r} of {kind.__name__} is taken. Choose another.")
    registered[:] = [*others, kind]
    firsts = [next(iter(each.modes)) for each in SHIELDS]
    MODES[:] = dict.fromkeys([*firsts, *(m for each in every_shield() for m in each.modes)])
    for option in options:
        declare(option)


declare(ON_MISMATCH)
register_shield(EnergyTables)
register_shield(BudgetTables)
register_shield(DeadlineTables)
register_shield(BlockableTables)


def tables_for(task: Task, options: ShieldOptions) -> Tables:
    """Return the tables for a task, shared with any shield that already uses the same ones.

    `options` must come from `ShieldOptions.for_task`.
    """
    tables = _in_use.get((task, options))
    if tables is None:
        tables = _in_use[task, options] = options.choice(task)[0](task, options)
    return tables


def require_allowed(moves: np.ndarray, run: int, action: int) -> None:
    """Raise `MaskedActionError` unless `action` is allowed in row `run` of the trackers' `moves`."""
    allowed = moves["allowed"][run]
    if action >= len(allowed) or not allowed[action]:
        where = f" in env {run}" if len(moves) > 1 else ""
        raise MaskedActionError(
            f"Action {action} is masked{where}, and nothing has changed. "
            f"The allowed actions are {np.flatnonzero(allowed).tolist()}."
        )


class Promises:
    """The guarantees of a shield, as properties of `Shield` and the envs.

    A property is None if the shield doesn't make that promise. A *round* is the steps up to the next
    accepting visit.
    """

    tables: Tables

    @property
    def _promised(self) -> Any:
        return self.tables.promised

    @property
    def limits(self) -> Mapping[str, float]:
        """The promised bounds on risks and mean gaps, by the names of their options."""
        return self._promised.limits

    @property
    def gap_bound(self) -> int | None:
        """The most steps to the first accepting visit or between two."""
        return self._promised.gap_bound

    @property
    def least_gap(self) -> int | None:
        """The least feasible `max_gap`. Under the budget shield with random moves, it is None."""
        return self._promised.least_gap

    @property
    def mean_gap(self) -> float | None:
        """The upper bound on the expected number of steps in a round."""
        return self._promised.mean_gap

    @property
    def least_mean_gap(self) -> float | None:
        """The least feasible `mean_gap` at this risk."""
        return self._promised.least_mean_gap

    @property
    def risk(self) -> float | None:
        """The upper bound on the probability of ever breaking the formula."""
        return self._promised.risk

    @property
    def round_risk(self) -> float | None:
        """The upper bound on the probability of a violation in each round."""
        return self._promised.round_risk

    def longest_wait(self, label: str) -> float | None:
        """Return the most steps from the start, or from a state with `label`, to the next state with it.

        The result is exact, over all runs that the shield allows: a whole number, or `math.inf` if a run can
        avoid the label for ever. With random moves the result is None.
        """
        labelling = self.tables.promised.task.system.labelling
        name = normalised(label) if isinstance(label, str) else repr(label)
        checks.known_keys({name: None}, sorted(labelling.names), "label")
        return self.tables.promised.longest_wait(labelling.states_with(name))
