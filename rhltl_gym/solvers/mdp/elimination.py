"""Gaussian elimination for a Markov chain, with no subtraction, after Grassmann, Taksar and Heyman.

If a set of states is left only by a series of unlikely slips, the probability of leaving is far below
rounding error. Adding up the probabilities of leaving, rather than subtracting that of staying from 1, keeps
every digit however long the wait.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot


class Band(NamedTuple):
    """A banded system of linear equations, with two right-hand sides.

    Equation i is x[i] = totals[i] + the sum over j of chances[i, reach + j - i] * x[j].
    """

    chances: np.ndarray
    exits: np.ndarray  # [i]: the probability of going to a state outside the system
    totals: np.ndarray
    reach: int

    @classmethod
    def zeros(cls, size: int, reach: int) -> "Band":
        return cls(np.zeros((size, 2 * reach + 1)), np.zeros(size), np.zeros((size, 2)), reach)


@hot
def eliminate(band: Band, size: int, start: int, stop: int) -> None:
    """Eliminate the unknowns from `start` up to `stop` from later equations. Only `size` rows are in use."""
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
    """Back-substitute after `eliminate`, which leaves the solution in `band.totals`."""
    chances, _, totals, reach = band
    for row in range(size - 1, -1, -1):
        for gap in range(1, min(reach, size - 1 - row) + 1):
            totals[row, 0] += chances[row, reach + gap] * totals[row + gap, 0]
            totals[row, 1] += chances[row, reach + gap] * totals[row + gap, 1]
