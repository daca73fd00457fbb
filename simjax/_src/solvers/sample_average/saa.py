"""Sample average approximation on one frozen sample, from one start or from several."""

import dataclasses
import math
from typing import Any, NamedTuple, final

import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._src.gradients.estimator import Estimator
from simjax._src.model import key_reuse
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.sampling.running import Sample, usable
from simjax._src.sampling.schemes import Antithetic, PointSet, as_scheme
from simjax._src.solvers.gradient_based import check_affordable, plan_gradients
from simjax._src.solvers.sample_average import quasi_newton
from simjax._src.solvers.sample_average.frozen import (
    Frozen,
    SampleAverage,
    calls_each,
    first_sample,
    try_on_sample,
)
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose
from simjax._src.util.checks import settle_count

_REACH = 4  # in lengths, where a bound is missing


class Starts(NamedTuple):
    """The state of multistart SAA."""

    sample: Frozen
    champion: quasi_newton.Evaluation
    finished: Array  # starts
    calls: Array  # from this start


def random_start(flat: FlatProblem, key: Array) -> Array:
    """A uniform point within the bounds, or within a few lengths of x0 where one is missing."""
    low = jnp.where(jnp.isfinite(flat.low), flat.low, flat.start - _REACH)
    high = jnp.where(jnp.isfinite(flat.high), flat.high, flat.start + _REACH)
    share = random.uniform(key, shape=low.shape).astype(low.dtype)
    return flat.clip(low + share * (high - low))


def saa_step(flat: FlatProblem, search: Frozen, remaining: Array) -> Outcome:
    """One trial of the quasi-Newton method on the sample's mean."""
    optimizer, found = try_on_sample(flat, search)
    calls = search.size * calls_each(search.gradients.estimator, flat)
    return Outcome(
        search._replace(optimizer=optimizer),
        calls,
        found.mean[0],
        found.stderr[0],
        found.nonfinite,
        usable=found.nonfinite.count == 0,
        exhausted=remaining - calls < calls,
        converged=optimizer.converged,
    )


def _unit(solver: "SAA | MultistartSAA") -> int:
    """What the sample's size must be a multiple of."""
    return 2 if isinstance(as_scheme(solver.sampling), Antithetic) else 1


def _checking_calls(solver: "SAA | MultistartSAA") -> int:
    return key_reuse.REPLICATIONS * isinstance(as_scheme(solver.sampling), PointSet)


def _check_size(solver: "SAA | MultistartSAA") -> None:
    settle_count(solver, "sample_size", 1)
    if (solver.sample_size or 2) % _unit(solver):
        raise ValueError(f"sample_size={solver.sample_size} is odd. Twins need an even one.")


def _frozen(
    solver: "SAA | MultistartSAA", flat: FlatProblem, key: Array, budget: int, searches: int
) -> tuple[Frozen, int]:
    """The sample that so many searches can afford, and the model calls that planning it took."""

    def sample_size(estimator: Estimator, calls: int) -> int:
        draws, unit = calls // calls_each(estimator, flat) // searches, _unit(solver)
        evaluations = max(15 + 3 * min(flat.size, 40), int(math.sqrt(draws) / 10))
        size = solver.sample_size or max(draws // evaluations // unit, 1) * unit
        check_affordable(draws // size, estimator)
        return size

    objective, budget = flat.objective, budget - _checking_calls(solver)
    x = objective.decision(flat.start)
    scheme = usable(as_scheme(solver.sampling), objective.model, x, replication_key(key, 2))
    gradients, spent = plan_gradients(solver, flat, replication_key(key, 0), budget, sample_size)
    size = sample_size(gradients.estimator, budget - spent - gradients.reserve)
    search = first_sample(gradients, flat, replication_key(key, 1), size)
    search = search._replace(layout=None if scheme is None else Sample.of(scheme, size))
    return search, spent + _checking_calls(solver)


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class SAA(SampleAverage):
    r"""Sample average approximation: minimise the mean over one frozen sample, by quasi-Newton.

    Choose it for a smooth or kinked objective whose coordinates interact strongly, where gradient
    steps would crawl. It stops as "converged" once the sample's optimum is found, which may leave
    budget unused. Sources: Kim (2006), section 5; Fu's handbook, chapter 8; Lewis and Overton
    (2013) for the line search. The default sample size is ours.

    On $n$ keys that never change, it solves

    $$\min_x \frac{1}{n} \sum_{i=1}^n F(x, \text{key}_i)$$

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
    sampling: Any = "mc"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_size(self)

    def _least_budget(self, flat: FlatProblem) -> int:
        return self._least_on_samples_of(flat, _unit(self)) + _checking_calls(self)

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Frozen, int]:
        return _frozen(self, flat, key, budget, 1)

    def _advance(self, flat: FlatProblem, search: Frozen, key: Array, remaining: Array) -> Outcome:
        return saa_step(flat, search, remaining)

    def _best(self, search: Frozen) -> Array:
        return search.optimizer.best.point


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class MultistartSAA(SampleAverage):
    r"""Multistart SAA: the best of one frozen sample's local optima, from x0 and random starts.

    Choose it for a smooth objective with a few basins, of which "saa" finds only the nearest. The
    starts are uniform in the bounds. Source: Fu's handbook, section 8.4.3; the sharing of the
    budget is ours.

    With $x_j$ the local optimum of the sample from the start $j$, the answer is

    $$\arg\min_{x_j} \bar F(x_j)$$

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
    sampling: Any = "mc"

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "starts", 1)
        _check_size(self)

    def _least_budget(self, flat: FlatProblem) -> int:
        return self.starts * (self._least_on_samples_of(flat, _unit(self)) + _checking_calls(self))

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Starts, int]:
        (sample, spent), zero = _frozen(self, flat, key, budget, self.starts), jnp.zeros((), int)
        return Starts(sample, sample.optimizer.best, zero, zero), spent

    def _advance(self, flat: FlatProblem, search: Starts, key: Array, remaining: Array) -> Outcome:
        outcome = saa_step(flat, search.sample, remaining)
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
        fresh = quasi_newton.begin(random_start(flat, key))
        sample = outcome.search._replace(optimizer=choose(over, fresh, optimizer))
        last = search.finished + over == self.starts
        return outcome._replace(
            search=Starts(sample, champion, search.finished + over, jnp.where(over, 0, calls)),
            converged=last & optimizer.converged,
            exhausted=outcome.exhausted | last,
        )

    def _best(self, search: Starts) -> Array:
        return search.champion.point
