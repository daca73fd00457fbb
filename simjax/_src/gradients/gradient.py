"""The gradient of a model's expected output."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.bounds import flat_bounds
from simjax._src.engine.causes import causes_by_number
from simjax._src.engine.host import Summary
from simjax._src.engine.model import Model, pilot_key
from simjax._src.engine.objective import Objective, flat_objective
from simjax._src.estimation.means import NEEDS_TWO
from simjax._src.gradients.choice import (
    as_estimator,
    choose_estimator,
    pilot_size,
    proven_ipa,
    with_baseline,
    without_ipa,
)
from simjax._src.gradients.differences import FiniteDifferences
from simjax._src.gradients.estimator import Estimator, Setting, gradient_task
from simjax._src.gradients.ladder import Probe, best_steps, climb, natural_steps, random_directions
from simjax._src.gradients.pathwise import IPA
from simjax._src.sampling.running import check_count, freedom, summarize_under, usable
from simjax._src.sampling.schemes import Scheme, as_scheme
from simjax._src.stats.estimate import Estimate, Method
from simjax._src.util.checks import as_integer, warn
from simjax._src.util.internals import is_tracing
from simjax._src.util.keys import as_words


class Request(NamedTuple):
    """A call's checked arguments. `setting.step` holds the natural lengths of x."""

    objective: Objective
    setting: Setting
    key: Any  # as raw words
    n: int
    scheme: Scheme | None = None  # of the main run; pilots are plain

    def pilot_key(self, number: int) -> Array:
        """A key that is independent of the main run's."""
        return pilot_key(self.key, number)


def request(model: Any, x: Any, key: Any, n: Any, bounds: Any, objective: str | None) -> Request:
    """Check the arguments that all the derivative functions share."""
    return _with_lengths(_checked(model, x, key, n, bounds, objective))


def _with_lengths(call: Request) -> Request:
    if is_tracing():
        return call
    lengths = natural_steps(call.setting).astype(call.setting.point.dtype)
    return call._replace(setting=call.setting._replace(step=lengths))


def _checked(model: Any, x: Any, key: Any, n: Any, bounds: Any, objective: str | None) -> Request:
    n, key = as_integer("n", n, 2, NEEDS_TWO), as_words(key)
    flat, point = flat_objective(model, "x", x, objective)
    low, high = flat_bounds(bounds, "x", point, flat.layout)
    setting = Setting(
        point, low, high, np.zeros(len(point), point.dtype), np.zeros((), point.dtype)
    )
    return Request(flat, setting, key, n)


