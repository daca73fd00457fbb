"""Bootstrap intervals for means over independent runs."""

import numpy as np
from scipy import special

from simjax._src.stats.estimate import critical_value

_RESAMPLES = 2000


def resampled_means(values: np.ndarray, seed: int = 0) -> np.ndarray:
    """The means of resamples of the rows, on a first axis. The same values give the same means."""
    count = len(values)
    shares = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    return np.tensordot(shares / count, values, 1)


def interval(means: np.ndarray, runs: int, level: float) -> np.ndarray:
    """The ends of a percentile interval from `resampled_means` of this many runs.

    Plain percentiles cover too seldom with few runs, so they are widened as in Hesterberg (2015).
    """
    tail = special.ndtr(-critical_value(level, runs) * (runs / (runs - 1)) ** 0.5)
    return np.quantile(means, [tail, 1 - tail], axis=0)


def mean_with_interval(values: np.ndarray, level: float) -> np.ndarray:
    """The mean of the rows and its interval's ends, on a first axis; NaN where too few tell."""
    unknown = np.full(values.shape[1:], np.nan)
    if len(values) < 2:
        return np.stack([values[0] if len(values) else unknown, unknown, unknown])
    with np.errstate(invalid="ignore"):
        return np.stack([values.mean(0), *interval(resampled_means(values), len(values), level)])
