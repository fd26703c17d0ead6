"""95% intervals over episodes and training seeds."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit


class Estimate(NamedTuple):
    """The 95% interval is `mean` ± `margin`."""

    mean: float
    margin: float


def estimate(values: np.ndarray) -> Estimate:
    """Estimate the mean of a table with a row for each training seed and a column for each episode.

    Every policy plays the same episodes, so the two sources of error are crossed. Their variances add up,
    with Welch and Satterthwaite's degrees of freedom. Both variances include the noise of single entries, so
    the interval errs on the wide side. With one row the interval is Student's, and describes that one policy
    alone.
    """
    sources = [means for means in (values.mean(axis=0), values.mean(axis=1)) if len(means) > 1]
    variances = np.array([means.var(ddof=1) / len(means) for means in sources])
    total = variances.sum()
    if total == 0:
        return Estimate(float(values.mean()), 0.0)
    freedom = 1 / ((variances / total) ** 2 / [len(means) - 1 for means in sources]).sum()
    return Estimate(float(values.mean()), float(stdtrit(freedom, 0.975) * np.sqrt(total)))


def paired_ratio(values: np.ndarray, reference: np.ndarray) -> Estimate | None:
    """Estimate the ratio of the mean of `values` to the mean of `reference`, by the delta method.

    Return None unless the whole 95% interval of the reference's mean is above 0.
    """
    base = estimate(reference)
    if base.mean <= base.margin:
        return None
    ratio = float(values.mean()) / base.mean
    return Estimate(ratio, estimate(values - ratio * reference).margin / base.mean)


def rate(counts: np.ndarray, trials: np.ndarray) -> Estimate:
    """Estimate the total of `counts` over the total of `trials`, by the delta method.

    Both are tables of the kind that `estimate` takes.
    """
    ratio = float(counts.sum() / trials.sum())
    return Estimate(ratio, estimate(counts - ratio * trials).margin / float(trials.mean()))


def share(events: float, trials: float) -> Estimate:
    """Estimate the proportion `events / trials`.

    The margin is the longer side of Clopper and Pearson's interval, so it is never 0.
    """
    mean = events / trials
    low = betaincinv(events, trials - events + 1, 0.025) if events else 0.0
    high = betaincinv(events + 1, trials - events, 0.975) if events < trials else 1.0
    return Estimate(float(mean), float(max(mean - low, high - mean)))


def chance(events: np.ndarray, trials: np.ndarray) -> Estimate:
    """Estimate a probability as `rate` does, but with a margin no smaller than `share` would give.

    The delta method alone gives too narrow an interval for a rare event.
    """
    mean, margin = rate(events, trials)
    # Policies that meet the same episodes may fail together, so they are not further trials.
    return Estimate(mean, max(margin, share(events.sum() / len(events), trials.sum() / len(events)).margin))


def mean_of_sums(count: int, total: float, squares: float) -> Estimate:
    """Estimate a mean with Student's interval, from the values' count, sum and sum of squares."""
    mean, freedom = total / count, max(count - 1, 1)
    variance = max(squares - total * mean, 0) / freedom
    return Estimate(mean, float(stdtrit(freedom, 0.975) * np.sqrt(variance / count)))
