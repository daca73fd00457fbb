"""The stochastic activity network of Fu's handbook, section 5.3.4."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax import random

# Ours. These are the exact derivatives of the expected duration where every mean is 1, which puts
# the optimum there.
SPEED_COSTS = np.array([43 / 48, 4 / 9, 7 / 9, 4 / 9, 43 / 48, 1])


def duration(means: Array, key: Array) -> Array:
    """The longest path through six activities with exponential times of these means."""
    time = random.exponential(key, means)
    middle = jnp.maximum(time[0] + time[2], time[1])
    return jnp.maximum(time[0] + time[3], middle + time[4]) + time[5]


def network_cost(means: Array, key: Array) -> Array:
    """The project's duration, plus the cost of making each activity fast."""
    return duration(means, key) + (SPEED_COSTS / means).sum()
