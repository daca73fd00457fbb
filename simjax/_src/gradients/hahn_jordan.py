"""Weak derivatives whose two parts have disjoint supports, and so the least weight.

The parts' distribution functions are the two flanks of the derivative of the law's own, which has
one peak. Both are inverted at the same level, which couples them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from simjax._src.random import choices, continuous, counts
from simjax._src.random.law import Law, WeakRule
from simjax._src.random.stream import Level


def _flanks(spare: Level, power: Any) -> tuple[Array, Array]:
    """The t above and below 1 at which (t e^(1-t)) ** power falls to the level's two tails."""

    def root(depth: Array, start: Array) -> Array:  # of e^s - 1 - s = depth, in s = log t
        def newton(_: Any, log: Array) -> Array:
            return log - (jnp.expm1(log) - log - depth) / jnp.expm1(log)

        return jnp.exp(lax.fori_loop(0, 8, newton, start))

    upper, lower = -jnp.log(spare.above) / power, -jnp.log(spare.below) / power
    return (
        root(upper, jnp.log1p(upper + jnp.sqrt(2 * upper))),
        root(lower, -lower - jnp.sqrt(2 * lower)),
    )


def _gamma_scale(value: Array, spare: Level, alpha: Any, scale: Array) -> tuple:
    plus, minus = _flanks(spare, alpha)
    peak = jnp.exp(alpha * jnp.log(alpha) - alpha - gammaln(alpha))
    return peak / scale, alpha * scale * plus, alpha * scale * minus


def _weibull_scale(value: Array, spare: Level, alpha: Array, scale: Array) -> tuple:
    plus, minus = (scale * each ** (1 / alpha) for each in _flanks(spare, 1))
    return alpha / (math.e * scale), plus, minus


def _pareto_alpha(value: Array, spare: Level, alpha: Array, scale: Array) -> tuple:
    minus, plus = (scale * jnp.exp(each / alpha) for each in _flanks(spare, 1))
    return 1 / (math.e * alpha), plus, minus


def _normal_std(value: Array, spare: Level, mean: Array, std: Array) -> tuple:
    side = jnp.where(value < mean, -std, std)
    plus, minus = (mean + side * jnp.sqrt(each) for each in _flanks(spare, 0.5))
    return math.sqrt(2 / (math.pi * math.e)) / std, plus, minus


def _integer_flanks(spare: Level, peak: Array, log_height: Callable[[Array], Array]) -> tuple:
    """The peak's height, and the counts above and below it that the level picks."""
    top = log_height(peak)

    def least(low: Array, high: Array, reached: Callable[[Array], Array]) -> Array:
        def halve(_: Any, ends: tuple) -> tuple:
            middle = jnp.ceil((ends[0] + ends[1]) / 2)
            there = reached(log_height(middle) - top)
            return jnp.where(there, ends[0], middle), jnp.where(there, middle, ends[1])

        ends = tuple(jnp.broadcast_arrays(low, high, spare.below)[:2])
        return lax.fori_loop(0, 31, halve, ends)[1]

    above = least(peak, 60 * (peak + 1), lambda drop: ~(drop > jnp.log(spare.above)))
    below = least(0 * peak - 1, peak, lambda drop: drop >= jnp.log(spare.below))
    return jnp.exp(top), above, below


def _poisson_mean(value: Array, spare: Level, mean: Array) -> tuple:
    return _integer_flanks(spare, jnp.floor(mean), lambda k: counts.POISSON.log_density(k, mean))


def _binomial_p(value: Array, spare: Level, trials: Array, p: Array) -> tuple:
    others = jnp.maximum(trials - 1, 0)

    def log_height(count: Array) -> Array:
        return jnp.where(count <= others, counts.BINOMIAL.log_density(count, others, p), -jnp.inf)

    height, plus, minus = _integer_flanks(
        spare, jnp.minimum(jnp.floor(trials * p), others), log_height
    )
    return trials * height, plus, minus


def _geometric_p(value: Array, spare: Level, p: Array) -> tuple:
    def log_height(tries: Array) -> Array:
        return jnp.log(tries / p) + choices.GEOMETRIC.log_density(tries, p)

    height, minus, plus = _integer_flanks(spare, jnp.floor(1 / p), log_height)
    return height, plus, minus


_RULES: dict[str, WeakRule] = {
    "binomial p": _binomial_p,
    "exponential mean": lambda value, spare, mean: _gamma_scale(value, spare, 1.0, mean),
    "gamma scale": _gamma_scale,
    "geometric p": _geometric_p,
    "lognormal log_std": continuous.on_logarithm(_normal_std),
    "normal std": _normal_std,
    "pareto alpha": _pareto_alpha,
    "poisson mean": _poisson_mean,
    "weibull scale": _weibull_scale,
}
_DISJOINT_ALREADY = (
    "bernoulli p",
    "lognormal log_mean",
    "normal mean",
    "pareto scale",
    "uniform high",
    "uniform low",
)


def hahn_jordan(law: Law, parameter: str) -> WeakRule | None:
    """The Hahn-Jordan form of the law's weak derivative in this parameter, if we have it."""
    name = f"{law.name} {parameter}"
    return law.weak[parameter] if name in _DISJOINT_ALREADY else _RULES.get(name)
