"""The multi-dimensional newsvendor of Kim (2006): two resources, bought before demand is known."""

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random

MARGINS = (3.0, 2.0)


def _profit(capacity: Array, first_sales: Array, second_sales: Array) -> Array:
    return MARGINS[0] * first_sales + MARGINS[1] * second_sales - capacity.sum()


def dedicated(capacity: Array, key: Array) -> Array:
    """Case 1: each product has its own resource, and demands are independent gammas."""
    demand = random.gamma(key, 2.0, scale=[5.0, 10.0])
    return _profit(capacity, *jnp.minimum(capacity, demand))


def dedicated_uniform(capacity: Array, key: Array) -> Array:
    """Case 2: as case 1, with the second demand uniform."""
    first_key, second_key = jax.random.split(key)
    first = jnp.minimum(capacity[0], random.gamma(first_key, 2.0, scale=5.0))
    second = jnp.minimum(capacity[1], random.uniform(second_key, 0.0, 20.0))
    return _profit(capacity, first, second)


def shared(correlation: float, capacity: Array, key: Array) -> Array:
    """Cases 3 and 4: both products use the second resource, and demands are correlated.

    Serving the product with the larger margin first solves Kim's linear program.
    """
    levels = random.gaussian_copula(key, correlation)
    demand = random.quantile(random.gamma, levels, 2.0, scale=[5.0, 10.0])
    first = jnp.minimum(demand[0], capacity.min())
    return _profit(capacity, first, jnp.minimum(demand[1], capacity[1] - first))
