"""What is counted in an episode. Training and evaluation count it with the same code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rhltl_gym.jit.compiling import hot

# A gap that is still open counts towards the longest, so an agent that never arrives can't look punctual.
TALLY = np.dtype(
    [
        ("reward", "f8"),
        ("steps", "i8"),
        ("accepting_visits", "i8"),
        ("longest_gap", "i8"),
        ("violations", "i8"),
        ("interventions", "i8"),
        ("open_gap", "i8"),
        ("setback", "f8"),
        ("longest_net_gap", "f8"),
        ("collisions", "i8"),
        ("open_setback", "f8"),
    ]
)
MEASURES = ("reward", "steps", "accepting_visits", "longest_gap", "violations", "interventions")
# Each is counted if the info has its key. A net gap is a gap less its setback, which is what a shield bounds.
FURTHER_MEASURES = {"setback": "setback", "longest_net_gap": "setback", "collisions": "collision"}


@hot
def count_step(
    tallies: np.ndarray, env: int, reward: float, accepting: bool, intervened: bool, violated: bool
) -> None:
    tally = tallies[env]
    tally.reward += reward
    tally.steps += 1
    tally.accepting_visits += accepting
    tally.violations += violated
    tally.interventions += intervened
    tally.longest_gap = max(tally.longest_gap, tally.open_gap + 1)
    tally.open_gap = 0 if accepting else tally.open_gap + 1


@hot
def count_steps(
    tallies: np.ndarray,
    rewards: np.ndarray,
    accepting: np.ndarray,
    intervened: np.ndarray,
    violated: np.ndarray,
) -> None:
    for env in range(len(tallies)):
        count_step(tallies, env, rewards[env], accepting[env], intervened[env], violated[env])


def count_setbacks(tallies: np.ndarray, infos: Mapping[str, Any]) -> None:
    """For an info or a batch of them, before `count_step` counts the same step."""
    if "setback" in infos:
        setback = infos["setback"]
        tallies["setback"] += setback - tallies["open_setback"]
        tallies["longest_net_gap"] = np.maximum(tallies["longest_net_gap"], tallies["open_gap"] + 1 - setback)
        tallies["open_setback"] = np.where(infos["accepting"], 0, setback)
    if "collision" in infos:
        tallies["collisions"] += infos["collision"]


def measures(tally: np.void, info: Mapping[str, Any] | None = None) -> dict[str, float]:
    further = (name for name, key in FURTHER_MEASURES.items() if key in (info or ()))
    return {name: tally[name].item() for name in (*MEASURES, *further)}
