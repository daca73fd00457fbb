"""The constants of the indifference-zone procedures, by quadrature and root finding."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

_SCORES = np.linspace(-9, 9, 289)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def _where_risk_is(risk: Callable[[float], float], wanted: float) -> float:
    """The constant at which a falling risk is as wanted; 0 if chance alone does as well."""
    if risk(0.0) <= wanted:
        return 0.0
    high = 4.0
    while risk(high) > wanted:
        high *= 4
    return scipy.optimize.brentq(lambda constant: risk(constant) - wanted, 0, high)


@functools.lru_cache(maxsize=256)
def bechhofer(size: int, level: float) -> float:
    """The `level` quantile of the largest of `size - 1` normals with correlations of a half."""

    def risk(constant: float) -> float:
        passes = scipy.special.log_ndtr(_SCORES + math.sqrt(2) * constant)
        return -_WEIGHTS @ np.expm1((size - 1) * passes)

    return _where_risk_is(risk, 1 - level)


@functools.lru_cache(maxsize=256)
def rinott(first_stage: int, size: int, level: float) -> float:
    """Rinott's (1978) constant, which also allows for the first stage's estimated variances."""
    half = (first_stage - 1) / 2
    lower, upper = scipy.special.ndtr(_SCORES), scipy.special.ndtr(-_SCORES)
    gammas = np.where(
        _SCORES < 0, scipy.special.gammaincinv(half, lower), scipy.special.gammainccinv(half, upper)
    )
    spreads = np.sqrt(half / gammas + half / gammas[:, None])

    def risk(constant: float) -> float:
        losses = scipy.special.ndtr(-constant / spreads) @ _WEIGHTS
        return -_WEIGHTS @ np.expm1((size - 1) * np.log1p(-losses))

    return _where_risk_is(risk, 1 - level)


def screening(first_stage: int, size: int, level: float) -> float:
    """The standard errors by which an alternative may trail and pass the screen of NSGS."""
    tail = -math.expm1(math.log(level) / (size - 1))
    return max(-scipy.special.stdtrit(first_stage - 1, tail), 0.0)


def kim_nelson(first_stage: int, size: int, level: float) -> float:
    """The square of KN's constant."""
    each = min(2 * (1 - level) / (size - 1), 1)
    return (each ** (-2 / (first_stage - 1)) - 1) * (first_stage - 1)


def paulson(size: int, level: float, std: float, delta: float) -> float:
    """The first half width of Paulson's triangle of sums, which narrows by delta / 2 a step."""
    return math.log((size - 1) / (1 - level)) * std**2 / (delta / 2)
