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
from simjax._src.gradients.choice import Choice
from simjax._src.gradients.contest import contest, has_no_jumps
from simjax._src.gradients.differences import FiniteDifferences
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import flow, flow_at
from simjax._src.gradients.jumps.estimator import Jump, KernelGap, kernel_bias, sites_for
from simjax._src.gradients.ladder import random_directions
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.running import (
    JUMP_ROUNDING,
    Request,
    Tuning,
    request,
    run_estimator,
    tuned,
    with_baseline,
)
from simjax._src.gradients.score import ScoreFunction, weighted_path
from simjax._src.gradients.validity import Verdict, judge_ipa
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.kept import without_kept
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
        if name not in ("layout", "model", "output", "size"):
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
    differences, on common keys, of a gradient that is unbiased near x ("fd"), such as the jump
    estimator's; or the second-order likelihood ratio where the first-order one is chosen
    ("score"). It refuses a model that has no such gradient. Each entry's difference has its own
    step, so "fd" takes 2d² gradients a replication in d coordinates: pass as x only those that you
    need. Source: Fu's handbook, section 5.3.4. The arguments are those of `sj.gradient`.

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
    facts = flow_at(flat, setting.point)
    smooth = not (facts.jumps or facts.kinked or facts.steep)
    scorable, reason, inner = not flow(flat, frozen=True).kinked, "", None
    if method == "auto" and smooth:
        method, reason = "ipa", "The paths are smooth, so they can be differentiated twice."
    elif method in ("auto", "fd"):
        inner = _valid_nearby(call)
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

    if inner and method == "fd":
        found, estimate = _differenced(inner, call)
    else:
        setting = (
            with_baseline(flat, setting, call.pilot_key(4), call.n)
            if method == "score"
            else setting
        )
        task = Partial(_nested_ipa if method == "ipa" else _second_score, flat, setting)
        found = summarize(task, call.key, call.n)
        estimate = found.estimate(task)
    found.warn_of_nonfinite("output or derivative")
    how, shaped = Method(method, reason), functools.partial(nested, flat.layout)
    return reshaped(estimate, shaped, nonfinite=found.nonfinite, method=how)


def _valid_nearby(call: Request) -> Tuning:
    """The policy's gradient, among those that are unbiased around x and not only at it.

    At an optimum, jumps may add nothing to the gradient and most of the curvature.
    """
    if is_tracing():
        raise TypeError("Differences of gradients need a pilot, so call sj.hessian outside jit.")
    found, (point, low, high, lengths, _) = judge_ipa(call.objective, call.setting), call.setting
    if found.verdict == Verdict.PROVEN and not found.facts.steep:
        return tuned(Choice(IPA()), call)
    why = found.reason
    if found.verdict != Verdict.MISSING:
        moves = random_directions(lengths / 2, call.pilot_key(5), 1)[0]
        points = (np.clip(point + side * moves, low, high).astype(point.dtype) for side in (1, -1))
        if all(has_no_jumps(call._replace(setting=call.setting._replace(point=x))) for x in points):
            return tuned(Choice(IPA()), call)
    return contest(why, call, differences=False)


def _differenced(inner: Tuning, call: Request) -> tuple[Summary, Estimate]:
    setting = call.setting._replace(step=inner.step, baseline=inner.baseline)
    rows, summaries = [], []
    for entry in np.arange(call.objective.layout.size, dtype=np.int32):
        of_gradient: Any = _GradientEntry(inner.estimator, call.objective, setting, entry)
        own = call._replace(objective=of_gradient)
        found, stderr = run_estimator(tuning := tuned(Choice(FiniteDifferences()), own), own)
        if isinstance(inner.estimator, Jump):
            size = np.finfo(setting.point.dtype).eps * np.hypot(found.mean[0], found.spread[0])
            stderr = np.hypot(stderr, JUMP_ROUNDING * size / (2 * tuning.step))
        if isinstance(inner.estimator, Jump) and sites_for(call.objective).kernels:
            gap = _GradientEntry(KernelGap(), call.objective, setting, entry)
            lost = summarize(tuning.task(gap, own.setting), call.pilot_key(6), call.n)  # type: ignore[arg-type]
            stderr = np.hypot(stderr, kernel_bias(lost.mean[1], lost.stderr[1]))
        both = found.estimate(tuning.task(own.objective, own.setting))
        rows.append(reshaped(both, operator.itemgetter(1), stderr=stderr))
        summaries.append(found)
    # Each mixed derivative was estimated both ways round. The mean's error is at most the errors'.
    worst = max(summaries, key=lambda found: found.nonfinite)
    return worst, reshaped(stacked(rows), lambda matrix: (matrix + matrix.T) / 2)


def nested(layout: Layout, matrix: Any) -> Any:
    """A symmetric matrix as a pytree like x whose leaves are pytrees like x."""
    module: Any = np if isinstance(matrix, np.ndarray) else jnp
    return without_kept(
        jax.tree.map(
            lambda rows: layout.unravel(module.moveaxis(rows, 0, -1)), layout.unravel(matrix)
        )
    )
