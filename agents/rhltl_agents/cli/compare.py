"""`rhltl compare`."""

from pathlib import Path
from typing import Annotated

import typer

from rhltl_agents.baselines.registry import BASELINES
from rhltl_agents.cli import options, terminal
from rhltl_agents.cli.options import NONE_GIVEN, Given
from rhltl_agents.experiments import comparison
from rhltl_agents.experiments.results import require_room_for_results

_AGENTS_HELP = f"Folders of saved runs, and baselines: {', '.join(BASELINES)}. Default: all that can act."
_UNSHIELDED_HELP = "Also judge each run on an env id with its shield taken off. Default: those with teach."


def compare(
    agents: Annotated[list[str] | None, typer.Argument(help=_AGENTS_HELP)] = None,
    task: options.TaskOption = None,
    world: Given = NONE_GIVEN,
    episodes: options.EpisodesOption = 200,
    first_seed: Annotated[int, typer.Option(help="The seed of the first episode.")] = 0,
    episode_steps: options.EpisodeStepsOption = None,
    conditions: Given = NONE_GIVEN,
    unshielded: Annotated[
        bool | None, typer.Option("--unshielded/--no-unshielded", help=_UNSHIELDED_HELP)
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for JSON, CSV and figures.")] = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Judge agents on the same seeds, against the paper's controller or a baseline that can act.

    The shield and its limits are for the baselines. A saved run keeps its own.
    """
    if out:
        require_room_for_results(out, overwrite)
    with terminal.status_line("Running") as report:
        results = comparison.compare(
            agents or None,
            task,
            episodes=episodes,
            first_seed=first_seed,
            episode_steps=episode_steps,
            unshielded=unshielded,
            report=report,
            **world,
            **conditions,
        )
    terminal.print_results(results)
    if out:
        results.save(out, overwrite)
        print(f"JSON, CSV and figures are in {out}")
