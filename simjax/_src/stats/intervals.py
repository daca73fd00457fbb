"""The interval of a mean, from four moments and from how far an unseen outcome may lie.

Every interval of a mean is made here. Student's interval is moved by the first term of Cornish and
Fisher's expansion (Johnson 1978), and stretched towards a tail that few replications carry, since
what is unseen there tends to be larger still. That stretch is ours, and `experiments/coverage`
holds it to its level. An output with two values gets the exact interval.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simjax._src.util.arrays import numpy_for

_STRETCH, _GROWTH, _KNEE, _MOST_SKEWED = 9.0, 0.4, 0.085, 16.0
_POWER_LAW, _POWER_KNEE, _POWER_SKEWED = 0.5, 0.003, 13.0  # for a skewness that grows with n
_SMALL, _IN_SMALL = 30, 3.0  # so few cannot show a skewness above 5, whatever their law's
_OTHER_SIDE, _OTHER_KNEE = 0.8, 0.2  # a few outliers may have fallen on one side by chance
_FEW_SIZES = 12.0  # the stretch for a single loss, whose size says little of the next one's
_OUTSIDE, _APART = 10.0, 100.0  # interquartile ranges: where losses begin, and where most must lie
_TWO_VALUES = 1e-3  # of the kurtosis, by which it may exceed the least that the skewness allows


class Tails(NamedTuple):
    """What an interval needs beside the standard error. Each field is shaped like the mean."""

    skewness: Any = 0.0
    kurtosis: Any = 3.0
    below: Any = 0.0  # how far under the mean an outcome may lie that is too rare to have been seen
    above: Any = 0.0

    @classmethod
    def skewed(cls, skewness: Any, below: Any, above: Any) -> "Tails":
        """For a sample whose kurtosis is not known, and is taken to be that of a gamma law."""
        return cls(skewness, 3 + 1.5 * skewness**2, below, above)

    def negated(self) -> "Tails":
        """Those of the negative of an array."""
        return Tails(-self.skewness, self.kurtosis, self.above, self.below)


def moments_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Tails]:
    """Each column's mean, standard error and tails. A constant has an error of exactly 0."""
    with np.errstate(invalid="ignore", over="ignore"):
        deviations = np.subtract(values, values[0], dtype=float)
        mean = values[0] + (offset := deviations.mean(0))
        deviations -= offset
        unit = np.maximum(np.abs(deviations).max(0), np.finfo(float).tiny)
        deviations /= unit
        squares = deviations**2
        variance = squares.mean(0)
        size = np.where(variance > 0, variance, np.inf)
        tails = Tails((squares * deviations).mean(0) / size**1.5, (squares**2).mean(0) / size**2)
    return mean, unit * np.sqrt(variance / max(len(values) - 1, 1)), tails


def shape_about(offset: Any, spread: Any, skewness: Any, kurtosis: Any) -> tuple[Any, Any]:
    """The third and fourth moments of a part of a sample, about the whole one's mean.

    The part's `offset` from that mean, and its `spread`, are in units of the whole one's spread.
    """
    third, square = skewness * spread**3, spread**2
    return (
        third + offset * (3 * square + offset**2),
        kurtosis * square**2 + offset * (4 * third + offset * (6 * square + offset**2)),
    )


def _share(value: Any, half: float) -> Any:
    return value / (value + half)


def _carried(skewness: Any, n: Any) -> Any:
    """Near 1 if one or two replications carry the variance, and falling as the square of more."""
    return _share((skewness**2 / n) ** 2, _KNEE)


def stretch(skewness: Any, n: Any) -> Any:
    """By what share Student's margin grows on the side of the long tail."""
    heaviness = numpy_for(skewness).minimum(abs(skewness), _MOST_SKEWED) ** _GROWTH
    slow = _share(skewness**2 / n, _POWER_KNEE) * _share(skewness**2, _POWER_SKEWED**2)
    return _STRETCH * heaviness * _carried(skewness, n) + _POWER_LAW * slow


def other_stretch(kurtosis: Any, n: Any) -> Any:
    """The same on the other side, where a few outliers carry the variance."""
    return _OTHER_SIDE * _share(
        (numpy_for(kurtosis).maximum(kurtosis - 3, 0) / n) ** 2, _OTHER_KNEE
    )


