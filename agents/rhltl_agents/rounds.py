"""Totals of steps and violations over rounds.

A round is a stretch of an episode. It begins at the start or at an accepting visit (see `tally.py`), and ends
at the next accepting visit or at a violation.

Cutting rounds at the time limit would bias the totals: long rounds are the likeliest to be cut, and a cut
round can no longer end in a violation. So every round that begins is counted, and is played to its end.
"""

from typing import NamedTuple

import numpy as np

_OVERTIME_IN_MEAN_GAPS = 100
_MOST_OVERTIME = 100_000


class Rounds(NamedTuple):
    rounds: int = 0
    steps: int = 0
    squared_steps: float = 0.0
    violations: int = 0
    unfinished: int = 0  # these count as far as they got, so steps and violations per round are lower bounds

    def plus(self, lengths: np.ndarray, violations: int = 0, unfinished: int = 0) -> "Rounds":
        return Rounds(
            self.rounds + len(lengths),
            self.steps + int(lengths.sum()),
            self.squared_steps + float(np.square(lengths, dtype=float).sum()),
            self.violations + int(violations),
            self.unfinished + int(unfinished),
        )


def overtime(episode_steps: int, mean_gap: float | None) -> int:
    """Return the most steps for which an unfinished round is played past the time limit.

    A cap is needed because a round may never end if the shield has no `mean_gap`.
    """
    return max(episode_steps, min(int(_OVERTIME_IN_MEAN_GAPS * (mean_gap or 0)), _MOST_OVERTIME))
