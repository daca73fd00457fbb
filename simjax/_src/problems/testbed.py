"""Eight problems of the SimOpt testbed, with the defaults of simoptlib 1.2.4."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from simjax import random

# Each arc's two nodes. No arc leaves a node before all those into it are listed.
_ARCS = (
    (1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5),
    (4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9),
)  # fmt: skip
_LONGEST_LEAD = 32  # days; a longer one has probability 1e-14


def service_rate(rate: Array, key: Array) -> Array:
    """The mean sojourn of customers 51 to 250 in an M/M/1 queue, plus the cost of its rate."""

    def serve(previous: Array, customer: Array) -> tuple[Array, Array]:
        sojourn = jnp.maximum(previous - customer[0] / 1.5, 0) + customer[1] * mean_service
        return sojourn, sojourn

    mean_service = 1 / jnp.maximum(rate[0], 0.001)
    sojourns = jax.lax.scan(serve, 0 * mean_service, random.exponential(key, shape=(250, 2)))[1]
    return sojourns[50:].mean() + 0.1 * rate[0] ** 2


def activity_network(means: Array, key: Array) -> Array:
    """The longest path through 13 exponential activities, plus the cost of making each fast."""
    durations, reached = random.exponential(key, means), {1: 0 * means[0]}
    for place, (origin, target) in enumerate(_ARCS):
        finish = reached[origin] + durations[place]
        reached[target] = jnp.maximum(reached[target], finish) if target in reached else finish
    return reached[9] + (1 / means).sum()


def inventory_with_leads(policy: Array, key: Array) -> Array:
    """The mean cost of days 21 to 120 under (s, S - s), with Poisson lead times."""
    reorder_point, target = policy[0], policy.sum()

    def day(carry: tuple, draws: tuple) -> tuple[tuple, Array]:
        (stock, position, coming), (demand, lead) = carry, draws
        opening, position = stock + coming[0], position - demand
        order = jnp.where(position < reorder_point, target - position, 0)
        coming = jnp.append(coming[1:], 0) + jnp.where(np.arange(_LONGEST_LEAD) == lead, order, 0)
        short = jnp.maximum(demand - jnp.maximum(opening, 0), 0)
        cost = 36 * (order > 0) + 2 * order + jnp.maximum(opening - demand, 0) + 4 * short
        return (opening - demand, position + order, coming), cost

    demand_key, lead_key = jax.random.split(key)
    draws = random.exponential(demand_key, 100.0, shape=120), random.poisson(lead_key, 6, shape=120)
    start = reorder_point, reorder_point, jnp.zeros(_LONGEST_LEAD, policy.dtype)
    return jax.lax.scan(day, start, draws)[1][20:].mean()


def burr_newsvendor(order: Array, key: Array) -> Array:
    """The profit of an order that costs 5, sells at 9 and is salvaged at 1, under Burr demand."""
    demand = jnp.sqrt(jnp.expm1(random.exponential(key, 1 / 20)))
    return 8 * jnp.minimum(demand, order[0]) - 4 * order[0]


def substitution(stocks: Array, key: Array) -> Array:
    """The profit from 30 customers, who each take a unit of their favourite product in stock."""

    def choose(left: Array, utilities: Array) -> tuple[Array, Array]:
        favourite = jnp.argmax(jnp.where(left > 0, utilities, -jnp.inf))
        taken = (np.arange(10) == favourite) & (left > 0)
        return left - taken, taken.any()

    # A Gumbel draw is minus the log of an exponential one. Its mean shifts all products alike.
    utilities = jnp.arange(6, 16) - jnp.log(random.exponential(key, shape=(30, 10)))
    return 9 * jax.lax.scan(choose, stocks, utilities)[1].sum() - 5 * stocks.sum()


def mine(prices: Array, key: Array) -> Array:
    """A year's profit from a mine that starts, stops and sells its stock at three prices."""
    start_price, stop_price, sell_price = prices

    def day(carry: tuple, shock: Array) -> tuple[tuple, Array]:
        price, stock, working = carry
        pull = jnp.sign(100 - price) * jnp.sqrt(jnp.sqrt(jnp.abs(100 - price)))
        price = jnp.clip(price + pull + shock, 0, 200)
        working = (stock < 7000) & (price >= jnp.where(working, stop_price, start_price))
        stock += 100 * working
        sold = jnp.where(price >= sell_price, stock, 0)
        return (price, stock - sold, working), price * sold - 10_000 * working - (stock - sold)

    shocks = random.normal(key, 0.0, 7.5, shape=364)
    zero = jnp.zeros_like(shocks[0])
    return jax.lax.scan(day, (zero + 100, zero, False), shocks)[1].sum()


def log_likelihood(shapes: Array, key: Array) -> Array:
    """The log density of one pair of gamma draws, the first of which sets the second's shape."""
    first_key, second_key = jax.random.split(key)
    first = random.gamma(first_key, 5.0)
    draws = jnp.stack([random.gamma(second_key, 2 * first), first])
    guessed = jnp.stack([shapes[0] * first, shapes[1]])
    return ((guessed - 1) * jnp.log(draws) - draws - gammaln(guessed)).sum()


def dual_sourcing(levels: Array, key: Array) -> Array:
    """The mean cost of 1,000 days with order-up-to levels for an express and a regular supplier."""

    def day(carry: tuple, demand: Array) -> tuple[tuple, Array]:
        stock, ordered, arriving = carry
        express = jnp.maximum(levels[0] - stock - arriving, 0)
        regular = jnp.maximum(levels[1] - stock - ordered - arriving - express, 0)
        stock += express + arriving - demand
        cost = 110 * express + 100 * regular + jnp.maximum(5 * stock, -495 * stock)
        return (stock, regular, ordered), cost

    demands = jnp.round(jnp.maximum(random.normal(key, 30.0, 10.0, shape=1000), 0))
    zero = 0 * levels[0]
    return jax.lax.scan(day, (zero + 40, zero, zero), demands)[1].mean()
