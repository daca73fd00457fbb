"""Model reference adaptive search, and its stochastic form."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax._src.solvers.model_based.search import Generation, ModelBased, Population, grown
from simjax._src.solvers.space import Space
from simjax._src.util.arrays import real_like
from simjax._src.util.checks import settle_number

_NOISES_IN_REACH = 4.0  # a smaller range of values than this many standard errors is luck
_ELITES_PER_IMPROVER = 5
_IMPROVEMENT_SHARE = 0.01  # of the elites' range of values


class Reference(NamedTuple):
    """The reference law, proportional to exp(-tilt * value) below a threshold."""

    tilt: Array
    threshold: Array
    point: Array  # the candidate that set the threshold


class Moved(NamedTuple):
    """What becomes of a threshold in one iteration."""

    improved: Array
    elites: Array  # how many candidates set it, if it improved
    threshold: Array
    point: Array
    candidates: Array  # for the next iteration
    log_fading: Array  # each candidate's weight for being under it


@dataclasses.dataclass(frozen=True, kw_only=True)
class MRAS(ModelBased):
    """Model reference adaptive search: track a reference law that concentrates on the optimum.

    An elite candidate weighs exp(-tilt * value) over the density that it was drawn from, and the
    tilt never falls. Dividing by the density makes the fit forget where the search has been, so it
    narrows more warily than `CE`: choose it for curved valleys and deceptive basins. Sources: Hu,
    Fu and Marcus (2007), as given in Fu's handbook, section 12.3. The default tilt is ours.

    Args:
        rate: The tilt at iteration k, from 0, is `rate * k`, per unit of the objective. By default
            it follows the spread of the elites' values or, on independent keys, their noise if that
            is larger. So the objective's units and offset do not matter.
        exploration: The share of candidates drawn from the first law.

    It also takes the options of `CE`.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver='mras', budget=10**6).x:.1f}")
        3.0
    """

    name = "mras"
    elite_fraction: float = 0.2  # unequal weights leave fewer effective elites than in CE
    rate: float | None = None
    exploration: float = 0.01

    _tilt_across_elites: ClassVar[float] = 1.0  # in nats

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "exploration", 0, 1, ends="[)")
        settle_number(self, "rate", 0)

    def _exploration(self) -> float:
        return self.exploration

    def _first_memory(self, space: Space) -> Any:
        zero = real_like(space.start)
        return Reference(tilt=zero, threshold=zero + jnp.inf, point=space.start)

    def _tilt(self, search: Population, generation: Generation) -> Array:
        values = generation.values
        if self.rate is not None:
            return self.rate * search.iteration.astype(values.dtype)
        reach = jnp.maximum(generation.cut - values[0], _NOISES_IN_REACH * generation.noise)
        wanted = jnp.where(reach > 0, self._tilt_across_elites / reach, 0)
        return jnp.maximum(search.memory.tilt, jnp.nan_to_num(wanted, posinf=0))

    def _tilted(self, search: Population, generation: Generation) -> tuple[Array, Array]:
        """The tilt, and each candidate's log of the reference density over its own."""
        values, tilt = generation.values, self._tilt(search, generation)
        return tilt, -tilt * (values - values[0]) - generation.log_density

    def _weigh(
        self, space: Space, search: Population, generation: Generation
    ) -> tuple[Array, Population]:
        tilt, log_weights = self._tilted(search, generation)
        log_weights = jnp.where(generation.values <= generation.cut, log_weights, -jnp.inf)
        return log_weights, search._replace(memory=search.memory._replace(tilt=tilt))


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMRAS(MRAS):
    """Stochastic model reference adaptive search: `MRAS` with a threshold that must keep improving.

    The elites are the candidates under a threshold, which fades out over a width `improvement`.
    The threshold moves to the elite quantile, or to a better one, if that improves it by this much.
    If neither does, the candidate that set it is simulated afresh and the population grows. Choose
    it as you would `MRAS`, when noise is large. Source: Hu, Fu and Marcus (2008), section 2.2.

    Ours: a better quantile must keep a fifth of the elites and lasts for one iteration; the
    population grows by at most half, and on independent keys starts larger with a larger budget;
    the remembered candidate is simulated in every iteration. `LiteralSMRAS` has the paper's rules.

    Args:
        elite_fraction: By default 0.1, or 0.2 on common keys, where the population is smaller.
        improvement: The paper's ε, in the objective's units. By default, a hundredth of the range
            of the elites' values.
        population_growth: The factor by which the population grows.

    It also takes the options of `MRAS` and `CE`.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver='smras', budget=10**6).x:.1f}")
        3.0
    """

    name = "smras"
    elite_fraction: float = None  # type: ignore[assignment]
    improvement: float | None = None
    population_growth: float = 1.04

    _tilt_across_elites = 3.0
    _grows_with_budget = True
    _revisits = True

    def __post_init__(self) -> None:
        if self.elite_fraction is None:
            object.__setattr__(self, "elite_fraction", 0.2 if self.common_keys else 0.1)
        super().__post_init__()
        settle_number(self, "population_growth", 1, ends="[)")
        settle_number(self, "improvement", 0)

    def _capacity(self, points: int) -> int:
        return points * 3 // 2

    def _moved(self, search: Population, generation: Generation, width: Any, fewest: Any) -> Moved:
        """The paper's step 3. A better quantile must have `fewest` candidates under it."""
        values, old = generation.values, search.memory
        better = jnp.minimum((values <= old.threshold - width).sum(), generation.elites)
        # A remembered candidate that is no longer finite cannot hold the threshold.
        lost = ~jnp.isfinite(generation.revisited)
        improved, elites = (better >= fewest) | lost, jnp.where(lost, generation.elites, better)
        threshold = jnp.where(improved, values[elites - 1], generation.revisited)
        more = jnp.minimum(grown(search.candidates, self.population_growth), search.sizes.capacity)
        fading = jnp.nan_to_num(jnp.clip(1 + (threshold - values) / width, 0, 1))
        return Moved(
            improved,
            elites,
            threshold,
            jnp.where(improved, generation.points[elites - 1], old.point),
            jnp.where(improved, search.candidates, more),
            jnp.log(jnp.where(values <= threshold, 1, fading)),
        )

    def _weigh(
        self, space: Space, search: Population, generation: Generation
    ) -> tuple[Array, Population]:
        width = self.improvement or _IMPROVEMENT_SHARE * (generation.cut - generation.values[0])
        moved = self._moved(
            search, generation, width, -(-generation.elites // _ELITES_PER_IMPROVER)
        )
        tilt, log_weights = self._tilted(search, generation)
        memory = Reference(tilt, moved.threshold, moved.point)
        return log_weights + moved.log_fading, search._replace(
            memory=memory, candidates=moved.candidates
        )
