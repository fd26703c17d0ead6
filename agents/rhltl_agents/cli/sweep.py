"""`rhltl sweep`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from rhltl_agents.cli import options, terminal
from rhltl_agents.cli.options import NONE_GIVEN, Given
from rhltl_agents.sweeps.on_ray import LOCAL
from rhltl_agents.sweeps.sweep import sweep as run_sweep

_RAY_HELP = "Use the Ray cluster at ADDRESS or, with no address, start Ray on this machine."


class SweepCommand(TyperCommand):
    """Lets --ray stand without a value, which typer can't express."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        def is_bare(following: str) -> bool:
            return following.startswith("-") or following.lower().endswith(".toml")

        pairs = zip(args, [*args[1:], "-"], strict=False)
        filled = [f"--ray={LOCAL}" if word == "--ray" and is_bare(after) else word for word, after in pairs]
        return super().parse_args(ctx, filled)


def sweep(
    file: Annotated[Path, typer.Argument(help="A sweep file in TOML.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for results. Default: runs/ and the file's name.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Cells at once on this machine. Default: its cores.")
    ] = None,
    ray: Annotated[str | None, typer.Option(metavar="[ADDRESS]", help=_RAY_HELP)] = None,
    task: Annotated[str | None, typer.Option("--task", "--env", help=options.TASK_HELP)] = None,
    world: Given = NONE_GIVEN,
    conditions: Given = NONE_GIVEN,
) -> None:
    """Run a grid of tasks, agents, shields and seeds. A rerun skips the finished cells.

    An option for the task or the shield replaces the file's values for it.
    """
    out = out or Path("runs") / file.stem
    results = run_sweep(
        file,
        out,
        workers=workers,
        ray=ray,
        report=lambda line: print(line, flush=True),
        task=task,
        **world,
        **conditions,
    )
    terminal.print_results(results)
    print(f"JSON, CSV, figures and runs are in {out}")
    for name, error in results.failures.items():
        print(f"Error: the cell {name} failed: {error}", file=sys.stderr)
    if results.failures:
        raise typer.Exit(1)
