"""Tells cells that are too coarse from a start that is lost, where it can."""

import numpy as np

from rhltl_gym.base.errors import CoarseCellsError, InfeasibleTaskError
from rhltl_gym.shield.deadline.continuous.cell_game import CellGame
from rhltl_gym.shield.deadline.continuous.real_runs import Finding, search_runs
from rhltl_gym.system.continuous.cells import truths_of
from rhltl_gym.system.continuous.dynamics import Dynamics
from rhltl_gym.system.continuous.faults import shown
from rhltl_gym.system.continuous.intervals import over_boxes

_SAMPLES = 1000
_SOME_NOISE = 0.01  # cells
_MANY = 0.05  # of the moves


def lost_start(game: CellGame, start: np.ndarray) -> InfeasibleTaskError:
    dynamics, task = game.dynamics, game.automaton.formula or "the automaton"
    finding, steps = search_runs(game, start)
    truths = {name: truths_of(dynamics, name) for name in game.automaton.propositions}
    notes = [
        f"The label {name!r} holds nowhere in the box." for name, each in truths.items() if not each.any()
    ]
    if finding == Finding.NO_VISIT:
        notes.append("No labels that the box has could satisfy it. Mend the formula or the labels.")
    elif finding == Finding.ALL_FAIL and not steps:
        notes.append("Its own labels break it. Start elsewhere.")
    elif finding == Finding.ALL_FAIL:
        notes.append(
            f"Even with no noise, every sequence of the listed actions breaks it or leaves the box by step "
            f"{steps}. Start elsewhere, widen the box, or list more actions."
        )
    if finding in (Finding.NO_VISIT, Finding.ALL_FAIL):
        return InfeasibleTaskError(
            f"The start {shown(start)} is lost for {task}, whatever the cells. {' '.join(notes)}"
        )
    notes += [
        f"No cell lies wholly within {name!r}, so the shield can never count on it."
        for name, each in truths.items()
        if each.max() == 1
    ]
    notes += _on_steps(dynamics)
    if np.diff(game.script.offsets).max() > 1:
        notes.append("The formula's automaton must guess, so a policy that this shield can't find may exist.")
    is_noisy = bool((dynamics.noise * dynamics.grid["per_unit"] >= _SOME_NOISE).any())
    cells, noise = "x".join(map(str, dynamics.cells)), ", or the noise is too large" * is_noisy
    if finding != Finding.NOTHING:
        does = "does it in" if finding == Finding.WINS else "goes on making visits, in a search of"
        return CoarseCellsError(
            f"The {cells} cells are too coarse for {task} from {shown(start)}{noise}. With no noise, a run "
            f"{does} {steps} steps. {' '.join(notes)}"
        )
    return InfeasibleTaskError(
        f"On {cells} cells, no policy is sure to satisfy {task} from {shown(start)}. A search of {steps} "
        "steps with no noise found no run that does, so the start may be lost. If not, the cells are too "
        f"coarse{noise}. {' '.join(notes)}"
    )


def _on_steps(dynamics: Dynamics) -> list[str]:
    """How far steps go, in cells. One that may stay in its cell makes no progress that the shield can see."""
    grid = dynamics.grid
    points = np.random.default_rng(0).uniform(dynamics.low, dynamics.high, (_SAMPLES, len(grid)))
    ends = over_boxes(dynamics.operations.program(dynamics.outputs), points, points, dynamics.actions)
    with np.errstate(invalid="ignore"):
        lengths = np.abs(np.moveaxis(ends[..., 0], 0, 2) - points[:, None]) * grid["per_unit"]
    lengths, noise = np.nan_to_num(lengths), dynamics.noise * grid["per_unit"]
    staying, usual = (lengths <= 1 + noise).all(axis=2).mean(), np.median(lengths.max(axis=1), axis=0)
    along = ", ".join(
        f"{length:.2g} along {name}" + f" (noise {spread:.2g})" * bool(spread >= _SOME_NOISE)
        for length, name, spread in zip(usual, dynamics.axes, noise, strict=True)
    )
    short = [name for length, name in zip(usual, dynamics.axes, strict=True) if 0 < length < 2]
    advice = f"Use more cells along {' and '.join(short)}, or a longer step." if short else "Use more cells."
    stays = f"{staying:.0%} of the moves may stay in their cell, and so make no progress. " * bool(
        staying > _MANY
    )
    return [f"{stays}In cells, the longest step from a state is usually {along}.", advice]
