"""What the searches around an incumbent share: one sample for all points, which grows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Traits
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.step import Growth, Rules, Search, Seen, Visit

INCUMBENT = Traits(keeps_to_regions=True, needs_integers=True, keeps_units=True)
_GROWTH = 4  # a stalled search grows its sample by one part in this many


def incumbent_rules(*parts: Any) -> Rules:
    """The rules of a search that tops up its incumbent and some other points to one sample size."""
    return Rules(*parts)._replace(shared_sample=True, growth=Growth.OWN)


def with_incumbent(search: Search, points: Array, wanted: Array, count: Array) -> Visit:
    """A visit to the incumbent, and then to the wanted points."""
    return Visit(jnp.concatenate([search.answer[None], points]), count, jnp.append(True, wanted))


def keep_best(flat: FlatProblem, search: Search, seen: Seen, key: Array) -> Search:
    """The usual update. The size grows with the step's logarithm, and when no point was new."""
    doubled = (search.taken & (search.taken + 1)) == 0  # in jumps, as each change means topping up
    size = search.size.astype(seen.means.dtype)
    planned = doubled * jnp.ceil(size / jnp.log2(search.taken + 4.0))
    return with_best(search, seen, ~seen.new.any(), planned)


def with_best(search: Search, seen: Seen, stalled: Array, least_growth: Any = 0) -> Search:
    """The search with the best point seen as its answer, and a larger sample if it has stalled."""
    quarter = jnp.ceil(search.size.astype(seen.means.dtype) / _GROWTH)
    more = jnp.maximum(jnp.where(stalled, quarter, 0), least_growth).astype(int)
    room = jnp.iinfo(search.size.dtype).max - search.size
    return search._replace(
        answer=seen.points[seen.means.argmin()], size=search.size + jnp.minimum(more, room)
    )


def neighbours(directions: Directions, point: Array) -> Array:
    """The points one step away, feasible or not."""
    return point + jnp.concatenate([directions.steps, -directions.steps])
