"""Simulated annealing on sample means."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from scipy import special

from simjax import random
from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.chains import ChainSearch, Temperature, Trial, cooled
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.loop import Search
from simjax._src.solvers.space import Space
from simjax._src.util.checks import settle_number, settle_number_or_function, true_or_false

_WIDER, _NARROWER = 1.15, 0.93  # after a move and after a refusal: about a third are accepted


@dataclasses.dataclass(frozen=True, kw_only=True)
class Metropolis(ChainSearch):
    """Chains that accept a rise in the estimate with probability exp(-rise / temperature)."""

    temperature: Temperature = None
    answer: str = None  # type: ignore[assignment]
    resample: bool = True
    pooled: bool = False
    level: float | None = None

    def __post_init__(self) -> None:
        settle_number_or_function(self, "temperature", 0)
        settle_number(self, "level", 0.5, 1)
        true_or_false("resample", self.resample)
        true_or_false("pooled", self.pooled)
        if self.answer is None:  # a chain that never cools does not settle
            constant = isinstance(self.temperature, float)
            object.__setattr__(self, "answer", "mean" if constant else "last")
        if self.level is not None and self.pooled:
            raise ValueError("level tests fresh samples, not pooled ones. Leave one of them out.")
        if self.level is not None or self.pooled:
            object.__setattr__(self, "common_keys", False)
        super().__post_init__()

    def _resamples(self) -> bool:
        return self.resample

    def _pools(self) -> bool:
        return self.pooled

    def _passes(self, search: Search, trial: Trial, key: Array) -> tuple[Array, Array]:
        temperature, gauge = cooled(self.temperature, search, trial.rise)
        doubt = 0 if self.level is None else float(special.ndtri(self.level)) * trial.error
        allowed = temperature * random.exponential(key, shape=self.chains)
        return trial.rise - doubt <= allowed, gauge


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing(Metropolis):
    """Simulated annealing: try a point nearby, and accept a worse one with falling probability.

    A rise in the sample mean is accepted with probability exp(-rise / temperature). Proposals are
    uniform in a cube, reflected at the bounds so that they stay symmetric. Choose it as a baseline
    for a rough objective; `CE` usually does better. Sources: Fu's handbook, section 10.3.1; Corana
    et al. (1987) for adapting the radius. The defaults are ours.

    Args:
        temperature: In the objective's units: a constant, or a function of the step's number,
            counted from 0. By default it falls geometrically, from the typical change seen in the
            first ten steps to 1e-5 of that.
        radius: The cube's half-width, in the units of x. By default it adapts.
        replications: For each sample mean: a number, or a function of the step. By default they
            grow fivefold over the search.
        resample: Simulate the current point again beside each proposal. Without it, steps cost
            half as much, but a lucky mean can hold the search.
        pooled: Judge a point by all its replications so far (Fox and Heine 1995).
        level: Count only the part of a rise that is significant at this one-sided level (Alkhamis
            et al. 1999). This and `pooled` take independent keys.
        chains: How many run side by side, all from x0.
        answer: The "last" point; or the visited one with the best pooled "mean", which is the
            default at a constant temperature; or the one with the most "visits".
        capacity: The most points in the archive. The worst gives way to a new one.
        common_keys: Simulate a step's points on the same keys.

    Example:
        >>> import simjax as sj
        >>> cooling = sj.solvers.Annealing(temperature=lambda step: 10 * 0.99**step, radius=0.5)
    """

    name = "annealing"
    radius: float | None = None

    _cleanup = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "radius", 0)

    def _needs_lengths(self) -> bool:
        return self.radius is None

    def _needs_bounds(self) -> bool:
        return False

    def _first_radius(self, space: Space) -> Array:
        ones = jnp.ones_like(space.start)
        return ones if self.radius is None else self.radius / space.objective.scale

    def _next_radius(self, radius: Array, moved: Array) -> Array:
        adapted = jnp.clip(radius * jnp.where(moved, _WIDER, _NARROWER), 1e-6, 1)
        return adapted if self.radius is None else radius

    def _candidate(
        self, space: Space, directions: Directions, point: Array, radius: Array, key: Array
    ) -> Array:
        return walks.nearby(space, directions, point, radius, key)
