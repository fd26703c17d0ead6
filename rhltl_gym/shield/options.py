"""A shield's options as one value, and the choice of a shield from them."""

from collections.abc import Iterable
from typing import Any

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.base.options import OPTIONS, are_rivals, checked_options
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.task.task import Task

SHIELDS: list[Any] = []  # These subclass Tables. The first that can serve a task is chosen.
CONTINUOUS_SHIELDS: list[Any] = []  # These subclass RunningShield. The first is the default.

_FOR_EVERY_SHIELD = ("shield", "horizon", "on_mismatch")


def every_shield() -> list[Any]:
    return [*SHIELDS, *CONTINUOUS_SHIELDS]


class ShieldOptions:
    """The options of a shield, with one attribute for each name in `OPTIONS`.

    None stands for the default, which may depend on the task. A mode *keeps* an option if it supports it.
    """

    # These options may be given by position, and are stored even if they are None.
    _fields = tuple(OPTIONS)

    def __init__(self, *values: Any, **named: Any) -> None:
        given = dict(zip(self._fields, values, strict=False)) | named
        vars(self).update({name: value for name, value in given.items() if value is not None})

    def __getattr__(self, name: str) -> Any:
        if name not in OPTIONS:
            raise AttributeError(name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ShieldOptions) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(vars(self).items()))

    def __repr__(self) -> str:
        return f"ShieldOptions({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def _asdict(self) -> dict[str, Any]:
        return dict.fromkeys(self._fields) | vars(self)

    def _replace(self, **changes: Any) -> "ShieldOptions":
        return ShieldOptions(**vars(self) | changes)

    def checked(self) -> "ShieldOptions":
        """Return the validated options. Raise `InputError` for options that no task could take."""
        options = ShieldOptions(**checked_options(vars(self)))
        if options.shield:
            options._lapsing(options.shield)
        return options

    def for_task(self, task: Task) -> "ShieldOptions":
        """Return the options with the mode chosen and the task's own options filled in.

        An option that the chosen mode doesn't use becomes None.
        """
        if not isinstance(task, Task):
            raise InputError(f"A shield needs a Task, not {task!r}. Task.from_file reads a task file.")
        given = self.checked()
        merged = given._over_own(task)
        kind, mode = merged.choice(task)
        if task.settings.movers and not merged.under(mode).blockable:
            raise InputError(
                f"This task has movers, and shield={mode!r} can't keep clear of them. Use "
                'shield="deadline", with none of the other shields\' limits, or pass movers=0.'
            )
        for name in filter(vars(given).get, given._lapsing(mode)):
            warn(
                "unkept-limit",
                f"shield={mode!r} does not keep {name}={vars(given)[name]}, so it is ignored. "
                f'Drop it, or use shield="{_mode_for(name, task)}".',
            )
        return kind.resolved(task, merged.under(mode))

    def under(self, mode: str) -> "ShieldOptions":
        """Return these options with the shield set to `mode`, without those that the mode doesn't keep."""
        kept = _kept_in(mode)
        return ShieldOptions(
            **{name: value for name, value in vars(self).items() if name in kept} | {"shield": mode}
        )

    def can_keep(self, name: str, task: Task) -> bool:
        """Return whether the shield that these options choose for `task` supports the option `name`."""
        kind, mode = self._over_own(task).choice(task)
        return OPTIONS[name] in kind.keeps(task, mode)

    def choice(self, task: Task) -> tuple[Any, str]:
        """Return the subclass of `Tables` to use for `task`, and its mode.

        If no mode is given, the first shield that can serve the task and keeps every option is chosen.
        """
        named = [kind for kind in SHIELDS if self.shield is None or self.shield in kind.modes]
        able = [(kind, self.shield or next(iter(kind.modes))) for kind in named if not kind.obstacle(task)]
        if not named:
            raise InputError(f"shield={self.shield!r} is for continuous worlds, and this one is finite.")
        if not able:
            raise InputError(named[0].obstacle(task))
        wanted = set(vars(self)) & _kept_in(self.shield) if self.shield else set(vars(self))
        for needed in (set(vars(self)), {name for name in wanted if not OPTIONS[name].may_lapse}):
            if found := next((each for each in able if _kept_in(each[1], each[:1]) >= needed), None):
                return found
        return able[0]

    def for_continuous_world(self) -> tuple[Any, "ShieldOptions"]:
        """Return the class of the continuous shield, and the options with its mode filled in.

        An option that the mode doesn't keep is refused.
        """
        given = checked_options(vars(self))
        kinds = {mode: kind for kind in CONTINUOUS_SHIELDS for mode in kind.modes}
        mode = checks.one_of("In a continuous world, shield", self.shield or next(iter(kinds)), tuple(kinds))
        if unkept := given.keys() - _kept_in(mode, [kinds[mode]]):
            name = min(unkept)
            if keeper := next((m for m, kind in kinds.items() if name in _kept_in(m, [kind])), None):
                raise InputError(f'{name} needs shield="{keeper}", not {mode!r}. Drop one of the two.')
            raise InputError(
                f"A continuous world has the {mode} shield, which has no {name}. Drop it."
            ).about(name)
        return kinds[mode], ShieldOptions(**given | {"shield": mode})

    def _over_own(self, task: Task) -> "ShieldOptions":
        """Return the task's own options, overridden by these. One that conflicts with these is dropped."""
        own = vars(ShieldOptions(**task.settings.options).checked())
        if task.settings.movers is not None:
            own["blockable"] = True
        left = {
            name: value for name, value in own.items() if not any(are_rivals(name, n) for n in vars(self))
        }
        return ShieldOptions(**left | vars(self))

    def _lapsing(self, mode: str) -> list[str]:
        """Return the given options that `mode` ignores. Raise `InputError` if one may not be ignored."""
        unkept = [name for name in vars(self) if name not in _kept_in(mode)]
        is_passive = all(mode != next(iter(kind.modes)) for kind in SHIELDS)
        for name in unkept:
            if not (is_passive and OPTIONS[name].may_lapse):
                raise InputError(
                    f'{name} needs shield="{_mode_for(name)}", not {mode!r}. Drop one of the two.'
                )
        return unkept


def _kept_in(mode: str, kinds: Iterable[Any] | None = None) -> set[str]:
    """Return the names of the options that `mode` supports in any of `kinds`, by default all shields."""
    kinds = every_shield() if kinds is None else kinds
    return {*_FOR_EVERY_SHIELD, *(option.name for kind in kinds for option in kind.modes.get(mode, ()))}


def _mode_for(name: str, task: Task | None = None) -> str:
    """Return the first mode that supports the option `name`, if possible one that can serve `task`."""
    able = [kind for kind in SHIELDS if not kind.obstacle(task)] if task else every_shield()
    modes = (mode for kind in able for mode, kept in kind.modes.items() if OPTIONS[name] in kept)
    return next(modes, None) or _mode_for(name)
