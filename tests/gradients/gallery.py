"""Models with exact derivatives. IPA is right on the first half, and wrong on the second."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import integrate, linalg, special, stats

import simjax as sj
from simjax._src.problems.network import duration
from simjax._src.problems.queue import time_in_system
from tests.helpers import profit


class Case(NamedTuple):
    model: Any
    x: Any
    exact: Any
    bounds: Any = None


def slope(function, x, step=1e-5):
    """A float64 central difference of an exact expectation."""
    x = np.asarray(x, float)
    moves = np.diag(np.atleast_1d(x) * step).reshape(-1, *x.shape)
    found = [(function(x + move) - function(x - move)) / (2 * move.sum()) for move in moves]
    return np.reshape(found, x.shape)


def newsvendor_by_where(order, key):
    demand = sj.random.exponential(key, 2e4)
    return 3 * jnp.where(order < demand, order, demand) - order


def tiny_queue_by_where(mean_service, key):
    def serve(time, key):
        gap_key, service_key = jax.random.split(key)
        left = time - sj.random.exponential(gap_key, 2e-4)
        time = jnp.where(left > 0, left, 0) + sj.random.exponential(service_key, mean_service)
        return time, time

    first_key, key = jax.random.split(key)
    first = sj.random.exponential(first_key, mean_service / (1 - mean_service / 2e-4))
    return jax.lax.scan(serve, first, jax.random.split(key, 10))[1].mean()


def call_option(spot, key):
    final = spot * sj.random.lognormal(key, -0.02, 0.2)
    return jnp.where(final > 100, final - 100, 0)


def mixture_by_inversion(p, key):
    u = sj.random.uniform(key)
    return jnp.where(u <= p, u / p, 1 + (u - p) / (1 - p))


def sum_until_tails(x, key):
    def add(carry):
        total, _, key = carry
        key, coin_key, size_key = jax.random.split(key, 3)
        size = sj.random.exponential(size_key, x)
        return total + size**2, sj.random.bernoulli(coin_key, 0.5), key

    return jax.lax.while_loop(lambda carry: carry[1], add, (0.0 * x, True, key))[0]


def best_utility(x, key):
    utility = x + jax.random.gumbel(key, (3,))
    return utility[jnp.argmax(utility)]


def bus(x, key):
    """Total wait of Poisson(10) riders for a bus at x and another at 1."""
    times = jnp.cumsum(sj.random.exponential(key, 0.1, shape=40))
    return jnp.where(times <= x, x - times, jnp.maximum(1 - times, 0)).sum()


def mixture_of_two_uniforms(p, key):
    coin, u = sj.random.uniform(key, shape=2)
    return jnp.where(coin <= p, u, 1 + u)


def mixture_reflected(p, key):
    u = sj.random.uniform(key)
    return jnp.where(u <= p, 1 - u / p, 1 + (1 - u) / (1 - p))


def network_is_late(mean, key):
    return duration(jnp.full(6, mean), key) > 5


def network_tail(mean):
    """P(duration > 5), from the Markov chain on the sets of finished activities."""
    needs = [0, 0, 0b1, 0b1, 0b110, 0b11000]
    rates = np.zeros((64, 64))
    for done in range(64):
        for arc, before in enumerate(needs):
            if not done >> arc & 1 and done & before == before:
                rates[done, done | 1 << arc] += 1 / mean
                rates[done, done] -= 1 / mean
    return 1 - linalg.expm(5 * rates)[0, 63]


def inventory(policy, key):
    """An (s, S) policy's mean cost over periods 21 to 50 (Hu, Fu and Marcus 2008)."""
    reorder, top = policy

    def period(stock, demand):
        stock = jnp.where(stock < reorder, top, stock) - demand
        ordering = jnp.where(stock < reorder, 100 + top - stock, 0)
        return stock, ordering + jnp.maximum(stock, 0) + 10 * jnp.maximum(-stock, 0)

    return jax.lax.scan(period, top, sj.random.exponential(key, 200.0, shape=50))[1][20:].mean()


def inventory_cost(policy):
    s, span = policy[0], policy[1] - policy[0]
    cycle = 100 + s - 200 + span * (s + span / 2) / 200 + 11 * 200 * np.exp(-s / 200)
    return 200 + cycle / (1 + span / 200)


def product_choice(prices, key):
    """Revenue from a customer who buys the best of two products, or nothing."""
    offers = jnp.append(prices, 0)
    return offers[jnp.argmax(jnp.array([2.0, 1.0, 0.0]) - offers + jax.random.gumbel(key, (3,)))]


def choice_revenue(prices):
    return prices @ special.softmax([2 - prices[0], 1 - prices[1], 0])[:2]


