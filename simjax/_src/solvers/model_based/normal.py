"""The normal sampling family, kept inside a box or a region."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from simjax import random
from simjax._src.problem.region import Region
from simjax._src.random.stream import level_from, standard_normal

_ALMOST_HALF = 0.49
_LEAST_STD_IN_UNITS = 0.4


class Normal(NamedTuple):
    """A normal law whose coordinates are drawn in turn, each truncated to what is feasible.

    Unlike redrawing, this takes no longer in a corner or in many dimensions; unlike clipping, it
    has an exact density, which importance weights need. Spread and correlation are kept apart, so
    that tiny spreads do not underflow.
    """

    mean: Array
    std: Array
    correlation: Array | None  # None for independent coordinates

    def sample(self, key: Array, count: int, *domain: Any) -> Array:
        """`count` points, one to a row. An integer coordinate is drawn as a real, to be rounded."""
        levels = random.uniform(key, jnp.zeros((), self.mean.dtype), shape=(len(self.mean), count))
        return self._walk(levels, True, *domain)[0].T

    def log_density(self, points: Array, *domain: Any) -> Array:
        """The log density of `sample` at each row, less a constant that depends on the domain."""
        return self._walk(points.T, False, *domain)[1].sum(0)

    def centre(self, low: Array, high: Array, region: Region) -> Array:
        """The mean, moved into the region."""
        return region.near(self.mean, low, high)

    def at_scores(self, scores: Array) -> Array:
        """The points of the untruncated law that have these rows of independent normal scores."""
        return self.mean + jnp.matmul(scores, self._factor().T, precision="highest")

    def _factor(self) -> Array:
        if self.correlation is None:
            return jnp.diag(self.std)
        return self.std[:, None] * jnp.linalg.cholesky(self.correlation)

    def _walk(
        self, rows: Array, drawing: bool, low: Array, high: Array, region: Region | None = None
    ) -> tuple[Array, Array]:
        """Each coordinate's values and log densities, from uniform levels or from the values."""

        def coordinate(row: Array, mean: Array, std: Array, low: Array, high: Array) -> tuple:
            centre, fixed = jnp.clip(mean, low, high), low == high
            under, over = ndtr((low - centre) / std), ndtr((centre - high) / std)
            mass = jnp.where(fixed, 1, jnp.maximum(1 - under - over, jnp.finfo(std.dtype).eps))
            if drawing:
                level = level_from(under + mass * row, over + mass * (1 - row))
                row = jnp.clip(centre + std * standard_normal(level), low, high)
            score = (row - centre) / std
            return row, jnp.where(fixed, 0, -(score**2) / 2 - jnp.log(std * mass)), score

        if self.correlation is None and region is None:
            columns = (each[:, None] for each in (self.mean, self.std, low, high))
            return coordinate(rows, *columns)[:2]
        factor, size = self._factor(), len(low)
        if region is None:
            region = Region(jnp.zeros((0, size), low.dtype), low[:0], jnp.zeros_like(low))

        def choose(means: Array, place: Array, least: Array, most: Array) -> tuple:
            unit, free = jnp.asarray(region.units)[place], least < most
            margin = jnp.where(free, _ALMOST_HALF * unit, 0)
            row, log_density, score = coordinate(
                rows[place], means[place], factor[place, place], least - margin, most + margin
            )
            log_density += jnp.where(free & (unit > 0), jnp.log(unit), 0)
            return means + factor[:, place, None] * score, row, log_density

        means = jnp.broadcast_to(self.mean[:, None], rows.shape)
        return region.walk(choose, means, rows.shape[1], low, high)

    def refitted(
        self,
        points: Array,
        weights: Array,
        smoothing: Any,
        by_moments: bool = True,
        wary: bool = True,
    ) -> "Normal":
        """The law whose first two moments are `smoothing` of the way to the weighted points'.

        Blending moments, and not means and covariances, widens the law along the way it moved.
        A fit to few points underestimates spread, by the sum of the squared weights, so a wary fit
        keeps that share of the old covariance.
        """
        info = jnp.finfo(self.mean.dtype)
        scores = jnp.where(weights[:, None] > 0, (points - self.mean) / self.std, 0)
        shift = (weights[:, None] * scores).sum(0)
        rows = jnp.concatenate(
            [
                jnp.sqrt(smoothing * weights)[:, None] * (scores - shift),
                jnp.sqrt(smoothing * (1 - smoothing) * by_moments) * shift[None],
            ]
        )
        kept = 1 - smoothing + wary * smoothing * (weights**2).sum()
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

    def blended(self, other: "Normal", share: Any) -> "Normal":
        """The law whose first two moments are `share` of the way to another's."""
        size = len(self.mean)
        arms = size**0.5 * other._factor().T  # these points have its moments
        points = other.mean + jnp.concatenate([arms, -arms])
        return self.refitted(points, jnp.full_like(points[:, 0], 0.5 / size), share, wary=False)

    def kept_open(self, region: Region | None, smoothing: Any) -> "Normal":
        """The law with enough spread left that integer coordinates can still change."""
        if region is None:
            return self
        return self._replace(std=jnp.maximum(self.std, _LEAST_STD_IN_UNITS * region.units))

    def narrowed(self) -> "Normal":
        """A law that keeps closer to its mean."""
        return self._replace(std=self.std / 2)

    def collapsed(self, low: Array, high: Array) -> Array:
        """Whether rounding hides what spread is left."""
        limit = 8 * jnp.finfo(self.mean.dtype).eps * jnp.abs(self.mean)
        return ((self.std <= limit) | (low == high)).all()
