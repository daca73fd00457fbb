"""How often the intervals cover the real system's mean, when its laws are fitted to data.

Run from the repository's root: python -m experiments.inputs
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax import random as keys
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from experiments.runs import command_line
from experiments.timing import print_head, print_row

_OBSERVATIONS, _ORDER, _CUSTOMERS, _LOAD = 200, 11.0, 50, 0.8


def _profit(demand: Any, order: Array, key: Array) -> Array:
    return 3 * jnp.minimum(order, demand(key)) - order


def newsvendor(learn: Callable, generator: np.random.Generator) -> tuple[Partial, float, float]:
    """The model, its decision, and the real mean. Demand is gamma."""
    law = stats.gamma(2, scale=5)
    sold = 10 * stats.gamma(3, scale=5).cdf(_ORDER) + _ORDER * law.sf(_ORDER)
    return Partial(_profit, learn(law.rvs(_OBSERVATIONS, generator))), _ORDER, 3 * sold - _ORDER


def _mean_wait(gaps: Any, services: Any, speed: Array, key: Array) -> Array:
    def customer(wait: Array, key: Array) -> tuple[Array, Array]:
        one, other = keys.split(key)
        return jnp.maximum(wait + services(one) / speed - gaps(other), 0), wait

    return lax.scan(customer, 0.0, keys.split(key, _CUSTOMERS))[1].mean()


def _exact_wait() -> float:
    """Of the first customers of an M/M/1 queue, by the chain of how many each one finds."""
    found, total, leaves = np.eye(_CUSTOMERS + 1)[0], 0.0, 1 / (1 + _LOAD)
    for _ in range(_CUSTOMERS):
        total += found @ np.arange(len(found)) * _LOAD
        present, found = np.roll(found, 1), 0 * found
        for count in range(1, len(found)):
            found[count:0:-1] += present[count] * (1 - leaves) * leaves ** np.arange(count)
            found[0] += present[count] * leaves**count
    return total / _CUSTOMERS


def queue(learn: Callable, generator: np.random.Generator) -> tuple[Partial, float, float]:
    """The same for the mean wait of a queue's first 50 customers. Both its laws are exponential."""
    laws = (learn(generator.exponential(mean, _OBSERVATIONS)) for mean in (1, _LOAD))
    return Partial(_mean_wait, *laws), 1.0, _exact_wait()


def coverage(system: Callable, learn: Callable, sets: int, n: int = 20_000) -> np.ndarray:
    """The share of data sets on which `estimate`, and `uncertainty`, cover at 95%."""
    covers = []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(sets):
            model, x, real = system(learn, np.random.default_rng(seed))
            found = (f(model, x, seed, n=n).ci() for f in (sj.estimate, sj.inputs.uncertainty))
            covers.append([low <= real <= high for low, high in found])
    return np.mean(covers, 0)


if __name__ == "__main__":
    sets = 10 if command_line(__doc__, ["coverage"]).quick else 200
    print_head(f"Percent covered, of {sets}", ["System", "Laws", "estimate", "uncertainty"])
    for system in newsvendor, queue:
        for learn in sj.inputs.fit, sj.inputs.empirical:
            shares = (f"{100 * each:.1f}" for each in coverage(system, learn, sets))
            print_row(system.__name__, learn.__name__, *shares)
