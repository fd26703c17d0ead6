"""Random decaying rewards, computed only for the cells that are looked at.

A cell holds a chain of rewards, each born after a geometric wait. Each draw is a hash of the episode, the
cell and the time at which the cell became empty. So it doesn't matter when, or whether, a cell is seen.

Replaying that chain takes longer as an episode goes on. So from step _LATE on, a cell has fixed times at
which a reward may be born, called *chances* and drawn block by block. A reward is born at the first chance
that finds the cell empty. The distribution of rewards is unchanged. But after a *lull*, which is a whole
lifetime with no chance, the cell is empty whatever came before, and the replay can start there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.task.settings import Settings

# This record has a cell's current or next reward. A cell with an old `episode` counts as untouched.
CELL = np.dtype([("birth", "f8"), ("value", "f4"), ("episode", "u4")])

_FOREVER = 2.0**60
_LATE = 512
# Where lulls or births are less likely than this, replaying the whole chain is faster than using blocks.
_RAREST_LULL, _RAREST_BIRTH = 0.05, 1e-6
_LEADING_BITS, _UNSETTLED = 12, 255


class RewardProcess(NamedTuple):
    low: float
    high: float
    decay: float
    wait_scale: float  # 1 / log(1 - spawn_probability)
    lull: int  # more steps than any reward lasts
    block: int  # the steps in a block, or 0 to replay the whole chain however late it is
    waits: Any = None  # the table of `_usual_waits`, which envs pickled by version 0.1 lack

    @classmethod
    def of(cls, settings: Settings) -> "RewardProcess":
        chance = settings.spawn_probability
        scale = 0.0 if chance == 1 else 1 / math.log1p(-max(chance, 1e-100))
        lull = math.ceil(min(settings.reward_range[1] / max(settings.decay, 1e-100), _FOREVER)) + 1
        has_lulls = chance >= _RAREST_BIRTH and (1 - chance) ** lull >= _RAREST_LULL
        block = lull + math.ceil(2 / chance) if has_lulls else 0
        return cls(*settings.reward_range, settings.decay, scale, lull, block, _usual_waits(scale))


def _usual_waits(wait_scale: float) -> np.ndarray:
    """Return a table of the wait for each value of a draw's leading bits, which saves most logarithms.

    An entry is _UNSETTLED if those bits alone don't determine the wait, or if the wait doesn't fit a byte.
    """
    ends = np.log(np.arange(2**_LEADING_BITS + 1).clip(1e-9) / 2**_LEADING_BITS) * wait_scale
    longest, shortest = np.floor(ends[:-1] + 1e-6), np.floor((ends[1:] - 1e-6).clip(0))
    return np.where(longest == shortest, longest.clip(max=_UNSETTLED), _UNSETTLED).astype(np.uint8)


@hot
def _draw_value(process: RewardProcess, bits: np.uint64) -> float:
    return process.low + (process.high - process.low) * (np.int64(bits & np.uint64(0xFFFFFFFF)) / 2.0**32)


@hot
def _draw(process: RewardProcess, cell_key: np.uint64, time: int) -> tuple[int, float]:
    """Draw the time of a birth, a geometric wait after `time`, and the value of the reward."""
    bits = mix(cell_key, time)
    wait = widened(process.waits[bits >> np.uint64(64 - _LEADING_BITS)])
    if wait == _UNSETTLED:
        uniform = (np.int64(bits >> np.uint64(32)) + 0.5) / 2.0**32
        wait = int(min(math.log(uniform) * process.wait_scale, _FOREVER))
    return time + 1 + wait, _draw_value(process, bits)


@hot
def _block_start(process: RewardProcess, time: int) -> int:
    return time - (time - _LATE) % process.block


@hot
def _next_chance(process: RewardProcess, cell_key: np.uint64, after: int) -> tuple[int, float]:
    """Return the time and the value of the cell's first chance of a birth later than `after`.

    A geometric wait is memoryless, so a wait that passes the end of its block can restart there.
    """
    time = _block_start(process, after)
    end = time + process.block
    while True:
        time, value = _draw(process, cell_key, time)
        if time > end:
            time, end = end, end + process.block
        elif time > after:
            return time, value


@hot
def _last_lull(process: RewardProcess, cell_key: np.uint64, emptied: int, now: int) -> int:
    """Return a time up to `now` at which the cell is known to be empty.

    The time is the end of a recent lull, or `emptied` if there was no lull.
    """
    latest, start = emptied, _block_start(process, now)
    while latest == emptied and start > max(emptied, _LATE):
        time, end = start, min(start + process.block, now)
        while time + process.lull <= end:
            chance = _draw(process, cell_key, time)[0]
            if chance > time + process.lull:
                latest = min(chance - 1, end)
            time = chance
        start -= process.block
    return latest


@hot
def empty(process: RewardProcess, cell: np.record, key: np.uint64, state: int, time: int) -> None:
    """Schedule the next reward of a cell that is empty at `time`."""
    cell_key = mix(key, state)
    if time < _LATE or not process.block:
        cell.birth, cell.value = _draw(process, cell_key, time)
        if cell.birth <= _LATE or not process.block:
            return
    cell.birth, cell.value = _next_chance(process, cell_key, max(time, _LATE))


@hot
def make_barren(cell: np.record, episode: int) -> None:
    """Make a cell hold no reward for the rest of `episode`."""
    cell.episode, cell.birth, cell.value = episode, _FOREVER, 1


@hot
def glance(process: RewardProcess, cell: np.record, episode: int, time: int) -> tuple[np.float32, bool]:
    """Return the cell's reward at `time`, and whether the cell's record is up to date.

    If the record is out of date, the reward is meaningless: call `renew` and glance again.
    """
    left = cell.value - process.decay * max(time - cell.birth, 0.0)
    return np.float32(left * (time >= cell.birth)), (cell.episode == episode) & (left > 0)


@hot
def renew(
    process: RewardProcess, cell: np.record, key: np.uint64, episode: int, state: int, time: int
) -> None:
    """Advance the cell's record by one reward towards `time`, which must not decrease within an episode."""
    if cell.episode != episode:
        cell.episode, cell.birth, cell.value = episode, 0, _draw_value(process, mix(key, state))
        return
    emptied = min(int(cell.birth) + max(math.ceil(cell.value / process.decay), 1), time)
    if 0 < process.block < time - max(emptied, _LATE):
        emptied = _last_lull(process, mix(key, state), emptied, time)
    empty(process, cell, key, state, emptied)
