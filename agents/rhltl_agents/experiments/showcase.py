"""One episode of a learner beside the paper's controllers, as the paper's figure and as a GIF."""

from pathlib import Path

from rhltl_agents.experiments.comparison import line_up
from rhltl_agents.experiments.episodes import trace
from rhltl_agents.experiments.figures import draw_traces
from rhltl_agents.experiments.recording import as_gif
from rhltl_agents.experiments.references import able_baselines, reference_agent
from rhltl_agents.learning.runs import Run
from rhltl_gym.base.figures import png_bytes

FIGURE, GIF = "energy-and-reward.png", "demo.gif"

_MOST_STEPS = 200


def draw_showcase(run: Path, episode_steps: int, seed: int) -> dict[str, bytes]:
    """Return the bytes of the demo's figure and GIF, by file name."""
    task = Run.open(run).task
    reference = reference_agent(task)
    shown: dict[str, str | Path] = {reference: reference, "shielded learner": run}
    if "open-loop" in able_baselines(task):
        shown["open-loop"] = "open-loop"
    traces = {}
    for name, entrant in zip(shown, line_up(list(shown.values())), strict=True):
        mode = None if name == "open-loop" else "rgb_array"
        with entrant.make_env(min(episode_steps, _MOST_STEPS), mode) as env:
            traces[name] = trace(entrant.agent(env), env, seed)
    filmed = {name: one for name, one in traces.items() if one.frames}
    return {FIGURE: png_bytes(draw_traces(traces)), GIF: as_gif(filmed)}
