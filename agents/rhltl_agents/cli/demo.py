"""`rhltl demo`."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from rhltl_agents import storage
from rhltl_agents.cli import options, terminal
from rhltl_agents.cli.train import describe_training
from rhltl_agents.experiments.comparison import compare
from rhltl_agents.experiments.references import able_baselines
from rhltl_agents.experiments.results import require_room_for_results
from rhltl_agents.experiments.showcase import FIGURE, GIF, draw_showcase
from rhltl_agents.learning.training import train
from rhltl_agents.seeds import evaluation_seeds


def demo(
    out: Annotated[
        Path | None, typer.Option(help="The folder to write. Default: a new one in runs/.")
    ] = None,
    task: options.TaskOption = None,
    steps: Annotated[float, typer.Option(metavar="N", help="Env steps of training.")] = 1_500_000,
    episodes: options.EpisodesOption = 200,
    max_gap: int | None = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Train a shielded learner, compare it with the baselines, and draw the paper's figure and a GIF."""
    names = (Path("runs", f"demo-{number}" if number > 1 else "demo") for number in itertools.count(1))
    out = out or next(folder for folder in names if not folder.exists())
    seeds = evaluation_seeds(0, episodes)
    require_room_for_results(out, overwrite)
    for name in (FIGURE, GIF):
        storage.require_writable(out / name, overwrite)

    print("Training MaskablePPO under the shield. The first run also compiles the kernels.", flush=True)
    with terminal.training_bar() as report:
        run = train(
            out / "ppo",
            task or "case-study",
            overwrite=overwrite,
            report=report,
            steps=steps,
            max_gap=max_gap,
        )
    print(describe_training(run), flush=True)
    with terminal.status_line("Running") as report_agent:
        results = compare([*able_baselines(run.task), run.folder], episodes=episodes, report=report_agent)
    terminal.print_results(results)
    results.save(out, overwrite)

    for name, content in draw_showcase(run.folder, results.episode_steps[run.task_name], seeds[0]).items():
        storage.write_atomically(out / name, content)
    print(f"\nWatch {out / GIF}. The paper's figure is {out / FIGURE}")
