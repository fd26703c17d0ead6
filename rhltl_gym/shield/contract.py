"""What every shield is, to the rest of the library."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from rhltl_gym.base.errors import InputError, ModelMismatchError
from rhltl_gym.base.options import OPTIONS, Option
from rhltl_gym.base.pickling import OwnsArrays, altered
from rhltl_gym.jit.compiling import Direct
from rhltl_gym.shield.kernels import Encoding, Kernels, Trackers
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.shield.pushes import Push, resumed, with_limits_eased
from rhltl_gym.shield.reasons import Reason
from rhltl_gym.task.task import Task

FACTS = [("state", "i8"), ("energy", "f8"), ("accepting", "?"), ("violated", "?")]

_KEPT_STATES = 500_000  # of the products of all the other starts whose tables are remembered
_CACHES = ("_calls", "_other_starts", "_spares")


class Tables(OwnsArrays):
    """All that a shield works out before the first step. It never changes, and runs share it.

    A subclass sets the first five attributes, sets `rules` in its constructor, and is given to
    `register_shield`. A promise that it doesn't make stays None.

    Attributes:
        modes: its names for `shield=`, each with the options that it keeps. The first forces progress.
        rules_class: the named tuple of arrays and numbers that its kernels take.
        kernels: its step.
        standing, move: the record types of its trackers.
        single_parts, move_parts: what it adds to the observation, once or for each action, with the least
            value of each. None may pass 1.
        info_keys: the numbers that it adds to the info. `info_types` has numpy's type of any but a float.
        counts_rounds: whether results should give rates for each round, since its promises are about means.
    """

    modes: ClassVar[Mapping[str, Collection[Option]]]
    rules_class: ClassVar[type]
    kernels: ClassVar[Kernels]
    standing: ClassVar[np.dtype]
    move: ClassVar[np.dtype]
    single_parts: ClassVar[Mapping[str, float]] = {}
    move_parts: ClassVar[Mapping[str, float]] = {}
    info_keys: ClassVar[tuple[str, ...]] = ()
    info_types: ClassVar[Mapping[str, str]] = {}
    counts_rounds: ClassVar[bool] = False

    rules: Any
    gap_bound: Any = None
    least_gap: Any = None
    mean_gap: float | None = None
    least_mean_gap: float | None = None
    risk: float | None = None
    round_risk: float | None = None
    _promised: "Tables | None" = None

    def __init__(self, task: Task, options: ShieldOptions) -> None:
        self.task, self.options = task, options
        self.mode, self.horizon, self.max_gap = options.shield, options.horizon, options.max_gap

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        """Why it can't serve `task`, and what to do."""
        return None

    @classmethod
    def keeps(cls, task: Task, mode: str) -> Collection[Option]:
        return cls.modes[mode]

    @classmethod
    def resolved(cls, task: Task, options: ShieldOptions) -> ShieldOptions:
        """The options as results should record them."""
        return options

    @property
    def keeps_time(self) -> bool:
        return self.mode == next(iter(self.modes))

    @property
    def limits(self) -> dict[str, float]:
        """The numbers that it keeps to."""
        promises = (name for name, option in OPTIONS.items() if option.promise)
        values = {name: getattr(self, name, getattr(self.options, name)) for name in promises}
        return {name: float(value) for name, value in values.items() if value is not None}

    def describe(self) -> Iterator[tuple[str, str]]:
        """Its lines of `rhltl check`, each with a title."""
        if self.max_gap is not None:
            yield "max_gap", f"{self.max_gap:,} steps"
        for name, value in self.limits.items():
            yield name, f"{value:.9g} {OPTIONS[name].promise}"
        if self.gap_bound is not None:
            yield (
                "gap_bound",
                f"{self.gap_bound:,} steps: the most to the first accepting visit, or between two",
            )

    def longest_wait(self, awaited: np.ndarray) -> float | None:
        """The most steps from the start, or from a state marked in `awaited`, to the next such state."""
        return None

    def common_gap(self, starts: Callable[[], np.ndarray]) -> int | None:
        """The default `max_gap` for an env with all these starts, if the shield has a deadline by default."""
        return None

    def starting_at(self, start: int) -> Self:
        """The tables for a run from another state. Here they are worked out again, and remembered."""
        if (tables := self._other_starts.get(start)) is None:
            tables = type(self)(self.task.starting_at(self.task.system.states[start]), self.options)
            self._other_starts[start] = tables
        return tables

    @functools.cached_property
    def _other_starts(self) -> Any:
        from cachetools import LRUCache

        return LRUCache(max(_KEPT_STATES // self.task.product.size, 1))

    def _sharing_all(self, start: int, *stale: str) -> Self:
        """For a subclass whose arrays serve any start: a copy in which it has only to set that."""
        task = self.task.starting_at(self.task.system.states[start])
        return altered(self, *stale, _calls=self._calls, _spares=self._spares, task=task)

    def recover(self, trackers: Any, push: Push) -> "tuple[Tables, float] | None":
        """Put the first run where it was found. Returns the tables to go on with and the steps that the round
        has lost, or None, with nothing changed, if the task can't be done from there.

        Here the run starts afresh, on tables that are worked out for that. So it loses all the round's steps.
        """
        build = functools.partial(type(self), resumed(self.task, push.runs))
        tables = self.spare(tuple(push.runs), lambda: with_limits_eased(build, self.promised.options))
        if tables is None:
            return None
        if [rows.shape for rows in tables.new_trackers(1)] != [rows.shape for rows in trackers]:
            raise ModelMismatchError(
                f"{type(self).__name__} would need trackers of another size from there. Give it a `recover`."
            )
        tables.restart(trackers)
        tables = altered(tables, _calls=tables._calls, _spares=self._spares)
        if not self.keeps_time or tables.facts(trackers)["accepting"]:
            return tables, 0
        return tables, max(
            push.steps - push.setback if push.left is None else tables.gap_bound - push.left, 0
        )

    def begin_round(self, trackers: Any) -> "tuple[Tables, float]":
        """At each visit after a push: the tables to go on with, and by how many steps the next round may pass
        what was promised.
        """
        own, promised = (each.gap_bound or each.mean_gap or 0 for each in (self, self.promised))
        return self, max(own - promised, 0)

    @property
    def promised(self) -> "Tables":
        """The tables with which the run began. After a push, others may stand in for them."""
        return self._promised or self

    def keeping(self, promised: "Tables") -> Self:
        return altered(self, _calls=self._calls, _spares=self._spares, _promised=promised)

    def spare(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """What `recover` works out when it first needs it. The tables of other starts may share it."""
        if key not in self._spares:
            self._spares[key] = build()
        return self._spares[key]

    @functools.cached_property
    def _spares(self) -> Any:
        from cachetools import LRUCache

        return LRUCache(max(_KEPT_STATES // self.task.product.size, 2))

    def scaled(self, encoding: Encoding) -> Encoding:
        """With the units that its `observe` uses."""
        return encoding

    def charge(self, routes: Any) -> None:
        """Say what each move costs it, for the portable observation. By default that is the detour."""

    def new_trackers(self, count: int) -> Any:
        return Trackers(
            np.zeros(count, self.standing), np.zeros((count, self.task.system.num_actions), self.move)
        )

    def new_memo(self, start: int, stop: int, parts_size: int) -> Any:
        """What a thread keeps for itself, between its passes over the runs from `start` up to `stop`."""
        return 0

    @functools.cached_property
    def _calls(self) -> dict[Any, Any]:
        return {}

    def _call(self, kernel: Any, trackers: Any, *arguments: Any) -> Any:
        if (call := self._calls.get(kernel)) is None:
            call = self._calls[kernel] = Direct(kernel, self.rules, trackers, 0, *arguments).call
        return call(self.rules, trackers, 0, *arguments)

    def restart(self, trackers: Any) -> None:
        """This and the methods below are for the first run of `trackers`."""
        self._call(self.kernels.restart, trackers)

    def advance(self, trackers: Any, action: int, outcome: int) -> None:
        self._call(self.kernels.advance, trackers, action, outcome)

    def replacement(self, trackers: Any) -> int:
        return int(self._call(self.kernels.replacement, trackers))

    def fallback_action(self, trackers: Any) -> int:
        """The allowed action that heads straight for a visit."""
        return self.replacement(trackers)

    @property
    def info_fields(self) -> list[tuple[str, str]]:
        return [(key, self.info_types.get(key, "f8")) for key in self.info_keys]

    def observe(self, trackers: Any, movers: Any, blocked: Any) -> Exception | None:
        """Take in where others are. Returns the error to raise if that breaks what is assumed of them."""
        raise InputError(f"The {self.mode} shield can't keep clear of others. Build it with blockable=True.")

    def facts(self, trackers: Any) -> dict[str, Any]:
        """The keys of the info that describe the shield."""
        facts: Any = np.zeros(1, [*FACTS, *self.info_fields])
        facts["state"] = trackers.standing["state"][0]
        self._call(self.kernels.report, trackers, self.task.level_energies, facts[0])
        return dict(zip(facts.dtype.names, facts.item(0), strict=True))

    def product_states(self, trackers: Any) -> list[int]:
        """Those that it tracks, if it tells."""
        return []

    def objection(self, trackers: Any, action: int) -> Reason:
        """Why it masks a move that the formula allows."""
        return Reason(self.mode, f"the {self.mode} shield doesn't allow it here")

    def ceiling(self, trackers: Any) -> float | None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
