"""The options and the planning that all random searches share."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import round_size
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Solver, Traits
from simjax._src.solvers.random_search.archive import Archive
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.step import Growth, Rules, Search, Sizes, random_search_step
from simjax._src.solvers.state import Outcome, State
from simjax._src.util.checks import settle_count

_FEWEST_STEPS = 4
_MOST_STEPS = 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling(Solver):
    """A search that proposes points, and pools their replications in an archive."""

    replications: int | Callable[[Array], Any] | None = None
    capacity: int = 512

    _traits = Traits(keeps_to_regions=True, cleanup=0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "capacity", 4)
        if not callable(self.replications):
            settle_count(self, "replications", 1)

    @abc.abstractmethod
    def _rules(self) -> Rules:
        """The method itself."""

    def _needs_bounds(self) -> bool:
        return True

    def _needs_lengths(self) -> bool:
        return False

    def _check(self, flat: FlatProblem) -> None:
        if self._needs_bounds() and not flat.is_bounded:
            raise ValueError(
                f"solver={self.name!r} samples the whole of the bounds, and some are infinite. "
                "Give the problem finite bounds, or leave solver out."
            )

    def _first_count(self) -> int | None:
        given = self.replications
        return max(math.ceil(given(jnp.zeros((), int))), 1) if callable(given) else given

    def _least_budget(self, flat: FlatProblem) -> int:
        rows = self._rules().rows(flat.size, Directions.of(flat))
        return _FEWEST_STEPS * rows * (self._first_count() or 1)

    def _plan(self, flat: FlatProblem, budget: int, rows: int) -> tuple[int, int]:
        """The most steps, and about how many replications a point gets."""
        if self._rules().growth == Growth.OWN:
            return budget, self._first_count() or math.ceil(math.sqrt(budget) / 40)
        each = budget // rows
        if first := self._first_count():
            return each // (1 if callable(self.replications) else first), first
        steps = min(each, int(3 * math.sqrt(each)), _MOST_STEPS)
        return steps, each // steps

    def _calls_per_step(self, flat: FlatProblem, search: Search) -> int:
        return search.sizes.rows * search.sizes.replications if search.sizes.rows > 1 else 1

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Search, int]:
        directions, zero = Directions.of(flat), jnp.zeros((), int)
        rules = self._rules()
        rows = rules.rows(flat.size, directions)
        steps, count = self._plan(flat, budget, rows)
        search = Search(
            Sizes(rows, round_size(8 * count if rules.growth == Growth.OWN else count)),
            directions,
            Archive.empty(max(self.capacity, 2 * rows + 2), flat.start),
            jnp.zeros(2, jnp.uint32),
            zero + steps,
            zero,
            zero + count,
            flat.start,
        )
        return search._replace(memory=rules.first_memory(flat, search, key)), 0

    def _count(self, search: Search, remaining: Array) -> Array:
        """The replications planned for each point of this step."""
        growth = self._rules().growth
        if callable(self.replications):
            least = search.size if growth == Growth.OWN else 1
            return jnp.maximum(jnp.ceil(self.replications(search.taken)).astype(int), least)
        if self.replications or growth != Growth.PLANNED:
            return search.size
        # Each step gets one, and the rest are shared out in an arithmetic progression.
        left, weight = search.steps - search.taken, search.taken + search.steps / 4
        spare = jnp.maximum(remaining // search.sizes.rows - left, 0)
        share = weight / (left * (weight + (left - 1) / 2))
        return 1 + jnp.where(left == 1, spare, jnp.minimum((share * spare).astype(int), spare))

    def _advance(self, flat: FlatProblem, search: Search, key: Array, remaining: Array) -> Outcome:
        count = self._count(search, remaining)
        return random_search_step(
            self._rules(), self.common_keys, flat, search, key, count, remaining
        )

    def _best(self, search: Search) -> Array:
        return search.answer

    def _finalists(self, state: State) -> np.ndarray:
        rules, archive = self._rules(), state.search.archive
        scores = np.asarray(rules.scores(state.search))
        # On a shared sample, means compare only where their counts agree.
        order = np.lexsort([scores, -np.asarray(archive.counts) * rules.shared_sample])
        return np.asarray(archive.points * state.scale)[order[np.isfinite(scores[order])]]

    def details(self, problem: Problem, state: State) -> dict[str, Any]:
        """How many points the archive holds, as `points`."""
        return {"points": (np.asarray(state.search.archive.counts) > 0).sum()}
