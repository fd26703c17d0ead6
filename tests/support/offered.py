"""Lists what the packages offer to programs. A release ran this to write offered.txt in tests/stored."""

import contextlib
import inspect

import gymnasium as gym
from typer.main import get_command

import rhltl_agents
import rhltl_gym
from rhltl_agents import teaching
from rhltl_agents.cli.app import app
from rhltl_gym import planning

PUBLIC = {module: module.__all__ for module in (rhltl_gym, planning, rhltl_agents)}
PUBLIC[teaching] = ["InterventionCost", "TaughtPPO"]


def _arguments(thing):
    """The names of the arguments. Those that must be given by keyword end in "="."""
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(getattr(thing, "py_func", thing)).parameters.values()
        named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        return [each.name + "=" if each.kind == each.KEYWORD_ONLY else each.name for each in named]
    return []


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("rhltl_")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def offered_today():
    """Each public name, member, command and env id, with its arguments or flags."""
    found = {}
    for module, names in PUBLIC.items():
        for name in sorted(names):
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _arguments(thing)
            for member in _members(thing) if isinstance(thing, type) else ():
                found[f"{module.__name__}.{name}.{member}"] = _arguments(getattr(thing, member))
    for name, command in get_command(app).commands.items():
        flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        found[f"rhltl:{name}"] = [f"{flag}=" if flag.startswith("-") else flag for flag in flags]
    return found | {name: [] for name in gym.registry if name.startswith("RHLTL-")}
