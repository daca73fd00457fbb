"""The normal sampling family, kept inside a box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from simjax import random
from simjax.random._stream import level_from, standard_normal


class Normal(NamedTuple):
    """A normal law whose coordinates are drawn in turn, each truncated to its bounds.

    Unlike redrawing, this takes no longer in a corner or in many dimensions; unlike clipping, it
    has an exact density, which importance weights need. Spread and correlation are kept apart, so
    that tiny spreads do not underflow.
    """

    mean: Array
    std: Array
    correlation: Array | None  # None for independent coordinates

    def sample(self, key: Array, count: int, low: Array, high: Array) -> Array:
        """`count` points, one to a row."""
        levels = random.uniform(key, jnp.zeros((), self.mean.dtype), shape=(len(low), count))
        return self._walk(levels, low, high, drawing=True)[0].T

    def log_density(self, points: Array, low: Array, high: Array) -> Array:
        """The log density of `sample` at each row, less a constant that depends only on the box."""
        return self._walk(points.T, low, high, drawing=False)[1].sum(0)

    def _walk(self, rows: Array, low: Array, high: Array, drawing: bool) -> tuple[Array, Array]:
        """Each coordinate's values and log densities, from uniform levels or from the values."""

        def coordinate(row: Array, mean: Array, std: Array, low: Array, high: Array) -> tuple:
            centre = jnp.clip(mean, low, high)
            under, over = ndtr((low - centre) / std), ndtr((centre - high) / std)
            mass = jnp.where(low == high, 1, 1 - under - over)
            if drawing:
                level = level_from(under + mass * row, over + mass * (1 - row))
                row = jnp.clip(centre + std * standard_normal(level), low, high)
            score = (row - centre) / std
            return row, jnp.where(low == high, 0, -(score**2) / 2 - jnp.log(std * mass)), score

        if self.correlation is None:
            columns = (each[:, None] for each in (self.mean, self.std, low, high))
            return coordinate(rows, *columns)[:2]

        def next_coordinate(means: Array, place: Array) -> tuple[Array, tuple]:
            std = factor[place, place]
            row, log_density, score = coordinate(
                rows[place], means[place], std, low[place], high[place]
            )
            return means + factor[:, place, None] * score, (row, log_density)

        factor = self.std[:, None] * jnp.linalg.cholesky(self.correlation)
        means = jnp.broadcast_to(self.mean[:, None], rows.shape)
        return lax.scan(next_coordinate, means, jnp.arange(len(low)))[1]

    def refitted(self, points: Array, weights: Array, smoothing: Any) -> "Normal":
        """The law whose first two moments are `smoothing` of the way to the weighted points'.

        Blending moments, and not means and covariances, widens the law along the way it moved.
        A fit to few points underestimates spread, by the sum of the squared weights, so that share
        of the old covariance is kept.
        """
        info = jnp.finfo(self.mean.dtype)
        scores = jnp.where(weights[:, None] > 0, (points - self.mean) / self.std, 0)
        shift = (weights[:, None] * scores).sum(0)
        rows = jnp.concatenate(
            [
                jnp.sqrt(smoothing * weights)[:, None] * (scores - shift),
                jnp.sqrt(smoothing * (1 - smoothing)) * shift[None],
            ]
        )
        kept = 1 - smoothing + smoothing * (weights**2).sum()
        growth = jnp.sqrt((rows**2).sum(0) + kept)
        mean = self.mean + smoothing * self.std * shift
        std = jnp.maximum(self.std * growth, jnp.maximum(info.eps * jnp.abs(mean), info.tiny**0.5))
        if self.correlation is None:
            return Normal(mean, std, None)
        blend = jnp.matmul(rows.T, rows, precision="highest") + kept * self.correlation
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        ridge = 8 * len(mean) * info.eps  # keeps the Cholesky factor real
        off_diagonal = (1 - identity) * blend / jnp.outer(growth, growth)
        return Normal(mean, std, identity + (1 - ridge) * off_diagonal)

    def collapsed(self, low: Array, high: Array) -> Array:
        """Whether rounding hides what spread is left."""
        limit = 8 * jnp.finfo(self.mean.dtype).eps * jnp.abs(self.mean)
        return ((self.std <= limit) | (low == high)).all()
