"""Derivatives of a steady-state mean, by likelihood ratios over regenerative cycles."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import summarize
from simjax._src.gradients import choice
from simjax._src.gradients.flow import flow
from simjax._src.gradients.hessian import nested
from simjax._src.gradients.running import request
from simjax._src.gradients.score import ScoreFunction, weighted_path
from simjax._src.model.identity import Fixed
from simjax._src.model.objective import Objective, flat_objective
from simjax._src.stats.estimate import Estimate, Method, reshaped


def _cycles(order: Fixed, outputs: tuple[Objective, ...], point: Array, key: Array) -> list:
    """For the total and the length: each cycle's value, and its derivatives up to `order`."""

    def differentiated(lower: Callable[..., tuple]) -> Callable[..., tuple]:
        def higher(point: Array, key: Array) -> tuple:
            derivative, earlier = jax.jacfwd(lower, has_aux=True)(point, key)
            return derivative, [*earlier, derivative]

        return higher

    def of(objective: Objective) -> list:
        def path(point: Array, key: Array) -> tuple:
            value = weighted_path(objective, 0)(point, key)
            return value, [value]

        highest = differentiated(path if order.value == 1 else differentiated(path))
        return highest(point, key)[1]

    return list(map(of, outputs))


def _ratio(means: list) -> tuple[Array, Array]:
    """The ratio of the two means, and its highest derivative, from theirs."""
    total, length = means
    ratio = total[0] / length[0]
    derivative = (total[1] - ratio * length[1]) / length[0]
    if len(total) == 2:
        return ratio, derivative
    cross = jnp.outer(derivative, length[1])
    return ratio, (total[2] - ratio * length[2] - cross - cross.T) / length[0]


def _influence(cycles: Partial, means: list, key: Array) -> Any:
    """Each cycle's first-order effect on the estimate, whose spread gives the standard error."""
    return jax.jvp(_ratio, (means,), (cycles(key),))[1]


@hosted
def regenerative(cycle: Any, x: Any, key: Any, *, n: int, order: int = 1) -> Estimate:
    """Estimate the derivative of a steady-state mean, E[total] / E[length], from `n` cycles.

    `cycle(x, key)` runs from one regeneration to the next, such as one busy period of a queue, and
    returns `{"total": ..., "length": ...}`. x must act through `sj.random` laws, as for the score
    function. Choose it over one long run, on which the score's variance grows without limit.
    `order=2` gives second derivatives, and the result's `value` is the mean itself. Source: Fu's
    handbook, section 5.3.4, whose second-order formula omits the cross terms that are kept here.

    Returns:
        An `Estimate` of the gradient, shaped like `x`.

    Example:
        >>> import simjax as sj
        >>> def machine(mean_uptime, key):  # then a repair of length 1
        ...     uptime = sj.random.exponential(key, mean_uptime)
        ...     return {"total": uptime, "length": uptime + 1}
        >>> print(f"{sj.gradients.regenerative(machine, 1.0, 0, n=1_000_000).mean:.2f}")
        0.25
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    call = request(cycle, x, key, n, None, "total")
    point, layout = call.setting.point, call.objective.layout
    outputs = (call.objective, flat_objective(cycle, "x", x, "length")[0])
    for objective in outputs:
        choice.refuse_if_invalid(ScoreFunction(), objective, point, call.pilot_key(0))
        if order == 2 and flow(objective, frozen=True).kinked:
            raise ValueError("order=2 cannot be used: x's direct effect on the cycle has kinks.")
    cycles = Partial(_cycles, Fixed(order), outputs, point)
    found = summarize(cycles, call.key, call.n)
    found.warn_of_nonfinite("output or derivative")
    means = jax.tree.map(lambda mean: jnp.asarray(mean, point.dtype), found.mean)
    ratio, derivative = jax.tree.map(lambda each: np.asarray(each, float)[()], _ratio(means))
    task = Partial(_influence, cycles, means)
    both = summarize(task, call.key, call.n).estimate(task)
    both = dataclasses.replace(both, mean=(ratio, derivative), nonfinite=found.nonfinite)
    shaped = layout.unravel if order == 1 else lambda matrix: nested(layout, matrix)
    return reshaped(
        both,
        lambda pair: shaped(pair[1]),
        method=Method("score", "Likelihood ratios over regenerative cycles."),
        value=reshaped(both, operator.itemgetter(0)),
    )
