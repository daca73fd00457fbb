"""Models whose paths jump, with their exact derivatives where those are known."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import simjax as sj
from tests.gradients.gallery import Case, inventory_cost, slope

r = sj.random
STEPS, SCALE = 50, 100.0  # of the random walk of Arya et al. (2022)


def reviewed_stock(policy, key):
    """An (s, S) policy that looks at the stock once, at the start of each period."""

    def period(stock, demand):
        orders = stock < policy[0]
        left = jnp.where(orders, policy[1], stock) - demand
        ordering = jnp.where(orders, 100 + policy[1] - stock, 0)
        return left, ordering + jnp.maximum(left, 0) + 10 * jnp.maximum(-left, 0)

    return jax.lax.scan(period, policy[1], r.exponential(key, 200.0, shape=50))[1][20:].mean()


def digital(spot, key):
    return spot * jnp.exp(0.2 * jax.random.normal(key) - 0.02) > 100


def knocked_out(barrier, key):
    """Pays 1 if a price stays under the barrier on two dates."""
    return (jnp.exp(jnp.cumsum(0.2 * r.normal(key, shape=2))) < barrier).all()


def survival(barrier):
    level = np.log(barrier) / 0.2
    return integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.cdf(level - z), -9, level)[0]


def balking(patience, key):
    """The share who join an M/M/1 queue, if nobody does who would wait longer than the patience."""

    def arrive(work, key):
        gap_key, service_key = jax.random.split(key)
        wait = jnp.maximum(work - r.exponential(gap_key, 1.25), 0)
        joins = wait < patience
        return wait + joins * r.exponential(service_key), joins

    return jax.lax.scan(arrive, 0.0, jax.random.split(key, 80))[1][40:].mean()


def joining(patience, load=0.8):
    lost = load * np.exp((load - 1) * patience)
    return 1 - (1 - load) * lost / (1 - load * lost)


def gillespie(rates, key):
    """The population at time 2, with immigration and with deaths in proportion to it."""

    def react(carry):
        time, count, key = carry
        key, gap_key, kind_key = jax.random.split(key, 3)
        total = rates[0] + rates[1] * count
        time += r.exponential(gap_key) / total
        change = jnp.where(r.uniform(kind_key) * total < rates[0], 1, -1)
        return time, count + jnp.where(time < 2, change, 0), key

    return jax.lax.while_loop(lambda carry: carry[0] < 2, react, (0.0, 0, key))[1]


def walk(scale, key):
    def step(place, key):
        up = jnp.exp(-place / scale)
        return place + 2 * r.categorical(key, jnp.stack([1 - up, up])) - 1, None

    return jax.lax.scan(step, 0, jax.random.split(key, STEPS))[0] ** 2


def mean_of_walk(scale):
    places = np.arange(STEPS + 2)
    up = np.exp(-places / scale)
    moves = np.diag(up[:-1], 1) + np.diag(1 - up[1:], -1)
    return np.linalg.matrix_power(moves, STEPS)[0] @ places**2


def walk_by_triples(generator, n):
    """StochasticAD's estimator: a step down could have been up, and one such step is kept."""
    place, other, weight = np.zeros((3, n))
    for _ in range(STEPS):
        up, (level, pick) = np.exp(-place / SCALE), generator.random((2, n))
        rises = level < up
        own = np.where(rises, 0, place / SCALE**2 * up / np.maximum(1 - up, 1e-300))
        other += 2 * (level < np.exp(-other / SCALE)) - 1
        place += 2 * rises - 1
        weight = np.where(other == place, 0, weight) + own
        other = np.where(pick * weight < own, place + 2, other)
    return weight * (other**2 - place**2)


def by_jax_s_own_draws(x, key):
    coin_key, die_key = jax.random.split(key)
    return 3.0 * jax.random.bernoulli(coin_key, x[0]) + jax.random.categorical(die_key, x) ** 2


def written_twice(x, key):
    """One threshold, on a sum that no single draw explains."""
    load = r.normal(key, shape=4).sum() / 2
    return (1.0 + (load < x)) * (3.0 - 2 * (x + 9 <= load + 9))


def fixed_charge(level, key):
    """Its margin is never negative."""
    return 5.0 * (jnp.maximum(level - r.normal(key, shape=4).sum() / 2, 0) > 0)


def softmax_moment(x):
    return 3 * x[0] + np.exp(x) @ np.arange(3) ** 2 / np.exp(x).sum()


POLICY, LOGITS = np.array([150.0, 400.0]), np.array([0.3, -0.5, 0.8])
EXACT = {
    "(s, S) inventory": Case(reviewed_stock, POLICY, slope(inventory_cost, POLICY)),
    "digital option": Case(digital, 100.0, stats.norm.pdf(0.1) / 20),
    "barrier option": Case(knocked_out, 1.2, slope(survival, 1.2, 1e-4)),
    "queue with balking": Case(balking, 2.0, slope(joining, 2.0)),
    "Gillespie": Case(
        gillespie,
        np.array([4.0, 0.5]),
        slope(lambda x: x[0] / x[1] * (1 - np.exp(-2 * x[1])), [4.0, 0.5]),
    ),
    "random walk": Case(walk, SCALE, slope(mean_of_walk, SCALE)),
    "jax.random": Case(by_jax_s_own_draws, LOGITS, slope(softmax_moment, LOGITS)),
}
BY_KERNEL = {
    "written twice": Case(written_twice, 0.4, 5 * stats.norm.pdf(0.4)),
    "fixed charge": Case(fixed_charge, 0.7, 5 * stats.norm.pdf(0.7)),
    "argmax": Case(
        lambda x, key: jnp.argmax(x + r.normal(key, shape=2)),
        np.array([0.2, 1.0]),
        np.array([-1, 1]) * stats.norm.pdf(0.8, scale=2**0.5),
    ),
    "rounding": Case(
        lambda x, key: (x + 0.3 * r.normal(key)).astype(int),
        40.4,
        stats.norm.pdf(np.arange(80), 40.4, 0.3).sum(),
    ),
}
