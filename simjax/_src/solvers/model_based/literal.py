"""SMRAS exactly as it was published, for reproducing the paper."""

import dataclasses
import math
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.model_based.normal import Normal
from simjax._src.solvers.model_based.reference import Tilt, check_reference, log_ratios
from simjax._src.solvers.model_based.search import ModelBased
from simjax._src.solvers.model_based.step import Parts, Population, mixture
from simjax._src.solvers.model_based.threshold import moved
from simjax._src.solvers.model_based.weighting import Generation, Weighting
from simjax._src.util.arrays import real_like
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


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class LiteralSMRAS(ModelBased):
    r"""SMRAS with the rules of Hu, Fu and Marcus (2008), and by default their Table 1 settings.

    Choose it to reproduce the paper; `SMRAS` is better, and needs no constants in the objective's
    units. Here one improving candidate is enough to move the threshold, the elite fraction shrinks
    for good, covariances are blended, points outside the region are redrawn, and iterations go on
    while the budget lasts. Ours: after 50 redraws a point is truncated into the region instead, and
    the population stops growing after 20 rises, or at eight times its first size.

    With the `rate` $r$, the threshold $\gamma_k$ and the `improvement` $\epsilon$, the weights are

    $$w_i \propto \exp(-r k \bar F(x_i)) \, \text{clip}(1 + (\gamma_k - \bar F(x_i)) / \epsilon, 0,
    1) / p_k(x_i)$$

    Args:
        mended: Blend moments, ask for ten improving candidates, and keep the elite fraction.
        tolerance: Stop when the variance of the mean of the last five thresholds is this small
            (the paper's Metadata 7).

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
    exploration: float = 0.01
    population_growth: float = 1.04
    mended: bool = False
    tolerance: float | None = None

    _grows_with_budget = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_reference(self)
        settle_number(self, "population_growth", 1, ends="[)")
        for name in "improvement", "tolerance":
            settle_number(self, name, 0)
        if self.weighting is not None:
            raise TypeError(
                "'literal-smras' keeps to the paper's weights. For others, use 'smras'."
            )

    def _fewest_elites(self) -> int:
        return 1

    def _capacity(self, points: int) -> int:
        return int(points * min(self.population_growth**20, 8))

    def _own_parts(self) -> Parts:
        return Parts(
            _Published(self), self._sample, self._refit, self._has_settled, _needed_revisit
        )

    def _sample(self, flat: FlatProblem, search: Population, key: Array) -> tuple[Array, Array]:
        law, first, count = search.law, search.first_law, search.sizes.capacity
        if not isinstance(law, Normal):  # conditioning a table is the same as redrawing from it
            return mixture(self.exploration, flat, search, key)
        everywhere = jnp.full_like(flat.low, -jnp.inf), jnp.full_like(flat.low, jnp.inf)

        def redraw(carry: tuple) -> tuple:
            attempt, points, wanted = carry
            coin_key, own_key = jax.random.split(replication_key(key, attempt))
            explores = random.bernoulli(coin_key, self.exploration, shape=(count, 1))
            scores = random.normal(own_key, jnp.zeros_like(points))
            new = jnp.where(explores, first.at_scores(scores), law.at_scores(scores))
            taken = wanted & flat.holds(new)
            return attempt + 1, jnp.where(taken[:, None], new, points), wanted & ~taken

        truncated = law.sample(replication_key(key, 0), count, *flat.domain)
        _, points, _ = lax.while_loop(
            lambda carry: (carry[0] <= _MOST_REDRAWS) & carry[2].any(),
            redraw,
            (jnp.uint32(1), truncated, jnp.arange(count) < search.candidates),
        )
        return points, jnp.logaddexp(
            math.log1p(-self.exploration) + law.log_density(points, *everywhere),
            jnp.log(self.exploration) + first.log_density(points, *everywhere),
        )

    def _refit(
        self,
        flat: FlatProblem,
        search: Population,
        found: Generation,
        log_weights: Array,
        gain: Any,
    ) -> Population:
        weights = jax.nn.softmax(log_weights)
        law = search.law.refitted(found.points, weights, gain, by_moments=self.mended, wary=False)
        return search._replace(law=law)

    def _has_settled(self, search: Population) -> Any:
        variance = search.memory.recent.var(ddof=1) / _STOPPING_WINDOW
        return self.tolerance is not None and variance <= self.tolerance


@dataclasses.dataclass(frozen=True)
class _Published(Weighting):
    """The paper's weights, with its elite fraction that shrinks for good."""

    solver: LiteralSMRAS

    def start(self, point: np.ndarray) -> Thresholds:
        fraction, recent = real_like(point, self.solver.elite_fraction), (_STOPPING_WINDOW,)
        infinite, unknown = real_like(point, np.inf), real_like(point, np.nan, recent)
        return Thresholds._make((infinite, point, fraction, np.False_, unknown))

    def revisit(self, memory: Thresholds) -> Array:
        return memory.point

    def weigh(self, memory: Thresholds, generation: Generation) -> tuple:
        solver, count = self.solver, generation.population
        # The order statistic of rank ceil((1 - fraction) * count), counted from the worst.
        rank = jnp.floor(memory.elite_fraction * count + 1e-3).astype(int) + 1
        elites = jnp.clip(jnp.isfinite(generation.losses).sum(), 1, rank)
        fewest = jnp.minimum(_FEWEST_WHEN_MENDED, elites) if solver.mended else 1
        ranked = generation._replace(elites=elites)
        new = moved(memory, ranked, solver.improvement, fewest, solver.population_growth)
        shrinks = new.improved & (new.elites < elites) & (not solver.mended)
        fraction = jnp.where(shrinks, (new.elites - 1) / count, memory.elite_fraction)
        recent = jnp.append(memory.recent[1:], new.threshold)
        tilt = Tilt(solver.rate, 3.0).next(memory, generation)
        memory = Thresholds(new.threshold, new.point, fraction, ~new.improved, recent)
        return log_ratios(tilt, generation) + new.log_fading, memory, new.population


def _needed_revisit(flat: FlatProblem, search: Population) -> Any:
    # Unless the threshold stalls it is padding, but a Python simulator's calls are never free.
    return search.memory.stalled | flat.evaluator.backend(flat.start).counts_every_call
