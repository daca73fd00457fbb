"""Production lines whose first machine never starves, and which block after service."""

import jax
import jax.numpy as jnp
from jax import Array

from simjax import events, random

_FAILURE_RATE, _REPAIR_RATE = 0.05, 0.5


def _throughput(times: Array, buffers: Array, most: int, warmup: int) -> Array:
    return 1 / events.line(times, buffers=buffers, max_buffer=most).departure_gaps[warmup:].mean()


def unreliable_line(rates: Array, buffers: Array, key: Array) -> Array:
    """The throughput over jobs 101 to 1,000, with machines that fail only while they work.

    Service, failure and repair are exponential, so a job's time with its repairs is a mixture of
    two exponentials, whose rates are the poles of its Laplace transform.
    """
    middle = (rates + _FAILURE_RATE + _REPAIR_RATE) / 2
    reach = jnp.sqrt(middle**2 - rates * _REPAIR_RATE)
    fast, slow, shape = middle + reach, middle - reach, (1000, len(rates))
    phase_key, time_key = jax.random.split(key)
    is_fast = random.bernoulli(phase_key, (rates - slow) / (fast - slow), shape=shape)
    times = random.exponential(time_key, jnp.where(is_fast, 1 / fast, 1 / slow))
    return _throughput(times, buffers, 10, 100)


def flow_line(x: Array, key: Array) -> Array:
    """The throughput over jobs 501 to 2,500, with three rates and then two buffers in x.

    Fu's handbook, section 2.1.2, leaves the details open. Ours: service is exponential, and a
    buffer counts the job in service.
    """
    return _throughput(random.exponential(key, 1 / x[:3], shape=(2500, 3)), x[3:] - 1, 19, 500)
