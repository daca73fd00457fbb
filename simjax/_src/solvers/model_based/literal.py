"""SMRAS exactly as it was published, for reproducing the paper."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax import random
from simjax._src.engine.model import replication_key
from simjax._src.engine.plan import plan
from simjax._src.solvers.model_based.normal import Normal
from simjax._src.solvers.model_based.reference import SMRAS
from simjax._src.solvers.model_based.search import Generation, Population
from simjax._src.solvers.space import Space
from simjax._src.util.checks import settle_number

_MOST_REDRAWS = 50
_FEWEST_WHEN_MENDED = 10
_STOPPING_WINDOW = 5


class Thresholds(NamedTuple):
    """The paper's state: `Reference`, with its shrinking elite fraction and its stopping rule."""

    threshold: Array
    point: Array
    elite_fraction: Array
    stalled: Array  # whether the last iteration had to simulate the point again
    recent: Array  # the latest thresholds


@dataclasses.dataclass(frozen=True, kw_only=True)
class LiteralSMRAS(SMRAS):
    """SMRAS with the rules of Hu, Fu and Marcus (2008), and by default their Table 1 settings.

    Choose it to reproduce the paper; `SMRAS` is better, and needs no constants in the objective's
    units. Here one improving candidate is enough to move the threshold, the elite fraction shrinks
    for good, covariances are blended, points outside the region are redrawn, and iterations go on
    while the budget lasts. Ours: after 50 redraws a point is truncated into the region instead, and
    the population stops growing after 20 rises, or at eight times its first size.

    Args:
        mended: Blend moments, ask for ten improving candidates, and keep the elite fraction.
        tolerance: Stop when the variance of the mean of the last five thresholds is this small
            (the paper's Remark 7).

    It also takes the options of `SMRAS`.

    Example:
        >>> import simjax as sj
        >>> sj.solvers.LiteralSMRAS(population=100, spread=1000.0).replication_growth
        1.05
    """

    name = "literal-smras"
    common_keys: bool = False
    population: int | None = 500
    elite_fraction: float = 0.1
    smoothing: float | None = 0.5
    spread: float | None = 10.0
    replications: int | None = 10
    replication_growth: float | None = 1.05
    rate: float | None = 0.01
    improvement: float | None = 0.01
    mended: bool = False
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "rate", "improvement":
            settle_number(self, name, 0)
        settle_number(self, "tolerance", 0)

    def _fewest_elites(self) -> int:
        return 1

    def _capacity(self, points: int) -> int:
        return int(points * min(self.population_growth**20, 8))

    def _first_memory(self, space: Space) -> Any:
        zero = jnp.zeros((), space.start.dtype)
        recent = jnp.full(_STOPPING_WINDOW, jnp.nan, zero.dtype)
        return Thresholds(zero + jnp.inf, space.start, zero + self.elite_fraction, zero > 0, recent)

    def _sample(self, space: Space, search: Population, key: Array) -> tuple[Array, Array]:
        law, first, count = search.law, search.first_law, search.sizes.capacity
        if not isinstance(law, Normal):  # conditioning a table is the same as redrawing from it
            return super()._sample(space, search, key)
        everywhere = jnp.full_like(space.low, -jnp.inf), jnp.full_like(space.low, jnp.inf)

        def redraw(carry: tuple) -> tuple:
            attempt, points, wanted = carry
            coin_key, own_key = jax.random.split(replication_key(key, attempt))
            explores = random.bernoulli(coin_key, self.exploration, shape=(count, 1))
            scores = random.normal(own_key, jnp.zeros_like(points))
            new = jnp.where(explores, first.at_scores(scores), law.at_scores(scores))
            taken = wanted & space.holds(new)
            return attempt + 1, jnp.where(taken[:, None], new, points), wanted & ~taken

        truncated = law.sample(replication_key(key, 0), count, *space.domain)
        _, points, _ = lax.while_loop(
            lambda carry: (carry[0] <= _MOST_REDRAWS) & carry[2].any(),
            redraw,
            (jnp.uint32(1), truncated, jnp.arange(count) < search.candidates),
        )
        return points, jnp.logaddexp(
            math.log1p(-self.exploration) + law.log_density(points, *everywhere),
            jnp.log(self.exploration) + first.log_density(points, *everywhere),
        )

    def _weigh(
        self, space: Space, search: Population, generation: Generation
    ) -> tuple[Array, Population]:
        old, count = search.memory, search.candidates
        # The order statistic of rank ceil((1 - fraction) * count), counted from the worst.
        rank = jnp.floor(old.elite_fraction * count + 1e-3).astype(int) + 1
        elites = jnp.clip(jnp.isfinite(generation.values).sum(), 1, rank)
        fewest = jnp.minimum(_FEWEST_WHEN_MENDED, elites) if self.mended else 1
        moved = self._moved(search, generation._replace(elites=elites), self.improvement, fewest)
        shrinks = moved.improved & (moved.elites < elites) & (not self.mended)
        memory = Thresholds(
            moved.threshold,
            moved.point,
            jnp.where(shrinks, (moved.elites - 1) / count, old.elite_fraction).astype(
                old.recent.dtype
            ),
            ~moved.improved,
            jnp.append(old.recent[1:], moved.threshold),
        )
        log_weights = self._tilted(search, generation)[1] + moved.log_fading
        return log_weights, search._replace(memory=memory, candidates=moved.candidates)

    def _refitted(
        self, space: Space, law: Any, points: Array, weights: Array, smoothing: Any
    ) -> Any:
        return law.refitted(points, weights, smoothing, by_moments=self.mended, wary=False)

    def _revisit_counts(self, space: Space, search: Population) -> Any:
        # Unless the threshold stalls it is padding, but a Python simulator's calls are never free.
        return search.memory.stalled | plan(space.objective.task(space.start)).on_host

    def _has_settled(self, search: Population) -> Any:
        variance = search.memory.recent.var(ddof=1) / _STOPPING_WINDOW
        return self.tolerance is not None and variance <= self.tolerance
