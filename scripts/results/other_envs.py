"""The section on MiniGrid."""

from results.parts import LEARNER, Section, columns, markdown, protocol, run_sweep
from rhltl_agents.experiments import figures
from rhltl_agents.experiments.summary import Row
from rhltl_agents.experiments.tables import with_margin
from rhltl_gym.base.figures import png_bytes

_NAMES = ("lava-crossing", "door-key")


def minigrid() -> Section:
    sources, texts = [run_sweep(name) for name in _NAMES], {}
    learners: list[Row] = []
    for name, results in zip(_NAMES, sources, strict=True):
        trained = [row for row in results.rows if row.agent == LEARNER]
        baselines = [row for row in results.rows if not row.trainings and row.conditions.shield == "energy"]
        learners += trained
        (task,) = results.tasks
        table = markdown(map(_line, trained + baselines))
        texts[name.replace("-", "_")] = f"{protocol(results, task)}\n\n{table}"
    return Section(sources, texts, {"minigrid.png": png_bytes(figures.draw_training_episodes(learners))})


def _line(row: Row) -> dict[str, str]:
    steps = [length for one in row.evaluations for length in one.episodes["steps"]]
    return {
        "agent": f"`{row.agent}`",
        "shield": row.conditions.shield,
        "return": with_margin(row.reward, 3),
        "mean steps": f"{sum(steps) / len(steps):.1f}",
        **columns(row, "violations", "violations in training"),
    }
