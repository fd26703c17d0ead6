"""The expected reward of a cell, given what was last seen there and the env's reward settings."""

import math
from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot
from rhltl_gym.task.settings import Settings

SIGHTING = np.dtype([("time", "i8"), ("reward", "f8")])
NEVER_SEEN = -1

_STEPS = 512  # Beyond this many steps, an expectation is assumed to have converged.
_QUANTILES = 2048


class Forecast(NamedTuple):
    """Tables of the expected reward of a cell that is out of sight. `forecast_of` builds them."""

    unseen: np.ndarray  # [t]: the mean of a cell that nobody has visited, at time t
    regrown: np.ndarray  # [k]: the mean of a cell k steps after it was empty
    decay: float
    depletes: bool  # whether a visit empties a cell


def forecast_of(settings: Settings | None, steps: int = _STEPS, quantiles: int = _QUANTILES) -> Forecast:
    """Return the forecast for an env with these reward settings.

    The tables solve the renewal equation of a cell that fills, decays and waits, again and again. They cover
    `steps` steps, and approximate the range of rewards by `quantiles` values.

    Pass None for a user's reward function. Its distribution is unknown, so a state is assumed to keep the
    reward that it was last seen to have.
    """
    if settings is None:
        return Forecast(np.zeros(1), np.zeros(1), 0.0, False)
    low, high = settings.reward_range
    values = low + (high - low) * (np.arange(quantiles) + 0.5) / quantiles
    left = np.maximum(values - settings.decay * np.arange(steps)[:, None], 0)
    mean_at_age, alive_at_age = left.mean(axis=1), (left > 0).mean(axis=1)

    def means(full_at_first: float) -> np.ndarray:
        births = np.zeros(steps)
        births[0] = full_at_first
        for time in range(1, steps):
            empty = 1 - births[:time] @ alive_at_age[:time][::-1]
            births[time] = settings.spawn_probability * empty
        return np.convolve(births, mean_at_age)[:steps]

    return Forecast(means(1.0), means(0.0), settings.decay, True)


@hot
def regrown(forecast: Forecast, steps: int) -> float:
    """Return the expected reward of a cell `steps` steps after it was empty."""
    return forecast.regrown[min(steps, len(forecast.regrown) - 1)]


@hot
def expected_reward(forecast: Forecast, sighting: np.record, time: int) -> tuple[float, bool]:
    """Return a cell's expected reward at `time`, and whether that value is certain.

    `sighting` is the `SIGHTING` record of when the cell was last seen. The cell is assumed not to be visited
    before `time`.
    """
    if sighting.time == NEVER_SEEN:
        return forecast.unseen[min(time, len(forecast.unseen) - 1)], False
    left = sighting.reward - forecast.decay * (time - sighting.time)
    if left > 0 or not forecast.depletes:
        return left, True
    lifetime = math.ceil(sighting.reward / forecast.decay) if sighting.reward > 0 else 0
    return regrown(forecast, max(time - sighting.time - lifetime, 0)), False
