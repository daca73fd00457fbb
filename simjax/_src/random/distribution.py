"""A law's quantiles and probabilities, asked through the function that draws from it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.random.law import Threshold, real_array, real_dtype
from simjax._src.random.stream import level_from
from simjax._src.util import formatting
from simjax._src.util.checks import one_of

_LAWS = (
    "bernoulli beta binomial categorical exponential gamma geometric lognormal normal pareto "
    "poisson triangular uniform weibull"
)


def _check_law(law: Any) -> None:
    if not getattr(law, "__module__", "").startswith(__package__):
        raise TypeError(
            f"law must be a function of sj.random, such as sj.random.gamma, not {law!r}."
        )
    one_of("one-dimensional law", law.__name__, _LAWS.split())


def quantile(law: Callable[..., Any], probability: Any, *parameters: Any, **named: Any) -> Array:
    """The value that a draw stays at or below with this probability: the inverse distribution.

    `law` is one of this module's one-dimensional laws, and its parameters follow as they would
    after a key. Choose it to give a copula its marginals, or to truncate a law. Continuous
    quantiles are differentiable, except the beta law's in its two parameters.

    >>> import simjax as sj
    >>> print(f"{sj.random.quantile(sj.random.normal, 0.975, mean=10.0):.2f}")
    11.96
    """
    _check_law(law)
    share = real_array("quantile", "probability", probability)
    possible = (share >= 0) & (share <= 1)
    if isinstance(share, np.ndarray) and not np.all(possible):
        raise ValueError(
            f"sj.random.quantile: probability must be from 0 to 1, not {formatting.numbers(share)}."
        )
    dtype = real_dtype(probability)
    below, above = (jnp.where(possible, jnp.asarray(p, dtype), jnp.nan) for p in (share, 1 - share))
    return law(level_from(below, above), *parameters, **named)


def cdf(law: Callable[..., Any], value: Any, *parameters: Any, **named: Any) -> Array:
    """The probability that a draw is at most `value`. The arguments are those of `quantile`.

    Put it in place of the indicator `law(key, ...) <= value` of a draw that is used nowhere else.
    The mean stays the same, the variance falls, and the jump that misleads IPA is gone. This is
    smoothed perturbation analysis: see Fu's handbook, section 5.3.

    >>> import simjax as sj
    >>> def revenue(price, key):  # a customer buys if a valuation exceeds the price
    ...     mood = sj.random.normal(key, 10.0)
    ...     return price * (1 - sj.random.cdf(sj.random.normal, price, mean=mood, std=2.0))
    >>> sj.gradient(revenue, 8.0, 0, n=1000).method
    'ipa'
    """
    _check_law(law)
    return law(Threshold(real_array("cdf", "value", value)), *parameters, **named)
