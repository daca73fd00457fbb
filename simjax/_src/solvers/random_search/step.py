"""The step of every random search: propose points, simulate them, and update."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import pooled_nonfinite
from simjax._src.solvers.random_search.archive import Archive
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.state import Outcome
from simjax._src.util.keys import as_key


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """What a search is compiled for."""

    rows: int  # the most points in a step
    replications: int  # about how many each gets


class Search(NamedTuple):
    """The state of a random search."""

    sizes: Sizes
    directions: Directions
    archive: Archive
    stream: Array  # the key of the sample that all points share, as raw key data
    steps: Array  # the most that are planned
    taken: Array
    size: Array  # the replications for each point, where the method keeps count of them
    answer: Array
    memory: Any = ()  # the method's own


class Visit(NamedTuple):
    """The points that a step simulates. All that are wanted must be feasible."""

    points: Array
    replications: Array  # more of them; or, on a shared sample, how many to reach
    wanted: Array | None = None  # None for all, which then run side by side


class Seen(NamedTuple):
    """What became of each row of a visit. Where there is no figure, it is infinite."""

    points: Array
    slots: Array
    counts: Array  # this step's replications
    values: Array  # their mean
    errors: Array  # and its standard error
    means: Array  # of all the point's replications
    new: Array  # whether it had none before


class Growth(enum.Enum):
    """How the replications for each point grow, unless the user has said."""

    NONE = enum.auto()
    PLANNED = enum.auto()  # from the first step to the last
    OWN = enum.auto()  # as the method sees fit, in `Search.size`


class Rules(NamedTuple):
    """What makes a random search the method that it is."""

    rows: Callable[[int, Directions], int]  # the most points in a step, for so many coordinates
    # The visit and the memory, from the replications that are planned for a point.
    propose: Callable[[FlatProblem, Search, Array, Array], tuple[Visit, Any]]
    # The search with its answer and memory updated. Its archive has the step's samples.
    update: Callable[[FlatProblem, Search, Seen, Array], Search]
    first_memory: Callable[[FlatProblem, Search, Array], Any] = lambda flat, search, key: ()
    scores: Callable[[Search], Array] = lambda search: search.archive.means  # that rank the archive
    # Whether a point's i-th replication always has the same key, so that it is topped up to a size.
    shared_sample: bool = False
    growth: Growth = Growth.NONE


def random_search_step(
    rules: Rules,
    common: bool,
    flat: FlatProblem,
    search: Search,
    key: Array,
    count: Array,
    remaining: Array,
) -> Outcome:
    """One step, with about `count` replications for each point: Fu's handbook, section 10.2."""
    visit_key, model_key, update_key = jax.random.split(key, 3)
    stream = jnp.where(search.taken == 0, jax.random.key_data(model_key), search.stream)
    visit, memory = rules.propose(flat, search, visit_key, count)
    search = search._replace(stream=stream, memory=memory)
    wanted = jnp.ones(len(visit.points), bool) if visit.wanted is None else visit.wanted
    points = jnp.where(wanted[:, None], visit.points, search.answer)
    archive, slots, first = search.archive.entered(points, wanted, search.answer)
    before = archive.counts[slots]
    asked = jnp.broadcast_to(visit.replications, wanted.shape).astype(int)
    if rules.shared_sample:
        asked = jnp.where(first, jnp.maximum(asked - before, 0), 0)
    asked, usual = jnp.where(wanted, asked, 0), search.sizes.replications

    if visit.wanted is None and not rules.shared_sample:
        counts = jnp.minimum(asked, remaining // len(points))
        found = flat.evaluator.values(points, model_key, counts[0], usual, common)
        complete, spent = wanted, remaining - counts.sum() < len(points)
    else:
        totals = jnp.cumsum(asked)  # the first to overflow is negative
        affordable = jnp.cumsum((totals > remaining) | (totals < 0)) == 0
        counts = jnp.where(affordable, asked, 0)
        on_stream = rules.shared_sample and common
        key, first = (as_key(stream), before) if on_stream else (model_key, 0 * before)
        found = flat.evaluator.topped_up(points, key, first, counts, usual, common)
        complete, spent = wanted & affordable, ~affordable.all() | (counts.sum() == remaining)

    values = jnp.where((counts > 0) & (found.nonfinite.count == 0), found.mean, jnp.inf)
    archive = archive.added(slots, counts, values)
    means = jnp.where(complete, archive.means[slots], jnp.inf)
    new = (before == 0) & (counts > 0)
    seen = Seen(points, slots, counts, values, jnp.nan_to_num(found.stderr), means, new)
    search = rules.update(flat, search._replace(archive=archive), seen, update_key)
    shown = jnp.isfinite(values).argmax()
    return Outcome(
        search._replace(taken=search.taken + 1),
        counts.sum(),
        jnp.where(jnp.isfinite(values[shown]), values[shown], jnp.nan),
        found.stderr[shown],
        pooled_nonfinite(found.nonfinite, counts > 0),
        usable=jnp.isfinite(search.archive.means).any(),
        exhausted=spent | (search.taken + 1 >= search.steps),
    )
