"""Constrained problems whose answers are known. They share one model, so as to compile less."""

import jax.numpy as jnp
import numpy as np

import simjax as sj
from simjax._src.model.program import replication_key
from simjax._src.util.keys import as_key

Chance, Mean = sj.constraints.Chance, sj.constraints.Mean


def scalar(x, key):
    """Z is normal and U uniform. They share a key, but no problem reads both."""
    z, u = sj.random.normal(key), sj.random.uniform(key)
    return {
        "x": x,
        "z": z,
        "u": u,
        "half square": (x - z) ** 2 / 2,
        "lag": 1 + z - x,
        "short": u - x,
        "clipped": jnp.maximum(u - x, 0),
        "out": u > x,
        "profit": 4 * jnp.minimum(x, u) - x,
    }


def problem(objective, *constraints, x0=0.5, bounds=(-5, 5), **options):
    return sj.Problem(scalar, x0, bounds, objective=objective, constraints=constraints, **options)


def lagging(**options):
    """The optimum, its value and its multiplier are all 1."""
    return problem("half square", Mean("lag", at_most=0), **options)


def covering(probability=0.95, output="short", **options):
    """The optimum and its value are both the probability."""
    return problem("x", Chance(output, at_most=0, probability=probability), **options)


def frozen(solver, given, seed, budget=10**5):
    """A solver's answer by its own steps, and the outputs at 0 of the sample that it froze."""
    state = solver.init(given, seed, budget=budget)
    while not state.done:
        state, _ = solver.step(given, state, replication_key(seed, 2 + int(state.steps)))
    key, n = as_key(state.search.key), int(state.search.size)
    return np.asarray(solver.recommend(given, state)), sj.simulate(
        given.model, 0 * given.x0, key, n=n
    )


def within_binomial(hits, share, below=4.0, above=4.0):
    """Whether the share of hits is within some standard errors of the given one."""
    excess = (np.mean(hits) - share) / np.sqrt(share * (1 - share) / np.size(hits))
    return -below <= excess <= above