def gradient(
    model: Any,
    x: Any,
    key: Any,
    *,
    n: int,
    method: Any = "auto",
    bounds: Any = None,
    objective: str | None = None,
    sampling: Any = "mc",
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the gradient in `x` of the expectation of `model(x, key)`.

    Automatic differentiation is wrong, with no sign of it, when a replication's output can jump as
    x moves. So "auto" uses it (IPA) only if the model's code rules jumps out or a test finds no
    bias; otherwise the score function or weak derivatives, where valid; and otherwise central
    differences. The result's `method` and `method.reason` tell which and why. Source: Fu's
    handbook, chapter 5.

    Args:
        model: A pure function `model(x, key)` that runs one replication.
        x: The decision: any pytree of numbers. The estimate has its shape.
        key: A JAX key or an integer seed.
        n: The number of replications of the estimator. Tests and pilots come on top.
        method: "auto", "ipa", "score", "weak", "fd", "sp", or an estimator from `sj.gradients`.
        bounds: `(low, high)`: differences never run the model outside them.
        objective: The output to differentiate, if the model returns a dict.
        sampling: "mc", or a scheme of `sj.sampling` or its name, as for `sj.estimate`.
        chunk_size: How many replications run side by side. It changes speed and memory only.

    Example:
        >>> import simjax as sj
        >>> def late(mean_time, key):  # autodiff would say 0
        ...     return sj.random.exponential(key, mean_time) > 1.0
        >>> print(f"{sj.gradient(late, 1.0, 0, n=1_000_000).mean:.2f}")
        0.37
    """
    asked = as_estimator("method", method)
    call = _checked(model, x, key, n, bounds, objective)
    scheme, flat = as_scheme(sampling), call.objective
    check_count(scheme, call.n)
    if scheme is not None:
        x = flat.decision(call.setting.point)
        call = call._replace(scheme=usable(scheme, flat.model, x, call.key))
    choice = proven_ipa(asked, call.objective, call.setting)
    if choice is None:
        call = _with_lengths(call)
        choice = choose_estimator(asked, call.objective, call.setting, call.pilot_key(0), call.n)
    found, stderr = run_estimator(choice.estimator, call, chunk_size)
    if asked is None and isinstance(choice.estimator, IPA) and only_gradients_failed(found):
        why = "IPA was not finite where the model was; sj.check_gradient says why."
        call = _with_lengths(call)
        choice = without_ipa(why, call.objective, call.setting, call.pilot_key(0), call.n)
        found, stderr = run_estimator(choice.estimator, call, chunk_size)

    estimator, unravel = choice.estimator, call.objective.layout.unravel
    advice = " Differences run it beside x: give bounds." if estimator.perturbs else ""
    why_not = causes_by_number(flat.model, flat.decision(call.setting.point), call.key)
    found.warn_of_nonfinite("output or gradient", advice, None if scheme else why_not)
    counts = {"n": call.n, "nonfinite": found.nonfinite, "degrees_of_freedom": freedom(found)}
    value = Estimate(found.mean[0], found.stderr[0], **counts)
    return Estimate(
        unravel(found.mean[1]),
        unravel(stderr),
        method=Method(estimator.name, choice.reason),
        value=None if estimator.perturbs else value,
        **counts,
    )


def only_gradients_failed(found: Summary) -> bool:
    """Whether some gradients were not finite although every value was."""
    return not is_tracing() and bool(found.nonfinite and np.isfinite(found.mean[0]))


def run_estimator(
    estimator: Estimator, call: Request, chunk_size: int | None = None
) -> tuple[Summary, Any]:
    """The values and gradients, and the gradient's standard error with any known bias in it."""
    objective, setting, bias = call.objective, call.setting, None
    if estimator._needs_baseline:
        setting = with_baseline(objective, setting, call.pilot_key(1), call.n)
    if estimator.perturbs:
        given = getattr(estimator, "step", None)
        steps, bias = (given, None) if given else _pilot_steps(estimator, call)
        setting = setting._replace(
            step=np.broadcast_to(steps, len(setting.point)).astype(setting.point.dtype)
        )

    def task(model: Model) -> Partial:
        return gradient_task(estimator, objective.of(model), setting)

    found = summarize_under(call.scheme, task, objective.model, call.key, call.n, chunk_size)
    checked = not (isinstance(estimator, IPA) or is_tracing() or found.nonfinite)
    if checked and np.all(found.mean[1] == 0) and np.all(found.spread[1] == 0):
        warn(
            "No difference was seen in any replication, so the gradient reads 0 ± 0. The output is "
            "flat around x, or changes too rarely for this n."
        )
    return found, found.stderr[1] if bias is None else np.hypot(found.stderr[1], bias)


def _pilot_steps(estimator: Estimator, call: Request) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's step, and a bound on the bias that it leaves."""
    if is_tracing():
        raise TypeError(
            "Under jit, vmap or grad no pilot can choose a step. Give one, as in "
            f"method=sj.gradients.{type(estimator).__name__}(step=0.01)."
        )
    setting, key = call.setting, call.pilot_key(2)
    lengths, directions = np.asarray(setting.step, float), None
    if not isinstance(estimator, FiniteDifferences):
        if len(lengths) > 1:
            directions = random_directions(lengths, key, 4).astype(setting.point.dtype)
    elif not estimator.central:  # one-sided, wherever there is room ahead
        setting = setting._replace(
            low=np.where(setting.point < setting.high, setting.point, setting.low)
        )
    probe = Probe(call.objective, setting, directions, getattr(estimator, "common_keys", True))
    top = lengths if directions is None else np.ones(len(directions))
    ladder = climb(probe, top, key, pilot_size(call.n))
    steps, bias = best_steps(ladder, call.n)
    if directions is None:
        return steps, np.where(lengths > 0, bias, 0)
    return steps.min() * lengths, bias[steps.argmin()] / np.where(lengths > 0, lengths, np.inf)
