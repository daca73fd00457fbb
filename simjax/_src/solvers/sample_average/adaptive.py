"""Quasi-Newton steps on samples that are renewed, and grow, as noise takes over."""

import dataclasses
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._src.gradients.estimator import Estimator
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Traits
from simjax._src.solvers.gradient_based import check_affordable, plan_gradients
from simjax._src.solvers.pacing import Pace
from simjax._src.solvers.sample_average.frozen import (
    SMALLEST_SAMPLE,
    Frozen,
    SampleAverage,
    calls_each,
    first_sample,
    try_on_sample,
)
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose, real_like
from simjax._src.util.checks import settle_count, settle_number

_EVALUATIONS = (2000, 200, 40)  # that the budget would buy with the first, usual and largest sample
_WORTH_A_STEP = 2.0  # on the same sample: the decrease in sight, over what noise alone would give
_NOISE_ALONE = 6.0  # the same ratio on a new sample, where it averages 2 at the old one's optimum
_IDLE_ROUNDINGS = 4


class Progressive(NamedTuple):
    """The state of the adaptive quasi-Newton method."""

    sample: Frozen
    pace: Pace
    opening: Array  # the sample's first value
    noisiness: Array  # how far noise explains the sample's first gradient, from 0 to 1
    last_good: Array


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewton(SampleAverage):
    r"""Adaptive-sample quasi-Newton: BFGS on a small sample, renewed and grown as noise takes over.

    It steps on one sample while the gradient stands clear of its standard error. Then it draws
    another, larger if the gradient there is mostly noise, and keeps what it has learnt of the
    curvature. The answer averages the samples' optima. Choose it for a local optimum when gradients
    are valid, above all if coordinates interact. It stops as "converged" when sample after sample
    leaves nothing to gain. Sources: the test of a gradient against its variance is that of Byrd,
    Chin, Nocedal and Wu (2012); the rules of renewal, averaging and stopping are ours.

    With $H_k$ the inverse Hessian of BFGS, and $e_k$ the gradient's standard errors under random
    signs:

    $$x_{k+1} = \Pi(x_k - a_k H_k g_k) \quad \text{while} \quad g_k^T H_k g_k > 2 e_k^T H_k e_k$$

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        sample_size: Replications in the first sample. By default, a 2,000th of the budget.
        sample_growth: The factor by which a noisy sample grows.
        common_keys: Only for the pilot and the two ends of a difference: a sample stays frozen.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return abs(x - sj.random.exponential(key))  # least at the median, 0.69
        >>> result = sj.solve(sj.Problem(loss, 5.0), 0, solver="quasi-newton", budget=10**5)
        >>> print(f"{result.x:.1f}")
        0.7
    """

    name = "quasi-newton"
    sample_growth: float = 1.25

    _traits = Traits(evens_lengths=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "sample_size", 2)
        settle_number(self, "sample_growth", 1, ends="[)")

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Progressive, int]:
        def sizes(estimator: Estimator, calls: int) -> list[int]:
            draws = calls // calls_each(estimator, flat)
            least = self.sample_size or max(draws // _EVALUATIONS[0], SMALLEST_SAMPLE)
            check_affordable(draws // least, estimator)
            return [least, *(max(draws // count, least) for count in _EVALUATIONS[1:])]

        gradients, spent = plan_gradients(
            self,
            flat,
            replication_key(key, 0),
            budget,
            lambda estimator, calls: sizes(estimator, self._hints.sized_for or calls)[1],
        )
        first, _, largest = sizes(gradients.estimator, budget - spent - gradients.reserve)
        pace, zero = Pace.begin(flat.start, first, largest), real_like(flat.start)
        sample = first_sample(gradients, flat, replication_key(key, 1), first)
        return Progressive(sample, pace, zero, zero, flat.start), spent

    def _advance(
        self, flat: FlatProblem, search: Progressive, key: Array, remaining: Array
    ) -> Outcome:
        sample, box = search.sample, (flat.low, flat.high)
        sign_key, sample_key = jax.random.split(key)
        is_new = jnp.isinf(sample.optimizer.base.value)
        optimizer, found = try_on_sample(flat, sample)
        base, usable = optimizer.base, found.nonfinite.count == 0

        signs = jnp.where(random.bernoulli(sign_key, 0.5, shape=base.point.shape), 1, -1)
        signal = -(base.gradient * optimizer.direction).sum()
        noise = optimizer.promise(jnp.nan_to_num(found.stderr[1]) * signs, *box)
        noisiness = jnp.where(signal > 0, jnp.minimum(_NOISE_ALONE * noise / signal, 1), 1)
        search = choose(is_new, search._replace(opening=base.value, noisiness=noisiness), search)

        used_up = (signal <= _WORTH_A_STEP * noise) | optimizer.converged
        ended = ~is_new & (optimizer.trials == 0) & used_up
        rounding = _IDLE_ROUNDINGS * jnp.finfo(base.value.dtype).eps * jnp.abs(base.value)
        idle = search.opening - base.value <= rounding
        so_far = search.pace._replace(size=sample.size)  # the budget's last samples are smaller
        pace = so_far.after(base.point, search.noisiness, idle, self.sample_growth)
        moving = ~is_new & (search.noisiness < 1)
        between = so_far.after_progress(optimizer.best.point, moving, search.noisiness)
        search = search._replace(
            pace=choose(ended, pace, between),
            last_good=jnp.where(is_new & usable, base.point, search.last_good),
        )

        each = calls_each(sample.gradients.estimator, flat)
        calls = sample.size * each
        left = (remaining - calls) // each
        size = jnp.where(left < 3 * search.pace.size, left // 2, search.pace.size)
        unusable = is_new & ~usable
        restart = jnp.where(unusable, (base.point + search.last_good) / 2, optimizer.best.point)
        renewed = Frozen(
            sample.gradients,
            jax.random.key_data(sample_key),
            size,
            optimizer.on_new_sample(restart),
        )
        sample = choose(ended | unusable, renewed, sample._replace(optimizer=optimizer))
        return Outcome(
            search._replace(sample=sample),
            calls,
            found.mean[0],
            found.stderr[0],
            found.nonfinite,
            usable,
            exhausted=(left < sample.size) | (sample.size < 2),
            converged=search.pace.converged,
        )

    def _best(self, search: Progressive) -> Array:
        return search.pace.answer
