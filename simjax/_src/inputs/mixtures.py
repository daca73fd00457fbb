"""Mixtures of two laws of one family, for data from two kinds of case."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

_SPLITS = 0.5, 0.9, 0.15  # the shares of the lower part, from which searches begin
_STEPS, _MOST_VALUES = 25, 2000


class Two(NamedTuple):
    """It has the functions of a law of scipy's. They take a share, and each part's arguments."""

    law: Any

    def _mixed(self, name: str, *given: Any) -> Any:
        *points, share, first, second = given
        one, other = (getattr(self.law, name)(*points, *own) for own in (first, second))
        return share * one + (1 - share) * other

    def cdf(self, *given: Any) -> Any:
        """The probability of a draw at or below a value."""
        return self._mixed("cdf", *given)

    def sf(self, *given: Any) -> Any:
        """The probability of a draw above it."""
        return self._mixed("sf", *given)

    def logpdf(self, *given: Any) -> Any:
        """The logarithm of the density."""
        return np.log(self._mixed("pdf", *given))

    def logsf(self, *given: Any) -> Any:
        """The logarithm of `sf`."""
        return np.log(self.sf(*given))

    def mean(self, *given: Any) -> Any:
        """The mean."""
        return self._mixed("mean", *given)


def guessed(
    values: np.ndarray,
    by_moments: Callable[[np.ndarray, np.ndarray], tuple],
    logpdf: Callable[..., np.ndarray],
) -> tuple:
    """The first part's share and each one's parameters, by the EM algorithm from a few splits."""
    values = np.sort(values)
    values = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_VALUES)).astype(int)]
    found = []
    for split in _SPLITS:
        is_first = (np.arange(len(values)) < split * len(values)).clip(1e-3, 1 - 1e-3)
        for _ in range(_STEPS):
            share = is_first.mean()
            parts = [by_moments(values, each / each.sum()) for each in (is_first, 1 - is_first)]
            one, other = (
                np.log(x) + logpdf(values, *y)
                for x, y in zip((share, 1 - share), parts, strict=True)
            )
            is_first = scipy.special.expit(one - other).clip(1e-9, 1 - 1e-9)
        found.append(
            (
                np.nan_to_num(np.logaddexp(one, other).sum(), nan=-np.inf),
                (share, *parts[0], *parts[1]),
            )
        )
    return max(found, key=lambda each: each[0])[1]


def normal_moments(values: np.ndarray, weights: np.ndarray) -> tuple:
    """The weighted mean and deviation, which is kept from collapsing onto a few values."""
    mean = weights @ values
    return mean, (weights @ (values - mean) ** 2 + values.var() * (weights @ weights) ** 2) ** 0.5


def gamma_moments(values: np.ndarray, weights: np.ndarray) -> tuple:
    """The shape and the scale, by Thom's (1958) approximation to the likelihood's maximum."""
    mean, logs = weights @ values, np.log(values)
    gap = np.log(mean) - weights @ logs + logs.var() * (weights @ weights) ** 2 / 2
    alpha = (1 + (1 + 4 * gap / 3) ** 0.5) / (4 * gap)
    return alpha, mean / alpha
