"""Gaussian elimination for a Markov chain, with no subtraction, after Grassmann, Taksar and Heyman.

A chain that waits for a run of lucky slips leaves with a chance far below rounding. Adding up the chances of
leaving, rather than taking the chance of staying from 1, keeps every digit however long the wait.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot


class Band(NamedTuple):
    """The equations x[i] = totals[i] + the sum of chances[i, reach + j - i] * x[j], for two columns of x."""

    chances: np.ndarray
    exits: np.ndarray  # [i]: the chance of going to none of the j
    totals: np.ndarray
    reach: int

    @classmethod
    def zeros(cls, size: int, reach: int) -> "Band":
        return cls(np.zeros((size, 2 * reach + 1)), np.zeros(size), np.zeros((size, 2)), reach)


@hot
def eliminate(band: Band, size: int, start: int, stop: int) -> None:
    """Take the unknowns from `start` up to `stop` out of the later of the first `size` equations."""
    chances, exits, totals, reach = band
    for pivot in range(start, stop):
        span = min(reach, size - 1 - pivot)
        onward, leaving = chances[pivot, reach + 1 : reach + 1 + span], exits[pivot]
        for place in range(span):
            leaving += onward[place]
        for place in range(span):
            onward[place] /= leaving
        exits[pivot] /= leaving
        totals[pivot, 0] /= leaving
        totals[pivot, 1] /= leaving
        for gap in range(1, span + 1):
            row, share = pivot + gap, chances[pivot + gap, reach - gap]
            if share != 0:
                later = chances[row, reach - gap + 1 :]
                for place in range(span):
                    later[place] += share * onward[place]
                exits[row] += share * exits[pivot]
                totals[row, 0] += share * totals[pivot, 0]
                totals[row, 1] += share * totals[pivot, 1]


@hot
def substitute(band: Band, size: int) -> None:
    """After `eliminate`, turn the totals into the solution."""
    chances, _, totals, reach = band
    for row in range(size - 1, -1, -1):
        for gap in range(1, min(reach, size - 1 - row) + 1):
            totals[row, 0] += chances[row, reach + gap] * totals[row + gap, 0]
            totals[row, 1] += chances[row, reach + gap] * totals[row + gap, 1]
