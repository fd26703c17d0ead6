"""`rhltl play`."""

import sys
from types import ModuleType
from typing import Annotated

import typer

from rhltl_agents.cli import options
from rhltl_agents.cli.options import NONE_GIVEN, Given
from rhltl_agents.experiments.tables import NONDETERMINISM
from rhltl_agents.play.controls import Controls
from rhltl_agents.play.game import new_game
from rhltl_gym import InputError, MissingDependencyError, Shield, load_task
from rhltl_gym.shield.options import ShieldOptions

_TASK_HELP = "A task file, or a built-in task: case-study (the default), slippery, crowd, delivery or patrol."
_INSTEAD = "To watch an agent instead, use: rhltl run --show text"


def play(
    source: Annotated[str | None, typer.Argument(metavar="[TASK]", help=_TASK_HELP)] = None,
    named: Annotated[str | None, typer.Option("--task", help="The same as TASK.")] = None,
    slip: options.SlipOption = None,
    movers: options.MoversOption = None,
    modules: options.ImportOption = None,
    shield_options: Given = NONE_GIVEN,
    seed: Annotated[int | None, typer.Option(min=0, help="Fixes random moves and the movers.")] = None,
) -> None:
    """Drive with the keyboard, see which moves the shield allows, and try to break the task."""
    if source is not None and named is not None:
        raise InputError("Name one task, as in: rhltl play patrol.toml")
    source = source or named or "case-study"
    screen = _screen()
    task = load_task(source) if slip is None else load_task(source).with_slip(slip)
    task = task if movers is None else task.with_movers(movers)
    shield = Shield.of(task, ShieldOptions(**shield_options))
    _warm_up(shield)
    game = new_game(shield, seed)
    screen.drive(Controls(game), source)
    if sys.stdout.isatty():  # standard output stops being a terminal if its window is closed
        print(game.summary())
        if game.system.is_deterministic and not task.product.deterministic:
            print(NONDETERMINISM)


def _screen() -> ModuleType:
    if not all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout)):
        raise InputError(
            "rhltl play reads single keys, so it needs a terminal. Run it in one, with no pipe or "
            f"redirection. Over ssh or in a container, add their option -t. {_INSTEAD}"
        )
    try:
        import termios  # noqa: F401 (the curses that can be added on Windows lacks parts that the screen uses)

        from rhltl_agents.play import screen
    except ImportError as error:
        raise MissingDependencyError(
            "rhltl play needs curses and termios, and this Python lacks one. On Windows, use WSL. " + _INSTEAD
        ) from error
    screen.require_addressing()
    return screen


def _warm_up(shield: Shield) -> None:
    """Compile the kernels and compute `gap_bound` now, so that neither freezes the first screen."""
    _ = shield.gap_bound
    trial = new_game(shield)
    trial.fall_back()
    trial.restart()
