"""What the searches around an incumbent share: one sample for all points, which grows."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.loop import Sampling, Search, Seen, Visit
from simjax._src.solvers.space import Space, round_size

_GROWTH = 4  # a stalled search grows its sample by one part in this many


@dataclasses.dataclass(frozen=True, kw_only=True)
class Incumbent(Sampling):
    """A step tops up the incumbent and some other points to one sample size, and keeps the best.

    The size grows with the logarithm of the step, and by a quarter whenever the search stalls.
    """

    _shares_a_sample = True
    _keeps_units = True
    _cleanup = 0.0
    _grows_with_steps: ClassVar[bool] = True

    def _plan(self, space: Space, budget: int, rows: int) -> tuple[int, int]:
        return budget, self._first_count() or math.ceil(math.sqrt(budget) / 40)

    def _usual(self, count: int) -> int:
        return round_size(8 * count)

    def _count(self, search: Search, remaining: Array) -> Array:
        count = search.size
        if callable(self.replications):
            count = jnp.maximum(count, super()._count(search, remaining))
        return count

    def _with_incumbent(self, search: Search, points: Array, wanted: Array, count: Array) -> Visit:
        return Visit(
            jnp.concatenate([search.answer[None], points]), count, jnp.append(True, wanted)
        )

    def _stalled(self, search: Search, seen: Seen) -> Array:
        return ~seen.new.any()

    def _update(self, space: Space, search: Search, seen: Seen, key: Array) -> Search:
        size = search.size.astype(seen.means.dtype)
        stalled = self._stalled(search, seen)
        more = jnp.where(stalled, jnp.ceil(size / _GROWTH), 0)
        if self._grows_with_steps:  # in jumps, as each change means topping up
            doubled = (search.taken & (search.taken + 1)) == 0
            more = jnp.maximum(more, doubled * jnp.ceil(size / jnp.log2(search.taken + 4.0)))
        room = jnp.iinfo(search.size.dtype).max - search.size
        return search._replace(
            answer=seen.points[seen.means.argmin()],
            size=search.size + jnp.minimum(more.astype(int), room),
        )


def neighbours(directions: Directions, point: Array) -> Array:
    """The points one step away, feasible or not."""
    return point + jnp.concatenate([directions.steps, -directions.steps])
