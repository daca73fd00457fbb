"""The laws, each with its exact mean. The interval was tuned on the first two thirds only."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random


class Law(NamedTuple):
    """`fewest` is the least sample that meets its rare part 19 times in 20, if it has another."""

    draw: Callable[[Array], Array]
    mean: float
    fewest: int = 0


def _lognormal(spread: float) -> Law:
    return Law(lambda key: random.lognormal(key, 0.0, spread), math.exp(spread**2 / 2))


def _pareto(alpha: float) -> Law:
    return Law(lambda key: jnp.expm1(random.exponential(key) / alpha), 1 / (alpha - 1))


def _rarely(chance: float, size: Law, common: Law | None = None) -> Law:
    def draw(key: Array) -> Array:
        keys = jax.random.split(key, 3)
        rare = (random.uniform(keys[0]) < chance) * size.draw(keys[1])
        return rare + common.draw(keys[2]) if common else rare

    mean = chance * size.mean + (common.mean if common else 0)
    return Law(draw, mean, math.ceil(3 / chance) if common else 0)


def _other(key: Array) -> Array:
    return jax.random.fold_in(key, 1)


def _difference(first: Law, second: Law) -> Law:
    return Law(lambda key: first.draw(key) - second.draw(_other(key)), first.mean - second.mean)


def _claims(key: Array) -> Array:
    keys = jax.random.split(key)
    sizes = random.lognormal(keys[0], 0.0, 1.0, shape=8)
    return (sizes * (jnp.arange(8) < random.poisson(keys[1], 0.3))).sum()


_NORMAL, _UNIFORM, _EXPONENTIAL = (
    Law(random.normal, 0),
    Law(random.uniform, 0.5),
    Law(random.exponential, 1),
)

TUNED_ON = {
    "normal": _NORMAL,
    "uniform": _UNIFORM,
    "exponential": _EXPONENTIAL,
    "lognormal 1": _lognormal(1),
    "lognormal 2": _lognormal(2),
    "lognormal 3": _lognormal(3),
    "Pareto 2.5": _pareto(2.5),
    "Pareto 1.5": _pareto(1.5),
    "Student 3": Law(lambda key: random.student_t(key, 3.0), 0),
    "Poisson 0.1": Law(lambda key: random.poisson(key, 0.1), 0.1),
    "2% exponential": _rarely(0.02, _EXPONENTIAL),
    "uniform and a rare 100": _rarely(0.005, Law(lambda key: 100.0, 100), _UNIFORM),
    "gamma 0.1": Law(lambda key: random.gamma(key, 0.1), 0.1),
    "Weibull 0.5": Law(lambda key: random.weibull(key, 0.5), 2),
    "lognormal 1.5": _lognormal(1.5),
    "1 less a lognormal": Law(
        lambda key: 1 - random.lognormal(key, -4.0, 1.2), 1 - math.exp(-3.28)
    ),
    "log-logistic 2": Law(lambda key: random.log_logistic(key, 2.0), math.pi / 2),
    "beta 0.1, 2": Law(lambda key: random.beta(key, 0.1, 2.0), 0.1 / 2.1),
    "Bernoulli 0.003": Law(lambda key: random.uniform(key) < 0.003, 0.003),
    "geometric": Law(lambda key: random.geometric(key, 0.3), 1 / 0.3),
    "binomial 5, 0.02": Law(lambda key: random.binomial(key, 5, 0.02), 0.1),
    "5% lognormal": _rarely(0.05, _lognormal(1)),
    "normal and 3% wide": _rarely(0.03, Law(lambda key: random.normal(key, 5.0, 10.0), 5), _NORMAL),
    "compound Poisson": Law(_claims, 0.3 * math.exp(0.5)),
}
SET_ASIDE = {
    "lognormal 2.5": _lognormal(2.5),
    "Pareto 1.8": _pareto(1.8),
    "Weibull 0.3": Law(lambda key: random.weibull(key, 0.3), math.gamma(1 + 1 / 0.3)),
    "Student 2": Law(lambda key: random.student_t(key, 2.0), 0),
    "one over a gamma 2.2": Law(lambda key: 1 / random.gamma(key, 2.2), 1 / 1.2),
    "gain less a loss": _difference(_EXPONENTIAL, _lognormal(1.5)),
    "two long tails": _difference(_lognormal(1.8), _pareto(3.0)),
    "uniform and 5% wide": _rarely(
        0.05, Law(lambda key: random.normal(key, -2.0, 6.0), -2), _UNIFORM
    ),
    "1% of either sign": _rarely(0.01, Law(lambda key: random.normal(key, 1.0, 2.0), 1)),
    "10% Pareto 2.2": _rarely(0.1, _pareto(2.2)),
    "call far out": Law(
        lambda key: jnp.maximum(random.lognormal(key) - math.e**2, 0),
        math.exp(0.5) * math.erfc(0.5**0.5) / 2 - math.e**2 * math.erfc(2**0.5) / 2,
    ),
    "Poisson of a gamma 0.2": Law(
        lambda key: random.poisson(_other(key), 5 * random.gamma(key, 0.2)), 1
    ),
}
LAWS = TUNED_ON | SET_ASIDE
