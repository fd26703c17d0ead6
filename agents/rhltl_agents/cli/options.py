"""The options that several commands share."""

import collections
import functools
import inspect
import tomllib
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import typer

from rhltl_agents.foreign.imports import import_modules
from rhltl_gym import InputError
from rhltl_gym.base.options import OPTIONS

Given = Mapping[str, Any]
NONE_GIVEN: Given = {}

TASK_HELP = (
    "A task file, a built-in task (case-study, slippery, crowd, delivery, patrol or RHLTL-Random-v0) or, "
    "with --formula, the id of somebody else's env."
)

TaskOption = Annotated[
    str | None, typer.Option("--task", "--env", help=f"{TASK_HELP} Default: a run's own, or case-study.")
]
FormulaOption = Annotated[str | None, typer.Option(help="What somebody else's env must satisfy.")]
EnvOptionsOption = Annotated[
    list[str] | None,
    typer.Option("--env-option", metavar="NAME=VALUE", help="A keyword of that env. May be repeated."),
]
ImportOption = Annotated[
    list[str] | None,
    typer.Option("--import", metavar="MODULE", help="Import this first, as a saved run's env may need."),
]
SlipOption = Annotated[float | None, typer.Option(help="The chance that a move on a map veers aside.")]
MoversOption = Annotated[
    str | None,
    typer.Option(metavar="N|walk,chase", help="Others who move about: how many walk, or each one."),
]
MaxVisitsOption = Annotated[int | None, typer.Option(help="End an episode at this many accepting visits.")]
EpisodeStepsOption = Annotated[
    int | None, typer.Option(help="The time limit. Default: that of the task's env.")
]
EpisodesOption = Annotated[int, typer.Option(help="How many seeds each agent is judged on.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]


def flag(name: str) -> Any:
    """Return the type annotation from which typer makes a flag for the shield option `name`."""
    option = OPTIONS[name]
    if option.kind in (int, float, str):
        return Annotated[option.kind | None, typer.Option(help=option.help, metavar=option.metavar or None)]
    return Annotated[
        str | None, typer.Option(help=option.help, metavar=option.metavar or "TEXT", parser=option.kind)
    ]


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` wrapped so that typer gives it the flags that several commands share.

    A parameter named `world`, `shield_options` or `conditions` is replaced by a group of flags, and receives
    their values as a dict. The last two receive only the flags that were given. A parameter that is named
    after a shield option becomes that option's flag.
    """
    shield = {name: flag(name) for name in OPTIONS}
    groups: dict[str, dict[str, Any]] = {
        "world": {
            "formula": FormulaOption,
            "env_options": EnvOptionsOption,
            "modules": ImportOption,
            "slip": SlipOption,
            "movers": MoversOption,
        },
        "shield_options": shield,
        "conditions": shield | {"max_visits": MaxVisitsOption},
    }
    own, flags = inspect.signature(command).parameters, []
    for name, parameter in own.items():
        shared = groups.get(name, {name: shield[name]} if name in shield else {})
        flags += [
            parameter.replace(name=each, annotation=kind, default=None) for each, kind in shared.items()
        ] or [parameter]

    if taken := [name for name, count in collections.Counter(one.name for one in flags).items() if count > 1]:
        raise InputError(f"rhltl {command.__name__} has its own {taken[0]}. Rename the shield's option.")

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        import_modules(given.pop("modules", None) or ())
        if "world" in own:
            given["world"] = task_keywords(*(given.pop(name) for name in ("slip", "formula", "env_options")))
            given["world"]["movers"] = given.pop("movers")
        for name in own.keys() & {"conditions", "shield_options"}:
            given[name] = {each: value for each in groups[name] if (value := given.pop(each)) is not None}
        command(**given)

    gathered.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    gathered.__annotations__ = {one.name: one.annotation for one in flags}
    return gathered


def task_keywords(slip: float | None, formula: str | None, env_options: list[str] | None) -> dict[str, Any]:
    return {"slip": slip, "formula": formula, "env_options": assignments("--env-option", env_options)}


def assignments(option: str, texts: Iterable[str] | None) -> dict[str, Any]:
    found = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
        found[name.replace("-", "_")] = _value(value)
    return found


def _value(text: str) -> Any:
    # TOML doesn't know Python's spelling "False", which would stay a string and so count as true.
    if text.lower() in ("true", "false", "none"):
        return {"true": True, "false": False, "none": None}[text.lower()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
