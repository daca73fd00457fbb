"""Sample average approximation from several starts."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome
from simjax._src.solvers.sample_average import quasi_newton as quasi_newton
from simjax._src.solvers.sample_average.frozen import SAA, Frozen
from simjax._src.solvers.space import Space, choose
from simjax._src.util.checks import settle_count

_REACH = 4  # in lengths, where a bound is missing


class Starts(NamedTuple):
    """The state of multistart SAA."""

    sample: Frozen
    champion: quasi_newton.Evaluation
    finished: Array  # starts
    calls: Array  # from this start

    @property
    def gradients(self) -> object:
        """How gradients are got."""
        return self.sample.gradients


def random_start(space: Space, key: Array) -> Array:
    """A uniform point within the bounds, or within a few lengths of x0 where one is missing."""
    low = jnp.where(jnp.isfinite(space.low), space.low, space.start - _REACH)
    high = jnp.where(jnp.isfinite(space.high), space.high, space.start + _REACH)
    share = random.uniform(key, shape=low.shape).astype(low.dtype)
    return space.clip(low + share * (high - low))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultistartSAA(SAA):
    """Multistart SAA: the best of one frozen sample's local optima, from x0 and from random starts.

    Choose it for a smooth objective with a few basins, of which "saa" finds only the nearest. The
    starts are uniform in the bounds. Source: Fu's handbook, section 8.4.3; the sharing of the
    budget is ours.

    Args:
        starts: How many, x0 included.
        estimator: As for `SAA`, and so are `sample_size`, `sampling` and `common_keys`.

    Example:
        >>> import simjax as sj
        >>> def wells(x, key):
        ...     return (x**2 - 1) ** 2 + x * sj.random.normal(key, 0.1)
        >>> problem = sj.Problem(wells, 2.0, (-2, 2))
        >>> print(f"{sj.solve(problem, 0, solver='multistart-saa', budget=10**6).x:.1f}")
        -1.0
    """

    name = "multistart-saa"
    starts: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "starts", 1)

    @property
    def _searches(self) -> int:
        return self.starts

    def _least_budget(self, problem: Problem) -> int:
        return self.starts * super()._least_budget(problem)

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Starts, int]:  # type: ignore[override]
        (sample, spent), zero = super()._start(space, key, budget), jnp.zeros((), int)
        return Starts(sample, sample.optimizer.best, zero, zero), spent

    def _advance(self, space: Space, search: Starts, key: Array, remaining: Array) -> Outcome:  # type: ignore[override]
        outcome = super()._advance(space, search.sample, key, remaining)
        optimizer, calls = outcome.search.optimizer, search.calls + outcome.calls
        champion = choose(
            optimizer.best.value < search.champion.value, optimizer.best, search.champion
        )
        allowed = (remaining + search.calls) // (self.starts - search.finished)
        # From a start that is not finite there is nowhere to go.
        over = (
            optimizer.converged
            | (calls + outcome.calls > allowed)
            | jnp.isinf(optimizer.best.value)
        )
        fresh = quasi_newton.begin(random_start(space, key))
        sample = outcome.search._replace(optimizer=choose(over, fresh, optimizer))
        last = search.finished + over == self.starts
        return outcome._replace(
            search=Starts(sample, champion, search.finished + over, jnp.where(over, 0, calls)),
            converged=last & optimizer.converged,
            exhausted=outcome.exhausted | last,
        )

    def _best(self, search: Starts) -> Array:  # type: ignore[override]
        return search.champion.point
