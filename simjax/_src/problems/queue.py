"""The single-server queue of Fu's handbook, section 5.3.4."""

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random


def time_in_system(mean_service: Array, key: Array, customers: int = 200) -> Array:
    """The customers' mean time in an M/M/1 queue with arrival rate 1, by Lindley's recursion.

    The queue starts in its steady state, so the expectation is mean_service / (1 - mean_service)
    for any number of customers.
    """
    start_key, gap_key, service_key = jax.random.split(key, 3)
    gaps = random.exponential(gap_key, shape=customers)
    services = random.exponential(service_key, mean_service, shape=customers)

    def serve(carry: tuple[Array, Array], customer: tuple[Array, Array]) -> tuple[tuple, None]:
        (previous, total), (gap, service) = carry, customer
        time = jnp.maximum(previous - gap, 0) + service
        return (time, total + time), None

    previous = random.exponential(start_key, mean_service / (1 - mean_service))
    (_, total), _ = jax.lax.scan(serve, (previous, jnp.zeros_like(previous)), (gaps, services))
    return total / customers


def queue_cost(mean_service: Array, key: Array) -> Array:
    """Time in system, plus a cost of 1 for each unit of service rate."""
    return time_in_system(mean_service, key) + 1 / mean_service
