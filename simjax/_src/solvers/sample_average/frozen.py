"""What the searches on frozen samples share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from simjax._src.gradients.choice import as_estimator
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.model.objective import Objective
from simjax._src.model.program import Model
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Means
from simjax._src.sampling.running import Sample
from simjax._src.sampling.schemes import PointSet
from simjax._src.solvers.base import Solver
from simjax._src.solvers.gradient_based import (
    Gradients,
    least_calls,
    step_on_sample,
)
from simjax._src.solvers.sample_average import quasi_newton
from simjax._src.util.arrays import as_count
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
    value, gradient = estimator.sample(objective, setting, key)
    return objective(setting.point, key) if estimator.perturbs else value, gradient


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleAverage(Solver):
    """The options of the searches that follow the gradient of a frozen sample's mean."""

    estimator: Any = "auto"
    sample_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        as_estimator("estimator", self.estimator)

    def _gradients(self, search: Any) -> Gradients:
        return getattr(search, "sample", search).gradients

    def _least_budget(self, flat: FlatProblem) -> int:
        return self._least_on_samples_of(flat, SMALLEST_SAMPLE)

    def _least_on_samples_of(self, flat: FlatProblem, size: int) -> int:
        each = least_calls(self.estimator, flat) + 1
        return _FEWEST_EVALUATIONS * (self.sample_size or size) * each


def first_sample(gradients: Gradients, flat: FlatProblem, key: Array, size: int) -> Frozen:
    """The state of a search from the start, on the sample of this key."""
    words, optimizer = as_words(key), quasi_newton.begin(flat.start)
    return Frozen(gradients, words, as_count(size), optimizer)


def calls_each(estimator: Estimator, flat: FlatProblem) -> int:
    """The model calls in one replication of a value and its gradient."""
    return estimator.calls(flat.objective) + estimator.perturbs


def try_on_sample(flat: FlatProblem, search: Frozen) -> tuple[quasi_newton.BFGS, Means]:
    """The optimizer after its next trial, and that trial's value and gradient on the sample."""
    estimator, optimizer = search.gradients.estimator, search.optimizer
    point = optimizer.trial(flat.low, flat.high)
    step = step_on_sample(estimator, flat, point, search.size)
    baseline = jnp.nan_to_num(optimizer.best.value, posinf=0)
    setting = flat.setting(point, step, baseline)

    def tasks(model: Model) -> Partial:
        return Partial(_value_and_gradient, estimator, flat.objective.of(model), setting)

    model, layout = flat.objective.model, search.layout
    task, each = (tasks(model), 1) if layout is None else layout.task(tasks, model, search.key)
    found = flat.evaluator.mean(
        task, point, as_key(search.key), search.size // each, search.gradients.batch
    )
    if layout is not None and isinstance(layout.scheme, PointSet):
        found = found._replace(stderr=jax.tree.map(lambda error: error * jnp.nan, found.stderr))
    evaluation = quasi_newton.Evaluation(point, *found.mean)
    return quasi_newton.advance(optimizer, evaluation, flat.low, flat.high), found
