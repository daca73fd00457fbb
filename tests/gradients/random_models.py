"""Random models with exact derivatives: a smooth part, and one hazard in one coordinate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from tests.gradients.gallery import Case

r, pdf = sj.random, stats.norm.pdf


def _logistic(state, _):
    return 3.99 * state * (1 - state), None


def _steep(x, own, size, key):
    order = jnp.maximum(own - r.exponential(key), 0)
    return size * order / (order + 1e-8)


# A hazard of x, its own coordinate and a size; and its derivative in that coordinate, at size 1.
HAZARDS = {
    "none": (lambda x, own, size, key: size * own**2, lambda own: 2 * own),
    "kink": (
        lambda x, own, size, key: size * jnp.where((z := r.normal(key)) < own, own - z, 0),
        stats.norm.cdf,
    ),
    "jump": (
        lambda x, own, size, key: size * own * (r.exponential(key) > own),
        lambda own: (1 - own) * np.exp(-own),
    ),
    "small jump": (
        lambda x, own, size, key: 0.02 * size * (r.normal(key, shape=4).sum() / 2 < own),
        lambda own: 0.02 * pdf(own),
    ),
    "rounding": (
        lambda x, own, size, key: size * jnp.floor(30 * own + r.normal(key, 0.0, 0.35)),
        lambda own: 30 * pdf(np.arange(80), 30 * own, 0.35).sum(),
    ),
    "rare draw": (
        lambda x, own, size, key: 1e6 * size * r.bernoulli(key, 1e-6 * jnp.exp(-own)),
        lambda own: -np.exp(-own),
    ),
    "steep curve": (_steep, lambda own: np.exp(-own)),
    "chaos": (
        lambda x, own, size, key: (
            size * jax.lax.scan(_logistic, own / 2 * r.uniform(key, 0.05, 0.95), length=70)[0]
        ),
        lambda own: 0.0,
    ),
    "policy": (  # every coordinate is in the threshold
        lambda x, own, size, key: size * (x @ r.normal(key, shape=len(x)) < 1),
        None,
    ),
}
BY_DIFFERENCES = {"steep curve", "chaos"}


def _model(kind, place, size, weights, x, key):
    smooth_key, own_key = jax.random.split(key)
    smooth = weights @ jnp.minimum(x, r.exponential(smooth_key, shape=len(x)))
    return smooth + HAZARDS[kind][0](x, x[place], size, own_key)


_MODELS = {kind: functools.partial(_model, kind) for kind in HAZARDS}


def random_model(kind, coordinates, generator):
    """A case, and the coordinate of its hazard."""
    x, weights = generator.uniform(0.4, 1.6, coordinates), generator.lognormal(size=coordinates)
    place, size = generator.integers(coordinates), generator.lognormal()
    exact, length = weights * np.exp(-x), np.linalg.norm(x)
    if kind == "policy":
        exact -= size * pdf(1 / length) * x / length**3
    else:
        exact[place] += size * HAZARDS[kind][1](x[place])
    return Case(Partial(_MODELS[kind], place, size, weights), x, exact, (0.05, 1.95)), place


def covered(kind, coordinates, seed, n):
    """The default's method; and whether its 95% intervals hold the hazard's entry, and each."""
    case, place = random_model(kind, coordinates, np.random.default_rng([seed, coordinates]))
    found = sj.gradient(case.model, case.x, seed, n=n, bounds=case.bounds)
    low, high = found.ci()
    holds = (low <= case.exact) & (case.exact <= high)
    return str(found.method), holds[place], holds.mean()
