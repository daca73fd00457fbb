"""STAR-SA: a mix of a secant and the tangents at its ends."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.objective import Objective
from simjax._src.gradients.differences import over, side_key, slope, window
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.solvers.approximation.classical import RobbinsMonro
from simjax._src.solvers.approximation.recursion import Iterates
from simjax._src.solvers.space import Reading, Space


@dataclasses.dataclass(frozen=True, kw_only=True)
class StarSA(RobbinsMonro):
    """Secant-tangents averaged: `RobbinsMonro` on a mix of a difference and direct gradients.

    Both come from the same runs, a perturbation either side of x, and are weighted by the inverse
    of their variances. Choose it when direct gradients are noisy and values are not. Sources: Chau,
    Qu and Fu (2014); Fu's handbook, section 6.4.5, whose weight is used without its misprinted
    correlation terms. In several dimensions each axis has its secant, and the tangents of all are
    pooled; that rule is ours.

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
    noise: float | None = None
    value_noise: float | None = None

    def _needed(self) -> tuple[str, ...]:
        return *super()._needed(), "noise", "value_noise"

    def _needs_lengths(self) -> bool:
        return self._needs_pilot() or self.perturbation is None

    def _calls(self, estimator: Estimator, space: Space) -> int:
        return 2 * len(space.start) * estimator._calls(space.objective)

    def _read(self, space: Space, search: Iterates, key: Array) -> tuple[Reading, dict[str, Any]]:
        setting = space.setting(search.point, self._step(space, search), search.baseline)
        (below, above), constants = window(setting), search.course.constants
        # Each coordinate has its share of the noise, and pools the tangents of all the axes.
        tangents = constants.noise / len(below) * (above - below) / 2
        weight = jnp.nan_to_num(tangents / jnp.hypot(constants.value_noise, tangents)) ** 2
        mixed = _common_mix if self.common_keys else _independent_mix
        task = Partial(mixed, search.gradients.estimator, space.objective, setting, weight)
        return self._read_task(task, search, key), {}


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
        return estimator._sample(objective, setting._replace(point=moved), own)

    values, tangents = over(at_end, 2 * size)
    secants = slope(values[:size] - values[size:], above - below, setting)
    return values.mean(0), weight * secants + (1 - weight) * tangents.mean(0)


_common_mix, _independent_mix = functools.partial(_mix, True), functools.partial(_mix, False)
