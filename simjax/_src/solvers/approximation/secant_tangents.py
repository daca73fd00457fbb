"""STAR-SA: a mix of a secant and the tangents at its ends."""

import dataclasses
import functools
from typing import Any, final

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from simjax._src.gradients.differences import over, quotient, side_key, window
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.model.objective import Objective
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Means
from simjax._src.solvers.approximation.classical import falling_gain
from simjax._src.solvers.approximation.recursion import Recursion
from simjax._src.solvers.approximation.schedules import Schedule
from simjax._src.solvers.approximation.step import Iterates, Setup


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class StarSA(Recursion):
    r"""Secant-tangents averaged: `RobbinsMonro` on a mix of a difference and direct gradients.

    Both come from the same runs, a perturbation either side of x, and are weighted by the inverse
    of their variances. Choose it when direct gradients are noisy and values are not. Sources: Chau,
    Qu and Fu (2014); Fu's handbook, section 6.4.5, whose weight is used without its misprinted
    correlation terms. In several dimensions each axis has its secant, and the tangents of all are
    pooled; that rule is ours.

    With the tangent $g^T_k$, the secant $g^S_k$, and their variances $v_T$ and $v_S$:

    $$x_{k+1} = \Pi(x_k - a_k (w g^S_k + (1 - w) g^T_k)), \quad w = v_T / (v_S + v_T)$$

    Args:
        estimator: The method for the tangents.
        noise: The root of the summed variances of one replication's gradient.
        value_noise: The standard deviation of one replication. `RobbinsMonro` has the other
            options.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver='star-sa', budget=10**5).x:.1f}")
        3.0
    """

    name = "star-sa"
    lipschitz: float | None = None
    convexity: float | None = None
    noise: float | None = None
    value_noise: float | None = None

    def _own_gain(self, setup: Setup, estimator: Estimator) -> Schedule:
        return falling_gain(setup, estimator, self.convexity, self.output)

    def _needed(self) -> tuple[str, ...]:
        return *super()._needed(), "noise", "value_noise"

    def _needs_lengths(self) -> bool:
        return self._needs_pilot() or self.perturbation is None

    def _calls(self, estimator: Estimator, flat: FlatProblem) -> int:
        return 2 * len(flat.start) * estimator.calls(flat.objective)

    def _gradient(
        self, flat: FlatProblem, search: Iterates, key: Array, batch: Any
    ) -> tuple[Means, dict[str, Any]]:
        setting = flat.setting(search.point, self._step(flat, search), search.baseline)
        (below, above), constants = window(setting), search.setup.constants
        # Each coordinate has its share of the noise, and pools the tangents of all the axes.
        tangents = constants.noise / len(below) * (above - below) / 2
        weight = jnp.nan_to_num(tangents / jnp.hypot(constants.value_noise, tangents)) ** 2
        mixed = _common_mix if self.common_keys else _independent_mix
        task = Partial(mixed, search.gradients.estimator, flat.objective, setting, weight)
        return flat.evaluator.mean(task, search.point, key, batch, search.gradients.batch), {}


def _mix(
    common: bool,
    estimator: Estimator,
    objective: Objective,
    setting: Setting,
    weight: Array,
    key: Array,
) -> tuple[Array, Array]:
    (below, above), size = window(setting), len(setting.point)
    ends = jnp.concatenate([above, below])

    def at_end(index: Array) -> tuple[Array, Array]:
        moved = jnp.where(jnp.arange(size) == index % size, ends[index], setting.point)
        own = key if common else side_key(key, index)
        return estimator.sample(objective, setting._replace(point=moved), own)

    values, tangents = over(at_end, 2 * size)
    secants = quotient(values[:size] - values[size:], above - below, setting)
    return values.mean(0), weight * secants + (1 - weight) * tangents.mean(0)


_common_mix, _independent_mix = functools.partial(_mix, True), functools.partial(_mix, False)
