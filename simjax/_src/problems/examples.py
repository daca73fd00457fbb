"""Examples 8.2 to 8.4 of Fu's handbook, which gives no numbers; these are ours."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax import random

_RIDERS = 10.0
_MOST_RIDERS = 48  # more come with probability 2e-18


def blend(shares: Array, key: Array) -> Array:
    """Whether a blend of two materials, of normal qualities, falls short of the standard 1."""
    return (shares * (1 - random.normal(key, np.array([3.0, 2.0])))).sum() > 0


def bus(time: Array, key: Array) -> Array:
    """The total wait of Poisson riders on [0, 1], with one bus at `time` and another at 1."""
    count_key, time_key = jax.random.split(key)
    come = jnp.arange(_MOST_RIDERS) < random.poisson(count_key, _RIDERS)
    arrivals = random.uniform(time_key, shape=_MOST_RIDERS)
    return (come * (jnp.where(arrivals <= time, time, 1) - arrivals)).sum()


def depot(place: Array, key: Array) -> Array:
    """The round trip to one pickup, uniform in the unit square."""
    return 2 * jnp.hypot(*(place - random.uniform(key, shape=2)))
