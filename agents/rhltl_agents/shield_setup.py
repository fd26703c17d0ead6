"""The conditions under which an agent trains or is judged: a shield, its options, and when episodes end."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self, TypeVar

import gymnasium as gym

from rhltl_agents.arenas import AnyTask, arena_of
from rhltl_gym import InputError
from rhltl_gym.base import checks
from rhltl_gym.base.options import OPTIONS
from rhltl_gym.shield.options import ShieldOptions

MOST_EPISODE_STEPS = 10**9

Others = tuple[tuple[str, Any], ...]  # (name, value) of each set option that has no field, sorted by name


class _Fields(NamedTuple):
    shield: Any
    horizon: Any
    max_gap: int | None
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    max_visits: int | None = None


OPTIONAL = tuple(_Fields._field_defaults)  # stored, hashed and shown only where they are set


def condition_names() -> list[str]:
    return [*OPTIONS, "max_visits"]


def _take_others(keywords: dict[str, Any], earlier: Any) -> Others:
    names = (keywords.keys() & OPTIONS) - set(_Fields._fields)
    others = dict(earlier) | {name: keywords.pop(name) for name in names}
    return tuple(sorted(pair for pair in others.items() if pair[1] is not None))


class HasConditions:
    """A mixin that makes every registered shield option readable as an attribute.

    An option that has no field of its own is looked up in `others`, and is None if it is not set.
    """

    others: Others

    def __getattr__(self, name: str) -> Any:
        if name not in OPTIONS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return dict(self.others).get(name)

    def as_asked(self) -> "Conditions":
        """Return the shield's options and `max_visits` as they are set here, with no defaults filled in."""
        return Conditions(*(getattr(self, name) for name in _Fields._fields), *self.others)

    def as_stored(self: Any) -> dict[str, Any]:
        """Return this dataclass's fields as a dict, with each option in `others` as a key of its own."""
        fields = dataclasses.asdict(self)
        return fields | dict(fields.pop("others"))


Record = TypeVar("Record", bound=type[HasConditions])


def with_every_option(record: Record) -> Record:
    """Let a dataclass whose last field is `others` take any option as a keyword."""
    fill = record.__init__

    @functools.wraps(fill)
    def __init__(self: Any, *values: Any, others: Others = (), **keywords: Any) -> None:
        if taken := (OPTIONS.keys() - _Fields._fields) & record.__annotations__.keys():
            raise InputError(f"{record.__name__} has its own {min(taken)}. Rename the shield's option.")
        others = _take_others(keywords, others)
        fill(self, *values, **keywords, others=others)  # type: ignore[call-arg]

    record.__init__ = __init__  # type: ignore[method-assign]
    return record


class Conditions(_Fields, HasConditions):
    """A shield's mode and options, and the number of accepting visits that ends an episode.

    The limits are kept as they were asked for: None stands for the default, and a risk may be "least". The
    pairs in `others` follow the named fields in the tuple, so they count in its hash, its comparisons and its
    pickle.
    """

    def __new__(cls, *values: Any, **named: Any) -> Self:
        others = _take_others(named, values[len(cls._fields) :])
        return tuple.__new__(cls, (*_Fields(*values[: len(cls._fields)], **named), *others))

    @classmethod
    def on(cls, task: AnyTask, *first: Any, max_visits: int | None = None, **options: Any) -> "Conditions":
        """Return the conditions for `task`, with its own mode, horizon and limits where none is given."""
        resolved = arena_of(task).resolved(ShieldOptions(*first, **options))
        if max_visits is not None:
            max_visits = checks.whole_number("max_visits", max_visits, 1, MOST_EPISODE_STEPS)
        return cls(**resolved._asdict(), max_visits=max_visits)

    @property
    def others(self) -> Any:  # type: ignore[override]
        return self[len(self._fields) :]

    @property
    def options(self) -> ShieldOptions:
        return ShieldOptions(**{name: getattr(self, name) for name in OPTIONS})

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | dict(self.others)

    def _replace(self, **changes: Any) -> "Conditions":
        return Conditions(**self._asdict() | changes)

    def for_baseline(self, name: str) -> "Conditions":
        """Return these conditions, with the shield changed if the baseline `name` needs another.

        `open-loop` gets the safety shield in place of the energy shield, which would interrupt its plans.
        That baseline has a guarantee of its own. In a continuous world, `shortest-route` gets the deadline
        shield in place of none.
        """
        if name == "shortest-route" and self.shield == "off" and self.horizon is None:
            return self._replace(shield="deadline")  # With the shield off, no route is known.
        return self.under("safety") if name == "open-loop" and self.shield == "energy" else self

    def under(self, shield: str) -> "Conditions":
        """Return conditions with the mode `shield`, the same horizon and `max_visits`, and nothing else."""
        return Conditions(shield, self.horizon, None, max_visits=self.max_visits)

    def to_dict(self) -> dict[str, Any]:
        return without_unset(self._asdict(), OPTIONAL)

    def tables_class(self, task: AnyTask) -> Any:
        return arena_of(task).tables_class(self.options)

    def counts_rounds(self, task: AnyTask) -> bool:
        return self.tables_class(task).counts_rounds

    def counts_successes(self, task: AnyTask) -> bool:
        return self.max_visits is not None or arena_of(task).can_terminate

    def env_keywords(self, task: AnyTask, episode_steps: int) -> dict[str, Any]:
        limit = checks.whole_number("episode_steps", episode_steps, 1, MOST_EPISODE_STEPS)
        return {"task": task, "max_episode_steps": limit, **self.to_dict()}

    def make_env(
        self, task: AnyTask, episode_steps: int, render_mode: str | None = None
    ) -> gym.Env[Any, Any]:
        limit = self.env_keywords(task, episode_steps)["max_episode_steps"]
        return arena_of(task).make_env(limit, render_mode, **self.to_dict())

    def __repr__(self) -> str:
        return f"Conditions({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"

    def __str__(self) -> str:
        numbers = {"N": self.horizon, "K": self.max_gap}
        words = [
            f"{self.shield}",
            *(f"{name}={value}" for name, value in numbers.items() if value is not None),
        ]
        for name, value in list(self.to_dict().items())[3:]:
            words.append(f"{name}={format(value, '.12g') if checks.is_real(value) else value}")
        return " ".join(words)


def without_unset(values: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None or name not in names}
