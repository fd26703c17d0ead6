"""`rhltl run`."""

from pathlib import Path
from typing import Annotated

import typer

from rhltl_agents import storage
from rhltl_agents.arenas import arena_of
from rhltl_agents.cli import options
from rhltl_agents.cli.options import NONE_GIVEN, Given
from rhltl_agents.experiments.comparison import line_up
from rhltl_agents.experiments.episodes import play, trace
from rhltl_agents.experiments.recording import as_gif, require_room_for_frames
from rhltl_agents.experiments.references import reference_agent
from rhltl_agents.experiments.tables import NONDETERMINISM
from rhltl_agents.tasks import counts_visits_exactly, time_limit
from rhltl_gym import InputError
from rhltl_gym.base import checks

_RENDER_MODES = {"window": "human", "text": "ansi", "none": None}
_AGENT_HELP = "A baseline, or the folder of a saved run. Default: receding-horizon, where it can act."
_SHOW_HELP = "window (text where there is no display), text or none."


def run(
    agent: Annotated[str | None, typer.Argument(help=_AGENT_HELP)] = None,
    task: options.TaskOption = None,
    world: Given = NONE_GIVEN,
    seed: Annotated[int, typer.Option(help="The seed of the episode.")] = 0,
    episode_steps: options.EpisodeStepsOption = None,
    conditions: Given = NONE_GIVEN,
    show: Annotated[str, typer.Option(help=_SHOW_HELP)] = "window",
    record: Annotated[Path | None, typer.Option(help="Write a GIF instead of showing the episode.")] = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Show or record one episode of an agent."""
    mode = _RENDER_MODES[checks.one_of("--show", show, _RENDER_MODES)]
    agents = [agent] if agent else lambda chosen: [reference_agent(chosen)]
    (entrant,) = line_up(agents, task, **world, **conditions)
    agent = entrant.name
    for name, asked in conditions.items():
        if (own := getattr(entrant.conditions, name)) != asked:
            raise InputError(f"{agent} runs with {name} {own!r}, not {asked!r}. Leave that option out.")
    steps = time_limit(entrant.task, entrant.task_name) if episode_steps is None else episode_steps
    if record:
        if record.suffix.lower() != ".gif":
            raise InputError(f"--record writes a GIF, so its name must end in .gif, unlike {record}.")
        storage.require_writable(record, overwrite)
        require_room_for_frames(steps)

    with entrant.make_env(steps, "rgb_array" if record else mode) as env:
        if record:
            episode = trace(entrant.agent(env), env, seed)
            pace = env.metadata.get("render_fps") if arena_of(entrant.task).plays_in_real_time else None
            storage.write_atomically(record, as_gif({agent: episode}, pace))
            measures = episode.measures
            print(f"Wrote {record}")
        else:
            watch = (lambda reward, info: print(env.render())) if mode == "ansi" else None
            measures = play(entrant.agent(env), env, seed, watch).measures
    print(", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in measures.items()))
    if not counts_visits_exactly(entrant.task):
        print(NONDETERMINISM)
