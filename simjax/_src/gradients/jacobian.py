"""The derivatives of several outputs."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import check_room, hosted
from simjax._src.engine.host import summarize
from simjax._src.gradients import pathwise
from simjax._src.gradients.flow import flow_at
from simjax._src.gradients.gradient import gradient
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.bounds import flat_bounds
from simjax._src.model.kept import keeping_all_but_reals, without_kept
from simjax._src.model.layout import Layout, ravel
from simjax._src.model.objective import Objective
from simjax._src.model.program import trace
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, Method, reshaped, stacked
from simjax._src.util.arrays import numpy_for
from simjax._src.util.checks import as_integer


@hosted
def jacobian(
    model: Any, x: Any, key: Any, *, n: int, method: Any = "auto", bounds: Any = None
) -> Estimate:
    """Estimate the derivative in `x` of the expectation of every output of `model(x, key)`.

    Choose it when the model returns a dict or an array. As in `jax.jacobian`, the estimate is
    shaped like the output, with a pytree like x at each leaf. If no output can jump, one run of IPA
    gives them all. Otherwise each entry gets its own `sj.gradient`, whose arguments these are, on
    the same keys. Source: Fu's handbook, chapter 5.

    Returns:
        An `Estimate` with a derivative for each output and each number in `x`.

    Example:
        >>> import simjax as sj
        >>> def job(mean, key):
        ...     time = sj.random.exponential(key, mean)
        ...     return {"time": time, "late": time > 1}
        >>> found = sj.jacobian(job, 1.0, 0, n=200_000)
        >>> print(f"{found.mean['time']:.1f} {found.mean['late']:.2f}")
        1.0 0.37
    """
    x = keeping_all_but_reals(x)
    n, (point, layout) = as_integer("n", n, 2, NEEDS_TWO), ravel("x", x)
    flat_bounds(bounds, "x", point, layout)
    traced = trace(model, layout.unravel(point))
    outputs, scale = Layout.of(traced.program.outputs), np.ones((), point.dtype)
    check_room(
        f"A Jacobian of {outputs.size:,} outputs in {layout.size:,} entries of x",
        outputs.size * layout.size,
    )
    objectives = [Objective(traced, scale, layout, place) for place in range(len(outputs.shapes))]

    def shaped(rows: Any) -> Any:
        module = numpy_for(rows)
        return jax.tree.map(
            lambda columns: without_kept(layout.shown(module.moveaxis(columns, 0, -1))),
            outputs.unravel(rows.T),
        )

    facts = [flow_at(each, point) for each in objectives]
    if method in ("auto", "ipa") and not any(each.jumps or each.steep for each in facts):
        run = summarize(task := Partial(_of_path, objectives[0], point), key, n)
        if is_tracing() or not run.nonfinite:
            how = Method("ipa", "x reaches the outputs only through continuous operations.")
            return reshaped(run.estimate(task), shaped, method=how)

    options = {"n": n, "method": method, "bounds": bounds}
    found = [
        gradient(Partial(entry, model, index), x, key, **options)
        for place, shape in enumerate(outputs.shapes)
        for entry in [functools.partial(_entry, place)]
        for index in np.arange(math.prod(shape), dtype=np.int32)
    ]
    module: Any = jnp if is_tracing() else np
    methods = dict.fromkeys(each.method for each in found if each.method)
    how = Method(", ".join(methods), " ".join(each.reason for each in methods))
    nonfinite = functools.reduce(module.maximum, (each.nonfinite for each in found))
    return reshaped(stacked(found), shaped, nonfinite=nonfinite, method=how)


def _of_path(first: Objective, point: Array, key: Array) -> Array:
    model, layout = first.model, first.layout
    count = Layout.of(model.program.outputs).size

    def path(point: Array, key: Array) -> Array:
        return jnp.hstack(list(map(jnp.ravel, jax.tree.leaves(model(layout.unravel(point), key)))))

    values, rows = pathwise.jacobian(path, model.program, point, key, count)
    return rows + 0 * values[:, None]  # so that an output of NaN is reported


def _entry(place: int, model: Any, index: Array, x: Any, key: Array) -> Array:
    return jnp.ravel(jax.tree.leaves(model(x, key))[place])[index]
