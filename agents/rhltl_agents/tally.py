"""Counts what happens in an episode. Training and evaluation share this code.

An accepting visit, or visit, is a step that arrives in an accepting state of the task's automaton, which is
the mark of progress (docs/idea.md). A gap is the number of steps from the start, or from one visit, to the
next visit. A gap's setback is the extra steps that the shield allows for events outside the agent's control,
such as a blocked way (docs/changing-worlds.md). A net gap is a gap minus its setback.
"""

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
# Each of these measures is reported only if the env's info has the key that it maps to.
# Where there are setbacks, the shield bounds the net gap, and not the gap.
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
    """Add one step's setback and collisions to `tallies` in place, and update the longest net gap.

    The setback is the extra steps that the shield allows for events outside the agent's control, such as a
    blocked way. `infos["setback"]` is its running total since the last accepting visit, so only the increase
    is added. `infos` is one env's info or a vector env's, and a measure whose key it lacks is left alone.

    Call this before `count_step` counts the same step, because that function changes `open_gap`.
    """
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