def price_against_valuation(price, key):
    return price * (sj.random.exponential(key, 2e4) > price)


def renewals(mean, key):
    def arrive(carry):
        clock, count, key = carry
        key, gap_key = jax.random.split(key)
        return clock + sj.random.exponential(gap_key, mean), count + 1, key

    return jax.lax.while_loop(lambda carry: carry[0] < 3, arrive, (0.0 * mean, -1, key))[1]


@jax.custom_jvp
def straight_through_sign(value):
    return jnp.sign(value)


straight_through_sign.defjvp(lambda values, tangents: (jnp.sign(values[0]), tangents[0]))


def _scaled(model, unit, x, key):
    return model(x / unit, key)


def _voigt(x):
    return integrate.quad(lambda z: stats.norm.pdf(z) / (1 + (x - z) ** 2), -9, 9)[0]


UTILITIES, PRICES = np.array([0.5, 1.0, -0.5]), np.array([0.5, 2.5])
VALID = {
    "newsvendor": Case(profit, 5.0, 3 * stats.gamma.sf(1, 2) - 1),
    "newsvendor by where": Case(newsvendor_by_where, 1e4, 3 * np.exp(-0.5) - 1),
    "queue": Case(time_in_system, 0.5, 4.0),
    "tiny queue by where": Case(tiny_queue_by_where, 1e-4, 4.0),
    "network": Case(duration, np.ones(6), [43 / 48, 4 / 9, 7 / 9, 4 / 9, 43 / 48, 1]),
    "gamma's shape": Case(lambda x, key: sj.random.gamma(key, x) ** 2, 0.7, 2.4),
    "call option": Case(call_option, 100.0, stats.norm.cdf(0.1)),
    "mixture by inversion": Case(mixture_by_inversion, 0.3, -1.0, (0.0, 1.0)),
    "coin with a moving face": Case(
        lambda x, key: jnp.where(sj.random.bernoulli(key, 0.4), x, 5.0) ** 2, 1e-2, 8e-3
    ),
    "while loop": Case(sum_until_tails, 1e3, 8e3),
    "safe divisor": Case(
        lambda x, key: 1 / (1 + (x - sj.random.normal(key)) ** 2), 1.0, slope(_voigt, 1.0, 1e-3)
    ),
    "maximum by argmax": Case(best_utility, UTILITIES, special.softmax(UTILITIES)),
}
BROKEN = {
    "bus": Case(bus, 0.3, -4.0, (0.0, 1.0)),
    "mixture of two uniforms": Case(mixture_of_two_uniforms, 0.3, -1.0, (0.0, 1.0)),
    "mixture reflected": Case(mixture_reflected, 0.3, -1.0, (0.0, 1.0)),
    "network's tail": Case(network_is_late, 1.0, slope(network_tail, 1.0)),
    "(s, S) policy": Case(inventory, np.array([150.0, 400.0]), slope(inventory_cost, [150, 400])),
    "choice among products": Case(product_choice, PRICES, slope(choice_revenue, PRICES)),
    "price against a valuation": Case(price_against_valuation, 1e4, 0.5 * np.exp(-0.5)),
    "tiny price": Case(Partial(_scaled, price_against_valuation, 1e-8), 1e-4, 0.5e8 * np.exp(-0.5)),
    "Poisson demand": Case(
        lambda x, key: jnp.minimum(sj.random.poisson(key, x), 10_000),
        1e4,
        stats.poisson.cdf(9999, 1e4),
    ),
    "moving support": Case(lambda x, key: sj.random.uniform(key, 0.0, x) > 5e-5, 1e-4, 5e3),
    "renewal count": Case(renewals, 1.0, -3.0),
    "rounding": Case(
        lambda x, key: jnp.floor(x * jax.random.exponential(key)),
        2.0,
        slope(lambda x: 1 / np.expm1(1 / x), 2.0),
    ),
    "stop_gradient": Case(
        lambda x, key: x * jax.lax.stop_gradient(x) * sj.random.exponential(key), 30.0, 60.0
    ),
    "vanishing divisor": Case(
        lambda x, key: jnp.arctan(1 / (x - sj.random.normal(key))),
        0.2,
        np.pi * stats.norm.pdf(0.2) - _voigt(0.2),
    ),
    "straight-through rule": Case(
        lambda x, key: straight_through_sign(x - sj.random.normal(key)), 0.0, 2 * stats.norm.pdf(0)
    ),
    "far from zero": Case(
        lambda x, key: sj.random.normal(key, 1e3) < x, 1000.5, stats.norm.pdf(0.5)
    ),
}
