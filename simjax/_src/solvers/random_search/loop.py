"""The loop of every random search: propose points, simulate them, and update."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome, Solver, State
from simjax._src.solvers.random_search.archive import Archive
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.space import Reading, Space, first_trouble, round_size
from simjax._src.util.checks import settle_count

_FEWEST_STEPS = 4
_MOST_STEPS = 5000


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling(Solver):
    """The options and the loop that random searches share: Fu's handbook, section 10.2."""

    replications: int | Callable[[Array], Any] | None = None
    capacity: int = 512

    _keeps_to_regions = True
    _cleanup = 0.2
    # Whether a point's i-th replication always has the same key, so that it is topped up to a size.
    _shares_a_sample: ClassVar[bool] = False
    _needs_whole_numbers: ClassVar[bool] = False
    _grows_samples: ClassVar[bool] = False  # by default, from the first step to the last

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "capacity", 4)
        if not callable(self.replications):
            settle_count(self, "replications", 1)

    @abc.abstractmethod
    def _rows(self, size: int, directions: Directions) -> int:
        """The most points in a step."""

    @abc.abstractmethod
    def _propose(self, space: Space, search: Search, key: Array, count: Array) -> tuple[Visit, Any]:
        """The step's visit, and the memory. `count` is the replications planned for a point."""

    @abc.abstractmethod
    def _update(self, space: Space, search: Search, seen: Seen, key: Array) -> Search:
        """The search with its answer and memory updated. Its archive has the step's samples."""

    def _first_memory(self, space: Space, search: Search, key: Array) -> Any:
        return ()

    def _scores(self, search: Search) -> Array:
        """What ranks the archive's points."""
        return search.archive.means

    def _needs_bounds(self) -> bool:
        return True

    def _needs_lengths(self) -> bool:
        return False

    def _check(self, problem: Problem) -> None:
        if self._needs_whole_numbers and not (problem._region and problem._region.units.all()):
            raise ValueError(
                f"solver={self.name!r} needs every coordinate to be whole. Give the problem "
                "integer=True, or leave solver out."
            )
        if self._needs_bounds() and not problem._is_bounded:
            raise ValueError(
                f"solver={self.name!r} samples the whole of the bounds, and some are infinite. "
                "Give the problem finite bounds, or leave solver out."
            )

    def _first_count(self) -> int | None:
        given = self.replications
        return max(math.ceil(given(jnp.zeros((), int))), 1) if callable(given) else given

    def _least_budget(self, problem: Problem) -> int:
        space = Space.of(problem, np.ones_like(problem._start))
        rows = self._rows(len(space.start), Directions.of(space))
        return _FEWEST_STEPS * rows * (self._first_count() or 1)

    def _plan(self, space: Space, budget: int, rows: int) -> tuple[int, int]:
        """The most steps, and about how many replications a point gets."""
        each = budget // rows
        if first := self._first_count():
            return each // (1 if callable(self.replications) else first), first
        steps = min(each, int(3 * math.sqrt(each)), _MOST_STEPS)
        return steps, each // steps

    def _calls_per_step(self, space: Space, search: Search) -> int:
        return search.sizes.rows * search.sizes.replications if search.sizes.rows > 1 else 1

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Search, int]:
        directions, zero = Directions.of(space), jnp.zeros((), int)
        rows = self._rows(len(space.start), directions)
        steps, count = self._plan(space, budget, rows)
        search = Search(
            Sizes(rows, self._usual(count)),
            directions,
            Archive.empty(max(self.capacity, 2 * rows + 2), space.start),
            jnp.zeros(2, jnp.uint32),
            zero + steps,
            zero,
            zero + count,
            space.start,
        )
        return search._replace(memory=self._first_memory(space, search, key)), 0

    def _usual(self, count: int) -> int:
        return round_size(count)

    def _count(self, search: Search, remaining: Array) -> Array:
        """The replications planned for each point of this step."""
        if callable(self.replications):
            return jnp.maximum(jnp.ceil(self.replications(search.taken)).astype(int), 1)
        if self.replications or not self._grows_samples:
            return search.size
        # Each step gets one, and the rest are shared out in an arithmetic progression.
        left, weight = search.steps - search.taken, search.taken + search.steps / 4
        spare = jnp.maximum(remaining // search.sizes.rows - left, 0)
        share = weight / (left * (weight + (left - 1) / 2))
        return 1 + jnp.where(left == 1, spare, jnp.minimum((share * spare).astype(int), spare))

    def _advance(self, space: Space, search: Search, key: Array, remaining: Array) -> Outcome:
        visit_key, model_key, update_key = jax.random.split(key, 3)
        stream = jnp.where(search.taken == 0, jax.random.key_data(model_key), search.stream)
        visit, memory = self._propose(space, search, visit_key, self._count(search, remaining))
        search = search._replace(stream=stream, memory=memory)
        wanted = jnp.ones(len(visit.points), bool) if visit.wanted is None else visit.wanted
        points = jnp.where(wanted[:, None], visit.points, search.answer)
        archive, slots, first = search.archive.entered(points, wanted, search.answer)
        before = archive.counts[slots]
        asked = jnp.broadcast_to(visit.replications, wanted.shape).astype(int)
        if self._shares_a_sample:
            asked = jnp.where(first, jnp.maximum(asked - before, 0), 0)
        asked = jnp.where(wanted, asked, 0)

        if visit.wanted is None and not self._shares_a_sample:
            counts = jnp.minimum(asked, remaining // len(points))
            usual = search.sizes.replications
            found = space.read_many(points, model_key, counts[0], usual, self.common_keys)
            complete, spent = wanted, remaining - counts.sum() < len(points)
        else:
            totals = jnp.cumsum(asked)  # the first to overflow is negative
            affordable = jnp.cumsum((totals > remaining) | (totals < 0)) == 0
            counts = jnp.where(affordable, asked, 0)
            found = self._read(space, search, points, model_key, before, counts)
            complete, spent = wanted & affordable, ~affordable.all() | (counts.sum() == remaining)

        values = jnp.where((counts > 0) & (found.trouble.count == 0), found.mean, jnp.inf)
        archive = archive.added(slots, counts, values)
        means = jnp.where(complete, archive.means[slots], jnp.inf)
        new = (before == 0) & (counts > 0)
        seen = Seen(points, slots, counts, values, jnp.nan_to_num(found.stderr), means, new)
        search = self._update(space, search._replace(archive=archive), seen, update_key)
        shown = jnp.isfinite(values).argmax()
        return Outcome(
            search._replace(taken=search.taken + 1),
            counts.sum(),
            jnp.where(jnp.isfinite(values[shown]), values[shown], jnp.nan),
            found.stderr[shown],
            first_trouble(found.trouble, counts > 0),
            usable=jnp.isfinite(search.archive.means).any(),
            exhausted=spent | (search.taken + 1 >= search.steps),
        )

    def _read(
        self, space: Space, search: Search, points: Array, key: Array, before: Array, counts: Array
    ) -> Reading:
        if self._shares_a_sample and self.common_keys:
            key = jax.random.wrap_key_data(search.stream, impl="threefry2x32")
        else:
            before = 0 * before
        usual = search.sizes.replications
        return space.read_each(points, key, before, counts, usual, self.common_keys)

    def _best(self, search: Search) -> Array:
        return search.answer

    def _finalists(self, state: State) -> np.ndarray:
        archive, scores = state.search.archive, np.asarray(self._scores(state.search))
        # On a shared sample, means compare only where their counts agree.
        order = np.lexsort([scores, -np.asarray(archive.counts) * self._shares_a_sample])
        return np.asarray(archive.points * state.scale)[order[np.isfinite(scores[order])]]

    def details(self, problem: Problem, state: State) -> dict[str, Any]:
        """How many points the archive holds, as `points`."""
        return {"points": (np.asarray(state.search.archive.counts) > 0).sum()}
