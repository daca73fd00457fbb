"""The points that a search has simulated, in a fixed number of slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from simjax._src.engine import tuning


class Archive(NamedTuple):
    """Each point's pooled mean. A slot with no replications is free; when none is, the worst goes.

    The mean is infinite in a free slot, and for a point that once gave NaN or infinity.
    """

    points: Array
    counts: Array
    means: Array
    visits: Array  # how often a chain has stood there

    @classmethod
    def empty(cls, capacity: int, start: Array) -> "Archive":
        """An archive with every slot free."""
        none = jnp.zeros(capacity, int)
        return cls(
            jnp.tile(start, (capacity, 1)), none, jnp.full(capacity, jnp.inf, start.dtype), none
        )

    @property
    def used(self) -> Array:
        """Which slots hold a point."""
        return self.counts > 0

    def matches(self, points: Array) -> Array:
        """For each row, which slots hold it."""
        return (points[:, None] == self.points).all(-1) & self.used

    def entered(
        self, points: Array, wanted: Array, spared: Array
    ) -> tuple["Archive", Array, Array]:
        """The archive with a slot for each wanted row; those slots; and which rows are no repeat.

        The point `spared` keeps its slot. A row that is not wanted gets a slot past the end.
        """
        capacity, matches = len(self.counts), self.matches(points) & wanted[:, None]
        twins = ((points[:, None] == points).all(-1) & wanted).argmax(1)
        first, known = wanted & (twins == jnp.arange(len(points))), matches.any(1)
        new = first & ~known
        worth = jnp.where(self.used, jnp.nan_to_num(self.means), jnp.inf)
        kept = matches.any(0) | self.matches(spared[None])[0]
        vacated = lax.top_k(jnp.where(kept, -jnp.inf, worth), len(points))[1]
        slots = jnp.where(known, matches.argmax(1), vacated[jnp.cumsum(new) - 1][twins])
        cleared = jnp.where(new, slots, capacity)
        archive = self.without(cleared)._replace(points=self.points.at[cleared].set(points))
        return archive, jnp.where(wanted, slots, capacity), first

    def without(self, slots: Array) -> "Archive":
        """The archive with these slots free."""
        return self._replace(
            counts=self.counts.at[slots].set(0),
            means=self.means.at[slots].set(jnp.inf),
            visits=self.visits.at[slots].set(0),
        )

    def added(self, slots: Array, counts: Array, means: Array) -> "Archive":
        """The archive with samples of these sizes and means pooled in. Slots may repeat."""
        totals = self.counts.at[slots].add(counts)
        old = jnp.where(self.used, self.means, 0)
        finite = jnp.where(jnp.isfinite(old), old, 0)
        shares = counts.astype(old.dtype) / jnp.maximum(totals[slots], 1)
        changes = jnp.where(counts > 0, shares * (means - finite[slots]), 0)
        if tuning.current().is_sequential:
            pooled = old.at[slots].add(changes)
        else:  # a GPU adds to one place in no fixed order, so devices could part ways
            sums = jnp.where(slots[:, None] == slots, changes, 0).sum(1)
            pooled = old.at[slots].set(old[slots] + sums)
        return self._replace(counts=totals, means=jnp.where(totals > 0, pooled, jnp.inf))

    def visited(self, points: Array, counted: Array) -> "Archive":
        """The archive with a visit noted at each row that is counted."""
        return self._replace(visits=self.visits + (self.matches(points) & counted[:, None]).sum(0))

    def best(self, scores: Array, otherwise: Array) -> Array:
        """The point of the least score, if that is finite."""
        return jnp.where(jnp.isfinite(scores.min()), self.points[scores.argmin()], otherwise)
