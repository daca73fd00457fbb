"""The workloads as a user would write them.

`laws` is `sj.random`, or `PlainLaws` for the peer that uses JAX alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

CUSTOMERS = 200
PERIODS = 200
MEAN_DEMAND, ORDER_GAP = 100.0, 200.0
SETUP_COST, UNIT_COST, SHORTAGE_COST = 36.0, 2.0, 4.0  # holding costs 1
MARGINS, DEMAND_SCALES = np.array([3.0, 2.0]), np.array([5.0, 10.0])
PRODUCTS = 1000
SHELVES, PATIENTS, DAYS, NEURONS = 64, 100, 50, 8


class PlainLaws:
    """The laws that the workloads use, from `jax.random`."""

    @staticmethod
    def exponential(key: Array, mean: Any = 1.0, *, shape: tuple = ()) -> Array:
        return mean * jax.random.exponential(key, shape or jnp.shape(mean))

    @staticmethod
    def uniform(key: Array, *, shape: tuple = ()) -> Array:
        return jax.random.uniform(key, shape)

    @staticmethod
    def gamma(key: Array, alpha: Any, scale: Any) -> Array:
        return scale * jax.random.gamma(key, alpha, jnp.shape(scale))


def _serve(carry: tuple, customer: tuple) -> tuple:
    (previous, total), (gap, service) = carry, customer
    time = jnp.maximum(previous - gap, 0) + service
    return (time, total + time), None


def queue(laws: Any, mean_service: Array, key: Array, customers: int = CUSTOMERS) -> Array:
    """The mean time in an M/M/1 queue that starts empty."""
    gap_key, service_key = jax.random.split(key)
    gaps = laws.exponential(gap_key, shape=(customers,))
    services = laws.exponential(service_key, mean_service, shape=(customers,))
    return jax.lax.scan(_serve, (0.0, 0.0), (gaps, services))[0][1] / customers


def queue_drawing_inside(
    laws: Any, mean_service: Array, key: Array, customers: int = CUSTOMERS
) -> Array:
    """The same queue, with a key split and two draws in every step."""

    def step(carry: tuple, key: Array) -> tuple:
        gap_key, service_key = jax.random.split(key)
        customer = laws.exponential(gap_key), laws.exponential(service_key, mean_service)
        return _serve(carry, customer)

    return jax.lax.scan(step, (0.0, 0.0), jax.random.split(key, customers))[0][1] / customers


def line(laws: Any, mean_services: Array, key: Array) -> Array:
    """The mean time through two exponential stations in series."""
    gap_key, first_key, second_key = jax.random.split(key, 3)
    gaps = laws.exponential(gap_key, shape=(CUSTOMERS,))
    firsts = laws.exponential(first_key, mean_services[0], shape=(CUSTOMERS,))
    seconds = laws.exponential(second_key, mean_services[1], shape=(CUSTOMERS,))

    def step(carry: tuple, customer: tuple) -> tuple:
        (halfway, through, total), (gap, first, second) = carry, customer
        halfway = jnp.maximum(halfway - gap, 0) + first
        through = jnp.maximum(through - gap, halfway) + second
        return (halfway, through, total + through), None

    return jax.lax.scan(step, (0.0, 0.0, 0.0), (gaps, firsts, seconds))[0][2] / CUSTOMERS


def network(laws: Any, means: Array, key: Array) -> Array:
    """The longest path through the six activities of Fu's handbook, section 5.3.4."""
    time = laws.exponential(key, means)
    middle = jnp.maximum(time[0] + time[2], time[1])
    return jnp.maximum(time[0] + time[3], middle + time[4]) + time[5]


def newsvendor(laws: Any, capacity: Array, key: Array) -> Array:
    """The profit in case 1 of Kim (2006)."""
    demand = laws.gamma(key, 2.0, DEMAND_SCALES)
    return (MARGINS * jnp.minimum(capacity, demand) - capacity).sum()


def inventory(laws: Any, reorder_point: Array, key: Array) -> Array:
    """The mean cost of an (s, S) policy. S - s is fixed, which makes IPA unbiased."""

    def step(carry: tuple, demand: Array) -> tuple:
        stock, total = carry
        stock -= demand
        order = jnp.where(stock < reorder_point, reorder_point + ORDER_GAP - stock, 0)
        cost = jnp.maximum(stock, -SHORTAGE_COST * stock) + UNIT_COST * order
        return (stock + order, total + cost + SETUP_COST * (order > 0)), None

    demands = laws.exponential(key, MEAN_DEMAND, shape=(PERIODS,))
    return jax.lax.scan(step, (reorder_point, 0.0), demands)[0][1] / PERIODS


def assortment(laws: Any, orders: Array, key: Array) -> Array:
    """The profit from stocking many products, whose demands share a market factor."""
    market_key, own_key = jax.random.split(key)
    market = 0.5 + laws.exponential(market_key, 0.5)
    demand = market * laws.exponential(own_key, shape=orders.shape)
    return (3 * jnp.minimum(orders, demand) - orders).sum()


def shelves(laws: Any, stock: Array, key: Array) -> Array:
    """The sales when each customer asks for a random amount from a random shelf."""

    def step(left: Array, key: Array) -> tuple:
        shelf_key, amount_key = jax.random.split(key)
        shelf = (SHELVES * laws.uniform(shelf_key)).astype(int)
        sold = jnp.minimum(left[shelf], laws.exponential(amount_key))
        return left.at[shelf].add(-sold), sold

    keys = jax.random.split(key, CUSTOMERS)
    return jax.lax.scan(step, jnp.full(SHELVES, stock), keys)[1].sum()


def clinic(laws: Any, mean_service: Array, key: Array) -> Array:
    """The mean stay of patients who come at uniform times, and so must be put in order."""
    time_key, service_key = jax.random.split(key)
    arrivals = jnp.sort(PATIENTS * laws.uniform(time_key, shape=(PATIENTS,)))
    services = laws.exponential(service_key, mean_service, shape=(PATIENTS,))

    def step(free: Array, patient: tuple) -> tuple:
        leaves = jnp.maximum(free, patient[0]) + patient[1]
        return leaves, leaves - patient[0]

    return jax.lax.scan(step, 0.0, (arrivals, services))[1].mean()


def rejecting(laws: Any, scale: Array, key: Array) -> Array:
    """The mean time in a queue whose half-normal services come from a rejection loop."""

    def propose(state: tuple) -> tuple:
        key, size_key, test_key = jax.random.split(state[0], 3)
        size = laws.exponential(size_key)
        return key, size, laws.exponential(test_key) < (size - 1) ** 2 / 2

    def step(carry: tuple, key: Array) -> tuple:
        gap_key, service_key = jax.random.split(key)
        size = jax.lax.while_loop(lambda state: state[2], propose, (service_key, 0.0, True))[1]
        return _serve(carry, (laws.exponential(gap_key), scale * size))

    return jax.lax.scan(step, (0.0, 0.0), jax.random.split(key, CUSTOMERS))[0][1] / CUSTOMERS


def policy(laws: Any, weights: Array, key: Array) -> Array:
    """The daily cost of stock that a small network orders, from the level and last demand."""
    inner, biases, outer = weights[:, :2], weights[:, 2], weights[:, 3]

    def step(seen: Array, demand: Array) -> tuple:
        order = jnp.maximum(1 + outer @ jnp.tanh(inner @ seen + biases), 0)
        stock = seen[0] + order - demand
        return jnp.array([stock, demand]), jnp.maximum(stock, -SHORTAGE_COST * stock)

    return jax.lax.scan(step, jnp.zeros(2), laws.exponential(key, shape=(DAYS,)))[1].mean()
