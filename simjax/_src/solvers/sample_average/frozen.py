"""Sample average approximation on one frozen sample."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine import key_reuse
from simjax._src.engine.model import Model, replication_key
from simjax._src.engine.objective import Objective
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.problem.problem import Problem
from simjax._src.sampling.running import Sample, usable
from simjax._src.sampling.schemes import Antithetic, PointSet, as_scheme
from simjax._src.solvers.base import Outcome
from simjax._src.solvers.gradient_based import (
    Gradients,
    GradientSolver,
    check_affordable,
    given_step,
)
from simjax._src.solvers.sample_average import quasi_newton as quasi_newton
from simjax._src.solvers.space import Reading, Space, read
from simjax._src.util.arrays import as_count
from simjax._src.util.checks import settle_count
from simjax._src.util.keys import as_key, as_words

_FEWEST_EVALUATIONS = 4
SMALLEST_SAMPLE = 4


class Frozen(NamedTuple):
    """The state of sample average approximation."""

    gradients: Gradients
    key: Array  # of the sample, as raw key data
    size: Array  # of the sample
    optimizer: quasi_newton.BFGS
    layout: Sample | None = None  # of the sample, if a scheme spreads it


def _value_and_gradient(
    estimator: Estimator, objective: Objective, setting: Setting, key: Array
) -> tuple[Array, Array]:
    value, gradient = estimator._sample(objective, setting, key)
    return objective(setting.point, key) if estimator._perturbs else value, gradient


@dataclasses.dataclass(frozen=True, kw_only=True)
class SAA(GradientSolver):
    """Sample average approximation: minimise the mean over one frozen sample, by quasi-Newton.

    Choose it for a smooth or kinked objective whose coordinates interact strongly, where gradient
    steps would crawl. It stops as "converged" once the sample's optimum is found, which may leave
    budget unused. Sources: Kim (2006), section 5; Fu's handbook, chapter 8; Lewis and Overton
    (2013) for the line search. The default sample size is ours.

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        sample_size: Replications in the sample. By default, the most that leave enough evaluations.
        sampling: "mc", or a scheme of `sj.sampling` or its name. The sample is one set of its
            points, so the history has no standard errors; or else twins, and of even size.
        common_keys: Only for the pilot and the two ends of a difference: the sample stays frozen.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return abs(x - sj.random.exponential(key))  # least at the median, 0.69
        >>> result = sj.solve(sj.Problem(loss, 5.0), 0, solver="saa", budget=10**6)
        >>> print(f"{result.x:.1f}", result.status)
        0.7 converged
    """

    name = "saa"
    sample_size: int | None = None
    sampling: Any = "mc"

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "sample_size", 1)
        if (self.sample_size or 2) % self._unit:
            raise ValueError(f"sample_size={self.sample_size} is odd. Twins need an even one.")

    @property
    def _unit(self) -> int:
        return 2 if isinstance(as_scheme(self.sampling), Antithetic) else 1

    @property
    def _searches(self) -> int:
        return 1

    @property
    def _checking_calls(self) -> int:
        return key_reuse.REPLICATIONS * isinstance(as_scheme(self.sampling), PointSet)

    def _least_budget(self, problem: Problem) -> int:
        each = (self.sample_size or self._unit) * (self._least_calls(problem) + 1)
        return _FEWEST_EVALUATIONS * each + self._checking_calls

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Frozen, int]:
        def sample_size(estimator: Estimator, calls: int) -> int:
            draws = calls // calls_each(estimator, space) // self._searches
            evaluations = max(15 + 3 * min(len(space.start), 40), int(math.sqrt(draws) / 10))
            size = self.sample_size or max(draws // evaluations // self._unit, 1) * self._unit
            check_affordable(draws // size, estimator)
            return size

        objective, budget = space.objective, budget - self._checking_calls
        x = objective.decision(space.start)
        scheme = usable(as_scheme(self.sampling), objective.model, x, replication_key(key, 2))
        gradients, spent = self._choose(space, replication_key(key, 0), budget, sample_size)
        size = sample_size(gradients.estimator, budget - spent - gradients.reserve)
        search = first_sample(gradients, space, replication_key(key, 1), size)
        search = search._replace(layout=None if scheme is None else Sample.of(scheme, size))
        return search, spent + self._checking_calls

    def _advance(self, space: Space, search: Frozen, key: Array, remaining: Array) -> Outcome:
        optimizer, found = try_on_sample(space, search)
        calls = search.size * calls_each(search.gradients.estimator, space)
        return Outcome(
            search._replace(optimizer=optimizer),
            calls,
            found.mean[0],
            found.stderr[0],
            found.trouble,
            usable=found.trouble.count == 0,
            exhausted=remaining - calls < calls,
            converged=optimizer.converged,
        )

    def _best(self, search: Frozen) -> Array:
        return search.optimizer.best.point


@dataclasses.dataclass(frozen=True, kw_only=True)
class GrowingSamples(GradientSolver):
    """A search on one frozen sample after another."""

    sample_size: int | None = None

    _evens_lengths = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "sample_size", 2)

    def _least_budget(self, problem: Problem) -> int:
        size = self.sample_size or SMALLEST_SAMPLE
        return _FEWEST_EVALUATIONS * size * (self._least_calls(problem) + 1)


def first_sample(gradients: Gradients, space: Space, key: Array, size: int) -> Frozen:
    """The state of a search from the start, on the sample of this key."""
    words, optimizer = as_words(key), quasi_newton.begin(space.start)
    return Frozen(gradients, words, as_count(size), optimizer)


def calls_each(estimator: Estimator, space: Space) -> int:
    """The model calls in one replication of a value and its gradient."""
    return estimator._calls(space.objective) + estimator._perturbs


def try_on_sample(space: Space, search: Frozen) -> tuple[quasi_newton.BFGS, Reading]:
    """The optimizer after its next trial, and that trial's value and gradient on the sample."""
    estimator, optimizer = search.gradients.estimator, search.optimizer
    point = optimizer.trial(space.low, space.high)
    step = given_step(estimator, space)
    if step is None:  # the rate that balances bias and noise where paths jump
        rounding = 64 * jnp.finfo(point.dtype).eps * jnp.abs(point)
        step = jnp.maximum(0.2 * search.size**-0.2, rounding)
    baseline = jnp.nan_to_num(optimizer.best.value, posinf=0)
    setting = space.setting(point, step, baseline)

    def tasks(model: Model) -> Partial:
        return Partial(_value_and_gradient, estimator, space.objective.of(model), setting)

    model, layout = space.objective.model, search.layout
    task, each = (tasks(model), 1) if layout is None else layout.task(tasks, model, search.key)
    found = read(task, point, as_key(search.key), search.size // each, search.gradients.batch)
    if layout is not None and isinstance(layout.scheme, PointSet):
        found = found._replace(stderr=jax.tree.map(lambda error: error * jnp.nan, found.stderr))
    evaluation = quasi_newton.Evaluation(point, *found.mean)
    return quasi_newton.advance(optimizer, evaluation, space.low, space.high), found
