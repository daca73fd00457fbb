"""The sampling family for integers: a table of probabilities, conditioned on a fixed total."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.problem.region import Region

_MOST_VALUES = 64
_LARGEST_TOTAL = 4096
_LEAST_PROBABILITY = 1e-12
_TO_EACH_NEIGHBOUR = 0.1


class Categorical(NamedTuple):
    """Independent coordinates, each with its own probabilities, given that a weighted sum is fixed.

    That condition is met exactly, with no redrawing. Other constraints cut each coordinate's values
    in turn. The table is that of Allon, Kroese, Raviv and Rubinstein (2005); the sampler is ours.
    """

    probabilities: Array  # a row for each coordinate
    values: Array  # NaN beyond the upper bound
    strides: Array  # what one step up in each coordinate adds to the sum
    total: Array  # what they must add up to, from the lower bounds
    ends: Array  # for each amount that may be missing from it, 1 if that will do

    @classmethod
    def uniform(cls, low: Any, high: Any, region: Region | None) -> "Categorical | None":
        """The first law, if every coordinate is integer and has few values."""
        if region is None or not np.all(np.asarray(region.units) > 0):
            return None
        low, high, (matrix, limits, units) = (
            np.asarray(low),
            np.asarray(high),
            map(np.asarray, region),
        )
        if not np.all((high - low) / units < _MOST_VALUES):
            return None
        steps = np.arange(int(((high - low) / units).max()) + 1, dtype=low.dtype)
        values = low[:, None] + units[:, None] * steps
        inside = values <= high[:, None]
        strides, total = np.zeros(len(low)), 0.0
        for row, limit in zip(matrix, limits, strict=True):
            is_equality = ((matrix == -row).all(1) & (limits == -limit)).any()
            own, missing = row * units, limit - (row * low).sum()
            if is_equality and np.all((own >= 0) & (own % 1 == 0)) and missing <= _LARGEST_TOTAL:
                strides, total = own, missing
                break
        return cls(
            jnp.asarray(inside / inside.sum(1, keepdims=True), low.dtype),
            jnp.where(inside, values, jnp.nan),
            jnp.asarray(strides, int),
            jnp.asarray(round(total), int),
            (jnp.arange(16 * (round(total) // 16 + 1)) == 0).astype(low.dtype),
        )

    @property
    def has_total(self) -> bool:
        """Whether a sum is fixed."""
        return bool(self.strides.any())

    def sample(self, key: Array, count: int, *domain: Any) -> Array:
        """`count` points, one to a row."""
        levels = random.uniform(
            key, jnp.zeros((), self.ends.dtype), shape=(len(self.values), count)
        )

        def pick(place: Array, chances: Array) -> Array:
            below = chances.cumsum(1)
            return (below > levels[place, :, None] * below[:, -1:]).argmax(1)

        return self._walk(pick, count, *domain)[0].T

    def log_density(self, points: Array, *domain: Any) -> Array:
        """The log probability of each row."""
        places = (points.T[..., None] == self.values[:, None]).argmax(-1)
        return self._walk(lambda place, _: places[place], len(points), *domain)[1].sum(0)

    def centre(self, *domain: Any) -> Array:
        """The likeliest value of each coordinate, given the earlier ones."""
        return self._walk(lambda _, chances: chances.argmax(1), 1, *domain)[0][:, 0]

    def _walk(self, pick: Any, count: int, low: Array, high: Array, region: Region) -> tuple:
        amounts = self.strides[:, None] * jnp.arange(self.values.shape[1])

        def weighted(place: Array, missing: Array, later: Array) -> Array:
            """Each value's probability, times that of the later ones making up the rest."""
            rest = missing[:, None] - amounts[place]
            return jnp.where(rest >= 0, later[jnp.maximum(rest, 0)], 0) * self.probabilities[place]

        def one_earlier(later: Array, place: Array) -> tuple[Array, Array]:
            own = weighted(place, jnp.arange(len(later)), later).sum(1)
            return own / own.max(), later

        _, completions = lax.scan(one_earlier, self.ends, jnp.arange(len(low)), reverse=True)

        def choose(missing: Array, place: Array, least: Array, most: Array) -> tuple:
            values = self.values[place]
            allowed = (values >= least[:, None]) & (values <= most[:, None])
            chances = jnp.where(allowed, weighted(place, missing, completions[place]), 0)
            taken = pick(place, chances)
            share = chances[jnp.arange(count), taken] / chances.sum(1)
            return missing - amounts[place, taken], values[taken], jnp.log(jnp.nan_to_num(share))

        return region.walk(choose, jnp.full(count, self.total), count, low, high)

    def refitted(self, points: Array, weights: Array, smoothing: Any, **_: Any) -> "Categorical":
        """The table `smoothing` of the way to the weighted points' frequencies."""
        frequencies = (weights[:, None, None] * (points[..., None] == self.values)).sum(0)
        return self._with(self.probabilities + smoothing * (frequencies - self.probabilities))

    def blended(self, other: "Categorical", share: Any) -> "Categorical":
        """The table `share` of the way to another."""
        return self._with(self.probabilities + share * (other.probabilities - self.probabilities))

    def kept_open(self, region: Region | None, smoothing: Any) -> "Categorical":
        """The table with some mass passed to neighbouring values, so that it never freezes."""
        passed = _TO_EACH_NEIGHBOUR * smoothing * jnp.pad(self.probabilities, ((0, 0), (1, 1)))
        return self._with(self.probabilities + passed[:, 2:] + passed[:, :-2])

    def narrowed(self) -> "Categorical":
        """A law that keeps closer to its centre."""
        return self._with(self.probabilities**2)

    def collapsed(self, low: Array, high: Array) -> Array:
        """Whether one point has all the mass."""
        return (self.probabilities.max(1) == 1).all()

    def _with(self, masses: Array) -> "Categorical":
        masses = jnp.where(jnp.isnan(self.values), 0, jnp.maximum(masses, _LEAST_PROBABILITY))
        return self._replace(probabilities=masses / masses.sum(1, keepdims=True))
