"""The families that can be fitted: scipy's form of each, and where its search begins."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from simjax import random
from simjax._src.inputs.mixtures import Two, gamma_moments, guessed, normal_moments
from simjax._src.util.keys import as_key

_TWO = "_mixture"


class Family(NamedTuple):
    """It has the name and the parameters of its function in `simjax.random`, unless it is mixed."""

    parameters: dict[str, str]  # each is "positive", "real", "share", or "fixed" by the guess
    in_scipy: Callable[..., tuple[str, tuple]]  # the law's name there, and its arguments
    guess: Callable[[np.ndarray], tuple]
    suits: Callable[[np.ndarray], Any]

    def law(self, *parameters: Any) -> tuple[Any, tuple]:
        """That of scipy, and its arguments."""
        name, arguments = self.in_scipy(*parameters)
        law = getattr(scipy.stats, name.removesuffix(_TWO))
        return Two(law) if name.endswith(_TWO) else law, arguments


def _all_positive(values: np.ndarray) -> bool:
    return values.min() > 0


def _beta_guess(values: np.ndarray) -> tuple:
    size = max(values.mean() * (1 - values.mean()) / values.var() - 1, 0.01)
    return size * values.mean(), size * (1 - values.mean())


def _negative_binomial_guess(values: np.ndarray) -> tuple:
    p = min(values.mean() / values.var(), 0.95)
    return values.mean() * p / (1 - p), p


def _binomial_guess(values: np.ndarray) -> tuple:
    """The trials by their profile likelihood."""
    seen, counts = np.unique(values, return_counts=True)
    trials = np.unique(np.round(values.max() * np.geomspace(1, 4, 200)))[:, None]
    fits = scipy.stats.binom.logpmf(seen, trials, values.mean() / trials) @ counts
    return trials[fits.argmax(), 0], values.mean() / trials[fits.argmax(), 0]


CONTINUOUS = {
    "exponential": Family(
        {"mean": "positive"},
        lambda mean: ("expon", (0, mean)),
        lambda values: (values.mean(),),
        _all_positive,
    ),
    "gamma": Family(
        {"alpha": "positive", "scale": "positive"},
        lambda alpha, scale: ("gamma", (alpha, 0, scale)),
        lambda values: (values.mean() ** 2 / values.var(), values.var() / values.mean()),
        _all_positive,
    ),
    "lognormal": Family(
        {"log_mean": "real", "log_std": "positive"},
        lambda mean, std: ("lognorm", (std, 0, np.exp(mean))),
        lambda values: (np.log(values).mean(), np.log(values).std()),
        _all_positive,
    ),
    "weibull": Family(
        {"alpha": "positive", "scale": "positive"},
        lambda alpha, scale: ("weibull_min", (alpha, 0, scale)),
        lambda values: (1.28 / np.log(values).std(), np.quantile(values, 0.63)),
        _all_positive,
    ),
    "log_logistic": Family(
        {"alpha": "positive", "scale": "positive"},
        lambda alpha, scale: ("fisk", (alpha, 0, scale)),
        lambda values: (1.81 / np.log(values).std(), np.median(values)),
        _all_positive,
    ),
    "normal": Family(
        {"mean": "real", "std": "positive"},
        lambda mean, std: ("norm", (mean, std)),
        lambda values: (values.mean(), values.std()),
        lambda values: True,
    ),
    "student_t": Family(
        {"degrees_of_freedom": "positive", "centre": "real", "scale": "positive"},
        lambda *given: ("t", given),
        lambda values: (6.0, np.median(values), np.abs(values - np.median(values)).mean()),
        lambda values: True,
    ),
    "beta": Family(
        {"alpha": "positive", "beta": "positive"},
        lambda *given: ("beta", given),
        _beta_guess,
        lambda values: values.min() > 0 and values.max() < 1,
    ),
    "uniform": Family(
        {"low": "fixed", "high": "fixed"},
        lambda low, high: ("uniform", (low, high - low)),
        lambda values: (values.min(), values.max() + 1e-12 * np.ptp(values)),
        lambda values: True,
    ),
}
COUNTS = {
    "poisson": Family(
        {"mean": "positive"},
        lambda mean: ("poisson", (mean,)),
        lambda values: (values.mean(),),
        lambda values: values.max() < 1e8,
    ),
    "negative_binomial": Family(
        {"successes": "positive", "p": "share"},
        lambda *given: ("nbinom", given),
        _negative_binomial_guess,
        lambda values: values.max() < 1e7,
    ),
    "geometric": Family(
        {"p": "share"},
        lambda p: ("geom", (p,)),
        lambda values: (1 / values.mean(),),
        lambda values: values.min() >= 1 and values.mean() < 1e7,
    ),
    "binomial": Family(
        {"trials": "fixed", "p": "share"},
        lambda trials, p: ("binom", (np.int64(trials), p)),
        _binomial_guess,
        lambda values: values.max() < 1e8 and values.var() < values.mean(),
    ),
}


def _mixture(name: str, by_moments: Callable[[np.ndarray, np.ndarray], tuple]) -> Family:
    part = CONTINUOUS[name]

    def in_scipy(share: Any, *both: Any) -> tuple[str, tuple]:
        (own, first), (_, second) = part.in_scipy(*both[:2]), part.in_scipy(*both[2:])
        return own + _TWO, (share, first, second)

    def logpdf(values: np.ndarray, *parameters: Any) -> np.ndarray:
        law, arguments = part.law(*parameters)
        return law.logpdf(values, *arguments)

    both = {f"{x}_{k}": kind for k in (1, 2) for x, kind in part.parameters.items()}
    return Family(
        {"share": "share"} | both, in_scipy, lambda x: guessed(x, by_moments, logpdf), part.suits
    )


MIXTURES = {
    f"gamma{_TWO}": _mixture("gamma", gamma_moments),
    f"lognormal{_TWO}": _mixture(
        "lognormal", lambda x, weights: normal_moments(np.log(x), weights)
    ),
    f"normal{_TWO}": _mixture("normal", normal_moments),
}
SIGNED = "normal", "student_t"
FAMILIES = CONTINUOUS | MIXTURES | COUNTS


def drawn(family: str, key: Any, parameters: dict[str, Any], shape: Any) -> Any:
    """Draws from a family."""
    draw = functools.partial(getattr(random, family.removesuffix(_TWO)), shape=shape)
    if family not in MIXTURES:
        return draw(key, **parameters)
    keys = jax.random.split(as_key(key))
    is_first = random.bernoulli(keys[0], parameters["share"], shape=shape)
    names = CONTINUOUS[family.removesuffix(_TWO)].parameters
    return draw(
        keys[1], *(jnp.where(is_first, *(parameters[f"{x}_{k}"] for k in (1, 2))) for x in names)
    )
