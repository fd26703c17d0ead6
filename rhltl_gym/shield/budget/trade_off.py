"""The trade-off between risk and mean gap, which helps a user to choose the limits."""

import contextlib
import itertools

from rhltl_gym.base.errors import LimitError
from rhltl_gym.shield.budget.fallback import Fallback, Trade, keeps, without_risk
from rhltl_gym.task.task import Task

_POINTS = 24


def trade_off(task: Task, per_round: bool = False) -> list[tuple[float, float]]:
    """Return pairs of a risk and a `mean_gap` that can be kept together, by rising risk and falling gap.

    The risk is `round_risk` if `per_round`, and otherwise `risk`. The list is empty if the task fails for
    certain. A gap may be a little above the least for its risk, which takes a search of its own to find.
    """
    if task.system.is_deterministic:
        return [(0.0, without_risk(task.risks)[0].steps)]
    least = task.least_round_risk if per_round else task.least_risk
    if not per_round and least == 1:
        return []
    trade = Trade(task.risks, per_round)
    found = [trade.at(0.0)]
    # The safest fallbacks may wait too long for their values to be computed.
    with contextlib.suppress(LimitError):
        for fallback in trade.ladder(found[0]):
            found.append(fallback)
            if keeps(fallback.risk, least):
                break
    for _ in range(_POINTS):
        widths = [_width(low, high) for low, high in itertools.pairwise(found)]
        if (widest := max(widths, default=0.0)) <= 0:
            break
        place = widths.index(widest)
        low, high = found[place : place + 2]
        found.insert(place + 1, trade.at((max(low.price, high.price / 64) * high.price) ** 0.5, low))
    points = [(fallback.risk, trade.least_mean_gap(fallback)) for fallback in found]
    if least == 0 and not per_round:
        points.append((0.0, without_risk(task.risks)[0].steps))
    front: list[tuple[float, float]] = []
    for risk, gap in sorted(points):
        if not front or not keeps(front[-1][1], gap):
            front.append((min(risk, 1.0), gap))
    return front


def _width(low: Fallback, high: Fallback) -> float:
    """Return a score for how much of the trade-off curve is unknown between two neighbouring fallbacks."""
    if keeps(low.risk, high.risk) or not 1.05 * low.price < high.price < float("inf"):
        return 0.0
    jump = (low.risk - high.risk) / low.risk + (high.steps - low.steps) / high.steps
    return jump * min(high.price / max(low.price, 1e-9) - 1, 1)
