"""A line of the table, and how contenders are timed."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

_ROUNDS = 7


class Row(NamedTuple):
    what: str
    measured: str
    result: float
    unit: str
    at_least: float = 0
    at_most: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.result <= self.at_most

    @property
    def target(self) -> str:
        return (f"at least {self.at_least:g}" if self.at_least else f"at most {self.at_most:g}") + self.unit

    def __str__(self) -> str:
        return f"| {self.what} | {self.measured} | {self.result:.3g}{self.unit} |"


def seconds_each(
    *contenders: Callable[[], int], rounds: int = _ROUNDS, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The median time of one unit of each contender's work. A contender returns how many units it did.

    They take turns, so that a slow spell of the machine hits all alike. The first round only warms up.
    """
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for contender, own in zip(contenders, times, strict=True):
            began = clock()
            units = contender()
            own.append((clock() - began) / units)
    return [statistics.median(own[1:]) for own in times]
