"""Sets up the shield under which an agent trains or is judged, and the env that has it."""

from typing import Any, NamedTuple

import gymnasium as gym

from rhltl_agents.arenas import ENV_ID as ENV_ID
from rhltl_agents.arenas import arena_of
from rhltl_agents.tasks import AnyTask, has_random_moves, model_of
from rhltl_gym.base import checks
from rhltl_gym.shield.options import ShieldOptions
from rhltl_gym.task.settings import LIMITS

MOST_EPISODE_STEPS = 10**9
OPTIONAL = (*LIMITS, "max_visits")  # stored, hashed and shown only where they are set


class Conditions(NamedTuple):
    """The limits are as they were asked for: None stands for the default, and a risk may be "least"."""

    shield: str
    horizon: int
    max_gap: int | None
    mean_gap: float | None = None
    risk: float | str | None = None
    round_risk: float | str | None = None
    max_visits: int | None = None

    @classmethod
    def on(
        cls,
        task: AnyTask,
        shield: str | None = None,
        horizon: int | None = None,
        max_gap: int | None = None,
        *,
        max_visits: int | None = None,
        **limits: Any,
    ) -> "Conditions":
        """With the task's own mode, horizon and limits where none is given."""
        options: Any = ShieldOptions(shield, horizon, max_gap, **limits).for_task(model_of(task))
        if max_visits is not None:
            max_visits = checks.whole_number("max_visits", max_visits, 1, MOST_EPISODE_STEPS)
        return cls(**options._asdict(), max_visits=max_visits)

    def for_baseline(self, name: str) -> "Conditions":
        """The energy shield would break into the plans of `open-loop`, which has a guarantee of its own."""
        needs_safety = name == "open-loop" and self.shield == "energy"
        return self._replace(shield="safety", max_gap=None) if needs_safety else self

    def under(self, shield: str) -> "Conditions":
        """The same horizon and episodes under another mode, with no limit."""
        return Conditions(shield, self.horizon, None, max_visits=self.max_visits)

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value for name, value in self._asdict().items() if name not in OPTIONAL or value is not None
        }

    def counts_rounds(self, task: AnyTask) -> bool:
        return self.shield == "budget" or has_random_moves(task)

    def counts_successes(self, task: AnyTask) -> bool:
        return self.max_visits is not None or arena_of(task).can_terminate

    def env_keywords(self, task: AnyTask, episode_steps: int) -> dict[str, Any]:
        limit = checks.whole_number("episode_steps", episode_steps, 1, MOST_EPISODE_STEPS)
        return {"task": task, "max_episode_steps": limit, **self.to_dict()}

    def make_env(
        self, task: AnyTask, episode_steps: int, render_mode: str | None = None
    ) -> gym.Env[Any, Any]:
        limit = self.env_keywords(task, episode_steps)["max_episode_steps"]
        return arena_of(task).make_env(limit, render_mode, **self.to_dict())

    def __str__(self) -> str:
        words = [f"{self.shield} N={self.horizon}", *([] if self.max_gap is None else [f"K={self.max_gap}"])]
        for name in OPTIONAL:
            if (value := getattr(self, name)) is not None:
                words.append(f"{name}={value if isinstance(value, str) else format(value, '.12g')}")
        return " ".join(words)


def limits_of(shield: Any) -> dict[str, float]:
    """The numbers that a shield, or an env of ours, keeps to."""
    return {name: float(value) for name in LIMITS if (value := getattr(shield, name)) is not None}
