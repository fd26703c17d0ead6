"""The settings that are stored with a task. An env's keywords override them."""

import dataclasses
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.options import OPTIONS, checked_options
from rhltl_gym.task.movers import Movers, checked_movers
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

LARGEST_REWARD = 1e15  # sums of rewards then stay far inside float32
LIMITS = ("mean_gap", "risk", "round_risk")  # the options, beside the horizon, that have fields of their own
_DEFAULT_REACH = 2.5  # The default `visible_radius`, in cells or in median weights.


def _checked_range(value: Any) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"reward_range must be two numbers, low and high, not {value!r}.") from None
    low = checks.real_number("The low end of reward_range", low, 1 / LARGEST_REWARD, LARGEST_REWARD)
    return low, checks.real_number("The high end of reward_range", high, low, LARGEST_REWARD)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings that are stored with a task: its rewards, its movers and the options of its shield.

    `visible_radius` defaults to 2.5 cells on a map, and to 2.5 times the median weight on a graph. Use
    `updated` to set a shield option that has no field here, and `options` to read them all. Setting `movers`
    selects the blockable shield.
    """

    horizon: int = 4
    visible_radius: float | None = None
    reward_range: tuple[float, float] = (10.0, 25.0)
    decay: float = 1.0
    spawn_probability: float = 0.05
    move_cost: float = 0.0
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    others: tuple[tuple[str, Any], ...] = dataclasses.field(default=(), repr=False)
    movers: Movers | None = None

    def __post_init__(self) -> None:
        radius, options = self.visible_radius, checked_options(self.options)
        checked = {
            "horizon": OPTIONS["horizon"].check("horizon", self.horizon),
            "visible_radius": None if radius is None else checks.real_number("visible_radius", radius, 0),
            "reward_range": _checked_range(self.reward_range),
            "decay": checks.real_number("decay", self.decay, 0),
            "spawn_probability": checks.real_number("spawn_probability", self.spawn_probability, 0, 1),
            "move_cost": checks.real_number("move_cost", self.move_cost, 0, LARGEST_REWARD),
            **{name: options.get(name) for name in LIMITS},
            "others": tuple(sorted((name, options[name]) for name, _ in self.others)),
            "movers": None if self.movers is None else checked_movers(self.movers),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def options(self) -> dict[str, Any]:
        """The shield options that are set, by name."""
        own = {name: getattr(self, name) for name in ("horizon", *LIMITS)}
        return {name: value for name, value in (own | dict(self.others)).items() if value is not None}

    def without_options(self) -> "Settings":
        """Return a copy in which every shield option is back at its default."""
        return Settings(**{name: value for name, value in self.to_dict().items() if name not in OPTIONS})

    def updated(self, **overrides: Any) -> "Settings":
        """Return a copy with `overrides` applied. An override of None is ignored."""
        checks.known_keys(overrides, list(dict.fromkeys([*SETTINGS, *OPTIONS])), "keyword")
        given = {name: value for name, value in overrides.items() if value is not None}
        others = dict(self.others) | {name: given.pop(name) for name in list(given) if name not in SETTINGS}
        return dataclasses.replace(self, **given, others=tuple(others.items()))

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. Shield options and movers are included only if they are set."""
        unset = (*LIMITS, "movers") if self.movers is None else LIMITS
        return {name: getattr(self, name) for name in SETTINGS if name not in unset} | self.options

    def for_system(self, system: TransitionSystem) -> "Settings":
        """Return these settings with the default `visible_radius` for `system` filled in, if it is unset."""
        if self.visible_radius is not None:
            return self
        unit = system.grid.cell_size if system.grid else np.median(system.weights[system.successors >= 0])
        return self.updated(visible_radius=float(_DEFAULT_REACH * unit))


SETTINGS = [field.name for field in dataclasses.fields(Settings) if field.name != "others"]
