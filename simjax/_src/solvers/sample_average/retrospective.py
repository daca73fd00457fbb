"""Retrospective approximation: ever larger samples, solved ever more closely."""

import dataclasses
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array

from simjax._src.gradients.estimator import Estimator
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Traits
from simjax._src.solvers.gradient_based import check_affordable, plan_gradients
from simjax._src.solvers.sample_average import quasi_newton
from simjax._src.solvers.sample_average.frozen import (
    SMALLEST_SAMPLE,
    Frozen,
    SampleAverage,
    calls_each,
    first_sample,
    try_on_sample,
)
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose
from simjax._src.util.checks import settle_count, settle_number

_EVALUATIONS = (4000, 100)  # that the budget would buy with the first sample, and a usual one
_SHARE_OF_ERROR = 0.25  # of the gradient's standard error: the default tolerance
_KEPT_EVALUATIONS = 4  # for the last sample


class Series(NamedTuple):
    """The state of retrospective approximation."""

    sample: Frozen
    answer: Array  # the weighted mean of the samples' solutions
    weight: Array  # behind it
    solved: Array  # samples so far


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Retrospective(SampleAverage):
    r"""Retrospective approximation: solve a series of growing samples, each from the last answer.

    A sample of size m is solved until its gradient is below a tolerance that falls as 1 / √m. The
    answer is the mean of the solutions, weighted by their samples' sizes. Choose it over "saa" when
    you do not know how large a sample is needed: its error falls as the root of the work. Source:
    Fu's handbook, sections 8.5.2 and 8.6.3; the default first size and tolerance are ours.

    With $x_k$ the solution for the sample of size $m_k$:

    $$\|\nabla \bar F_k(x_k)\| \le \epsilon / \sqrt{m_k}, \quad x = \sum_k m_k x_k / \sum_k m_k$$

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        sample_size: Replications in the first sample.
        sample_growth: The factor from each sample's size to the next.
        tolerance: A sample is solved once its gradient's norm is at most this over √m. By default,
            once that is a quarter of its own standard error.
        averaging: Weigh all the solutions; with False, keep only the last.
        gain: Solve each sample by projected gradient steps of this gain, not by quasi-Newton.
        common_keys: Only for the pilot and the two ends of a difference: a sample stays frozen.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return abs(x - sj.random.exponential(key))  # least at the median, 0.69
        >>> result = sj.solve(sj.Problem(loss, 5.0), 0, solver="retrospective", budget=10**5)
        >>> print(f"{result.x:.1f}")
        0.7
    """

    name = "retrospective"
    sample_growth: float = 2.0
    tolerance: float | None = None
    averaging: bool = True
    gain: float | None = None

    _traits = Traits(evens_lengths=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "sample_size", 2)
        settle_number(self, "sample_growth", 1)
        for name in "tolerance", "gain":
            settle_number(self, name, 0)

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Series, int]:
        def sizes(estimator: Estimator, calls: int) -> tuple[int, int]:
            draws = calls // calls_each(estimator, flat)
            first = self.sample_size or max(draws // _EVALUATIONS[0], SMALLEST_SAMPLE)
            check_affordable(draws // first, estimator)
            return first, max(draws // _EVALUATIONS[1], first)

        gradients, spent = plan_gradients(
            self, flat, replication_key(key, 0), budget, lambda *given: sizes(*given)[1]
        )
        first = sizes(gradients.estimator, budget - spent - gradients.reserve)[0]
        sample = first_sample(gradients, flat, replication_key(key, 1), first)
        return Series(sample, flat.start, 0 * flat.start[0], jnp.zeros((), int)), spent

    def _advance(self, flat: FlatProblem, search: Series, key: Array, remaining: Array) -> Outcome:
        sample, scale = search.sample, flat.objective.scale
        point = sample.optimizer.trial(flat.low, flat.high)
        optimizer, found = try_on_sample(flat, sample)
        gradient, usable = found.mean[1], found.nonfinite.count == 0
        held = ((point <= flat.low) & (gradient > 0)) | ((point >= flat.high) & (gradient < 0))
        free, error = (jnp.where(held, 0, each) for each in (gradient, found.stderr[1]))
        if self.tolerance is None:
            close = jnp.linalg.norm(free) <= _SHARE_OF_ERROR * jnp.linalg.norm(error)
        else:
            close = jnp.linalg.norm(free / scale) <= self.tolerance / jnp.sqrt(sample.size)
        if self.gain is None:
            close = (close & (optimizer.best.point == point).all()) | optimizer.converged
            unusable, point = jnp.isinf(optimizer.base.value), optimizer.best.point
        else:
            onward = flat.clip(point - self.gain * gradient / scale**2)
            unusable, optimizer = ~usable, quasi_newton.begin(onward)

        each = calls_each(sample.gradients.estimator, flat)
        left = remaining // each - sample.size
        # Where the budget cuts the first sample short, its best point is all that there is.
        solved = ~unusable & (close | ((left < sample.size) & (search.solved == 0)))
        weight = self.averaging * search.weight + sample.size
        answer = flat.clip(search.answer + sample.size / weight * (point - search.answer))
        size = jnp.ceil(sample.size * self.sample_growth).astype(int)
        size = jnp.where(left // _KEPT_EVALUATIONS // 2 < size, left // _KEPT_EVALUATIONS, size)
        size = jnp.where(unusable, sample.size, size)
        answer = jnp.where(solved, answer, search.answer)
        restart = jnp.where(unusable, (answer + flat.start) / 2, answer)
        renewed = Frozen(
            sample.gradients, jax.random.key_data(key), size, optimizer.on_new_sample(restart)
        )
        after = choose(solved | unusable, renewed, sample._replace(optimizer=optimizer))
        too_small = after.size < (
            sample.size if not self.averaging else jnp.maximum(sample.size // 4, 2)
        )
        return Outcome(
            Series(after, answer, jnp.where(solved, weight, search.weight), search.solved + solved),
            sample.size * each,
            found.mean[0],
            found.stderr[0],
            found.nonfinite,
            usable,
            exhausted=(left < after.size) | too_small,
        )

    def _best(self, search: Series) -> Array:
        return search.answer
