"""Second derivatives of a model's expected output."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import check_room, hosted
from simjax._src.engine.host import summarize
from simjax._src.engine.summary import Summary
from simjax._src.gradients import choice
from simjax._src.gradients.differences import FiniteDifferences
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import flow
from simjax._src.gradients.primitives import sign_of_value
from simjax._src.gradients.running import Request, request, run_estimator, tuned
from simjax._src.gradients.score import ScoreFunction, weighted_path
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.layout import Layout
from simjax._src.model.objective import Objective
from simjax._src.model.program import Model
from simjax._src.stats.estimate import Estimate, Method, reshaped, stacked
from simjax._src.util.checks import one_of, warn


def _twice(path: Any, setting: Setting, key: Array) -> Array:
    return jax.jacfwd(jax.jacfwd(path))(setting.point, key)


def _nested_ipa(objective: Objective, setting: Setting, key: Array) -> Array:
    return _twice(objective.__call__, setting, key)


def _second_score(objective: Objective, setting: Setting, key: Array) -> Array:
    path = weighted_path(objective, setting.baseline)
    return _twice(path, setting, key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _GradientEntry:
    """One entry of an estimator's gradient. It stands in for an objective, to be differenced."""

    estimator: Estimator
    objective: Objective
    setting: Setting
    entry: Any

    def __getattr__(self, name: str) -> Any:
        if name not in ("layout", "model", "size"):
            raise AttributeError(name)
        return getattr(self.objective, name)

    def of(self, model: Model) -> "_GradientEntry":
        return dataclasses.replace(self, objective=self.objective.of(model))

    def __call__(self, point: Array, key: Array) -> Array:
        setting = self.setting._replace(point=point)
        return self.estimator.sample(self.objective, setting, key)[1][self.entry]


@hosted
def hessian(
    model: Any,
    x: Any,
    key: Any,
    *,
    n: int,
    method: str = "auto",
    bounds: Any = None,
    objective: str | None = None,
) -> Estimate:
    """Estimate the expectation's second derivatives in `x`, nested as by `jax.hessian`.

    Differentiating a path twice misses every kink: it gives 0 for a queue or a newsvendor. So
    "auto" does that ("ipa") only for paths that are provably smooth. Otherwise it takes
    differences, on common keys, of an unbiased gradient ("fd"), or the second-order likelihood
    ratio where the first-order one is chosen ("score"). It refuses a model that has no unbiased
    gradient. Each entry's difference has its own step, so "fd" takes 2d² gradients a replication in
    d coordinates: pass as x only those that you need. Source: Fu's handbook, section 5.3.4. The
    arguments are those of `sj.gradient`.

    Returns:
        An `Estimate` of the matrix, with a standard error for each entry.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def sales(order, key):
        ...     return jnp.minimum(order, sj.random.uniform(key, 0.0, 10.0))
        >>> print(f"{sj.hessian(sales, 4.0, 0, n=1_000_000).mean:.2f}")
        -0.10
    """
    one_of("method", method, ("auto", "ipa", "score", "fd"))
    call = request(model, x, key, n, bounds, objective)
    flat, setting = call.objective, call.setting
    check_room(f"A Hessian in {flat.layout.size:,} entries of x", flat.layout.size**2)
    facts = flow(flat, sign_of_value(setting.point))
    smooth, scorable = not (facts.jumps or facts.kinked), not flow(flat, frozen=True).kinked
    reason, inner = "", None
    if method == "auto" and smooth:
        method, reason = "ipa", "The paths are smooth, so they can be differentiated twice."
    elif method in ("auto", "fd"):
        inner = choice.choose_estimator(None, flat, setting, call.pilot_key(3), call.n)
        if inner.estimator.perturbs:
            raise ValueError(
                f"Second derivatives need an unbiased gradient, but {inner.reason} Remove the jump "
                "with sj.random.cdf or sj.gradients.smooth_indicator."
            )
        by_score = method == "auto" and scorable and isinstance(inner.estimator, ScoreFunction)
        method = "score" if by_score else "fd"
        reason = inner.reason if by_score else f"Differences of {inner.estimator.name!r} gradients."
    elif method == "ipa" and not smooth:
        warn("The model's paths have kinks or jumps, which nested IPA misses. Use method='auto'.")
    elif method == "score":
        choice.refuse_if_invalid(ScoreFunction(), flat, setting.point, call.pilot_key(3))
        if not scorable:
            raise ValueError(
                "Method 'score' cannot be used: x's direct effect has kinks. Use 'auto'."
            )

    if method == "score" or (inner and inner.estimator._needs_baseline):
        setting = choice.with_baseline(flat, setting, call.pilot_key(4), call.n)
    if inner and method == "fd":
        found, estimate = _differenced(inner.estimator, call._replace(setting=setting))
    else:
        task = Partial(_nested_ipa if method == "ipa" else _second_score, flat, setting)
        found = summarize(task, call.key, call.n)
        estimate = found.estimate(task)
    found.warn_of_nonfinite("output or derivative")
    how, shaped = Method(method, reason), functools.partial(nested, flat.layout)
    return reshaped(estimate, shaped, nonfinite=found.nonfinite, method=how)


def _differenced(estimator: Estimator, call: Request) -> tuple[Summary, Estimate]:
    if is_tracing():
        raise TypeError("Differences of gradients need a pilot, so call sj.hessian outside jit.")
    rows, summaries = [], []
    for entry in np.arange(call.objective.layout.size, dtype=np.int32):
        entry_of_gradient: Any = _GradientEntry(estimator, call.objective, call.setting, entry)
        own = call._replace(objective=entry_of_gradient)
        found, stderr = run_estimator(tuning := tuned(choice.Choice(FiniteDifferences()), own), own)
        both = found.estimate(tuning.task(entry_of_gradient, own.setting))
        rows.append(reshaped(both, operator.itemgetter(1), stderr=stderr))
        summaries.append(found)
    # Each mixed derivative was estimated both ways round. The mean's error is at most the errors'.
    worst = max(summaries, key=lambda found: found.nonfinite)
    return worst, reshaped(stacked(rows), lambda matrix: (matrix + matrix.T) / 2)


def nested(layout: Layout, matrix: Any) -> Any:
    """A symmetric matrix as a pytree like x whose leaves are pytrees like x."""
    module: Any = np if isinstance(matrix, np.ndarray) else jnp
    return jax.tree.map(
        lambda rows: layout.unravel(module.moveaxis(rows, 0, -1)), layout.unravel(matrix)
    )