def _stretch_by_sizes(values: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """`stretch`, but less for a column that is skewed only by the rarity of its losses."""
    found, count = stretch(skewness, len(values)), len(values)
    for place in np.flatnonzero(found > 0.01):
        own = np.sign(skewness[place]) * values[:, place]
        lower, middle, upper = np.quantile(own, [0.25, 0.5, 0.75])
        sizes = own[own > middle + _OUTSIDE * (upper - lower)]
        if len(sizes) and _APART * (upper - lower) <= np.median(sizes - middle):
            by_sizes = stretch(moments_of(sizes)[2].skewness, len(sizes))
            by_count = _FEW_SIZES * (skewness[place] ** 2 / count) ** 2
            found[place] = min(found[place], by_sizes + by_count)
    return found


def unseen_share(tail: float, n: Any) -> Any:
    """The probability of an outcome that n replications all miss with the chance `tail`."""
    return -np.expm1(np.log(tail) / n)


def margins(
    tail: float,
    mean: Any,
    stderr: Any,
    tails: Tails,
    n: Any,
    groups: Any = None,
    stretched: Any = None,
) -> tuple[Any, Any]:
    """How far below and above an estimate the truth may be, each wrong with the chance `tail`.

    The error and the moments are those of so many independent `groups` of the `n` replications.
    """
    module, count = numpy_for(mean, stderr, *tails), n if groups is None else groups
    critical, size = -special.stdtrit(count - 1, tail), abs(tails.skewness) / count**0.5
    shift = size * (2 * critical**2 + 1) / 6
    longer = stretch(tails.skewness, count) if stretched is None else stretched
    smallness = (_SMALL / module.maximum(count, _SMALL)) ** 2
    longer = longer * (1 + _IN_SMALL * smallness * _carried(tails.skewness, count))
    far = critical * (1 + longer) + shift
    near = critical**2 / (critical + shift / (1 + 2 * size) + np.finfo(np.float32).tiny)
    near = near * (1 + other_stretch(tails.kurtosis, count))
    far, is_right = module.maximum(far, near), tails.skewness > 0
    found = [stderr * module.where(is_right, *pair) for pair in [(near, far), (far, near)]]
    if module is np and np.any(has_two_values(tails)):
        found = _exactly(tail, mean, stderr, tails, count, found)
    share = unseen_share(tail, n)
    below, above = (module.maximum(x, share * y) for x, y in zip(found, tails[2:], strict=True))
    return below, above


def has_two_values(tails: Tails) -> Any:
    """Only then is the kurtosis as low as it can be (Pearson 1916). That of a constant is 0."""
    return (tails.kurtosis > 0) & (tails.kurtosis * (1 - _TWO_VALUES) <= tails.skewness**2 + 1)


def _exactly(tail: float, mean: Any, stderr: Any, tails: Tails, n: Any, others: list) -> list:
    """The exact margins for two values that are like 0 and 1, or that have each come twice."""
    with np.errstate(invalid="ignore"):
        root = np.sqrt(tails.skewness**2 + 4)
        rarer, distance = 2 / root / (root + abs(tails.skewness)), stderr * (n - 1) ** 0.5 * root
        share = np.where(tails.skewness > 0, rarer, 1 - rarer)
        lower = np.round(mean - share)
        is_binary = (abs(distance - 1) < _TWO_VALUES) & (abs(mean - share - lower) < _TWO_VALUES)
        holds = has_two_values(tails) & (is_binary | (rarer * n > 1.5))
        share, distance = np.where(is_binary, mean - lower, share), np.where(is_binary, 1, distance)
        low, high = share_bounds(np.round(np.where(holds, share, 0) * n), n, tail)
        exact = distance * (share - low), distance * (high - share)
    return [np.where(holds, *pair) for pair in zip(exact, others, strict=True)]


def mean_bounds(values: np.ndarray, tail: float, below: Any = 0.0, above: Any = 0.0) -> np.ndarray:
    """Two rows of bounds on the columns' means, each wrong with the chance `tail`."""
    mean, stderr, tails = moments_of(values)
    tails = tails._replace(below=below, above=above)
    stretched = _stretch_by_sizes(values, tails.skewness)
    down, up = margins(tail, mean, stderr, tails, max(len(values), 2), stretched=stretched)
    return np.array([mean - down, mean + up])


def share_bounds(hits: np.ndarray, count: Any, tail: float) -> np.ndarray:
    """Clopper and Pearson's (1934) exact bounds on a probability, each wrong at most `tail`."""
    low = special.betaincinv(np.maximum(hits, 1), count - hits + 1, tail)
    high = special.betaincinv(hits + 1, np.maximum(count - hits, 1), 1 - tail)
    return np.array([np.where(hits > 0, low, 0), np.where(hits < count, high, 1)])
