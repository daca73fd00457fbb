"""A quadratic on the cube [-1, 1]^d: a design to fit it on, the fit, and its minimum."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DESCENT_STEPS = 200
_SPARE_WEIGHT = 0.01


class Quadratic(NamedTuple):
    """A quadratic that is zero at the origin."""

    gradient: Array
    hessian: Array

    def __call__(self, point: Array) -> Array:
        """Its value."""
        return (point * (self.gradient + (self.hessian * point).sum(-1) / 2)).sum()

    def minimum(self, start: Array) -> Array:
        """A local minimum in the cube, by projected descent with momentum from `start`."""
        bound = jnp.abs(self.hessian).sum(-1) + jnp.abs(self.gradient) / 16
        rate = jnp.where(bound > 0, 1 / bound, 0)

        def descend(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, ahead, run = carry
            gradient = self.gradient + (self.hessian * ahead).sum(-1)
            moved = jnp.clip(ahead - rate * gradient, -1, 1)
            run = jnp.where((gradient * (moved - point)).sum() > 0, 0, run + 1)
            return moved, moved + run / (run + 3) * (moved - point), run

        return lax.fori_loop(0, _DESCENT_STEPS, descend, (start, start, 0 * start[0]))[0]


class Design(NamedTuple):
    """Points in the cube, and the least-squares fit to values there as a linear map."""

    points: np.ndarray
    terms: np.ndarray  # a row for each point: 1, the coordinates, then the products in `pairs`
    inverse: np.ndarray
    pairs: np.ndarray
    freedom: float  # the expected sum of squared residuals, under noise of variance 1

    def fit(self, values: Array) -> tuple[Quadratic, Array]:
        """The fitted quadratic, and the standard deviation of the values about it."""
        inverse, terms = (each.astype(values.dtype) for each in (self.inverse, self.terms))
        size, values = self.points.shape[1], values - values[0]
        found = jnp.matmul(inverse, values, precision="highest")
        misses = values - jnp.matmul(terms, found, precision="highest")
        unit = jnp.maximum(jnp.abs(misses).max(), jnp.finfo(values.dtype).tiny)
        spread = unit * jnp.sqrt(((misses / unit) ** 2).sum() / float(self.freedom))
        places = np.full((size, size), len(found))
        places[*self.pairs.T] = 1 + size + np.arange(len(self.pairs))
        upper = jnp.append(found, 0)[places]
        return Quadratic(found[1 : 1 + size], upper + upper.T), spread


def point_count(size: int, interactions: bool) -> int:
    """How many points `design` has."""
    return 1 + 2 * size + 2 * _extra_pairs(size, interactions)


def _extra_pairs(size: int, interactions: bool) -> int:
    crossed = size * (size - 1) // 2 if interactions else 0
    return crossed + 1 + (crossed + size) // 8


@functools.cache
def design(size: int, interactions: bool) -> Design:
    """The centre, both ends of each axis, and opposite points off the axes.

    Opposite points keep curvature out of the gradient. There are more points than terms, so that
    the residuals show how well the quadratic fits.
    """
    crossed = list(itertools.combinations(range(size), 2)) if interactions else []
    axes, generator = np.eye(size), np.random.default_rng(0)
    edges = [axes[one] + (-1) ** (one + other + 1) * axes[other] for one, other in crossed]
    spare = generator.choice([-1, 1], (_extra_pairs(size, interactions) - len(edges), size))
    half = np.vstack([axes, *edges, spare * min(0.5, (2 / size) ** 0.5)])
    points = np.vstack([np.zeros(size), half, -half])
    pairs = np.array([*((each, each) for each in range(size)), *crossed])
    terms = np.c_[np.ones(len(points)), points, points[:, pairs].prod(-1)]
    weights = np.ones(len(half))
    if not interactions:  # what the spare points see of those must not leak into the axes' terms
        weights[size:] = _SPARE_WEIGHT
    weights = np.r_[1, weights, weights]
    inverse = np.linalg.pinv(weights[:, None] * terms) * weights
    return Design(
        points, terms, inverse, pairs, ((np.eye(len(terms)) - terms @ inverse) ** 2).sum()
    )
