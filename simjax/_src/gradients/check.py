"""Whether automatic differentiation gives the right gradient for a model, and if not, why."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import summarize
from simjax._src.gradients import key_reuse
from simjax._src.gradients import primitives as known
from simjax._src.gradients.bias_test import FEWEST_REPLICATIONS, TOLERANCE, Trial
from simjax._src.gradients.estimator import gradient_task
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.running import Request, only_gradients_failed, pilot_size, request
from simjax._src.gradients.validity import Effort, Verdict, judge_ipa
from simjax._src.model.kept import without_kept
from simjax._src.stats.estimate import Estimate, Method
from simjax._src.util import formatting
from simjax._src.util.checks import as_integer, number_in, refuse_tracing

_MOST_AXES = 32
_MOST_PRINTED = 8
_NAN_GRADIENT = "a NaN gradient from an untaken branch"
_SMOOTH_IT = "replace the indicator by its probability with sj.random.cdf"
_REMEDIES = {
    known.COMPARISON: f"If it only takes a maximum, write jnp.maximum. Otherwise {_SMOOTH_IT}.",
    known.DISCRETE_DRAW: "Use method='score' or 'weak', which differentiate the law.",
    known.SINGULAR: "Keep its operand away from zero, as with jnp.maximum(operand, floor).",
    known.POLE: "Keep the divisor away from zero, as with jnp.maximum(divisor, floor).",
    known.LOOP_CONDITION: "Let x act only through sj.random laws, for 'score'; or use 'fd'.",
    known.CUSTOM_RULE: "Check the rule against the function, or remove it.",
    known.STOPPED: "Remove it: it hides part of the derivative.",
    _NAN_GRADIENT: "Make the branch's input safe too, as in jnp.sqrt(jnp.where(ok, value, 1.0)).",
    key_reuse.REUSE: "Those draws are not independent. Give each a key from jax.random.split.",
}
_ANY_REMEDY = "Use method='auto' or 'fd', which do not rely on the path."


class Finding(NamedTuple):
    """Something in the model's code that can spoil a gradient, and what to do about it."""

    what: str
    file: str
    line: int
    remedy: str


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """The report of `sj.check_gradient`. Print it.

    Attributes:
        verdict: "ok", "biased" or "inconclusive".
        reason: What the verdict rests on.
        ipa: The estimate by automatic differentiation.
        differences: The estimate by differences on the same keys; None if no test was needed. Past
            32 coordinates, both are gradients along four random directions.
        findings: Each has `what`, `file`, `line` and `remedy`.
    """

    verdict: str
    reason: str
    ipa: Estimate
    differences: Estimate | None
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        return formatting.table(lines_of(self))


def lines_of(check: GradientCheck) -> list[tuple[str, str]]:
    """The report as labelled lines."""
    rows = [("verdict", f"{check.verdict}. {check.reason}")]
    for label, found in (("IPA", check.ipa), ("differences", check.differences)):
        if found is not None:
            rows.append((label, formatting.with_errors(found.mean, found.stderr)))
    for finding in check.findings[:_MOST_PRINTED]:
        rows.append(("found", f"{finding.what} at {finding.file}:{finding.line}"))
        if check.verdict != "ok" or finding.what in (key_reuse.REUSE, _NAN_GRADIENT):
            rows.append(("  remedy", finding.remedy))
    if len(check.findings) > _MOST_PRINTED:
        rows.append(("", f"and {len(check.findings) - _MOST_PRINTED} more, in .findings"))
    if check.verdict != "ok":
        rows.append(("", "sj.gradient and sj.solve avoid IPA here unless you force it."))
    return rows


@hosted
def check_gradient(
    model: Any,
    x: Any,
    key: Any,
    *,
    n: int = 100_000,
    bounds: Any = None,
    objective: str | None = None,
    tolerance: float = TOLERANCE,
) -> GradientCheck:
    """Check whether automatic differentiation (IPA) gives the gradient of the expectation at `x`.

    Choose it before using `jax.grad` or method="ipa" on a model. It reads the model's code first:
    if x reaches the output only through continuous operations, no test is needed. Otherwise it
    compares IPA with differences on common keys, replication by replication. It also reports NaN
    gradients from untaken branches, and keys that are used twice. The conditions are those of Kim
    (2006), theorem 1; the test is ours. Arguments not listed are those of `sj.gradient`.

    Args:
        n: The number of replications in the test.
        tolerance: "ok" needs the whole interval for the bias inside this share of the gradient's
            size, which is its root mean square over replications.

    Returns:
        A `GradientCheck`, with the verdict and what led to it. Print it.

    Example:
        >>> import simjax as sj
        >>> def revenue(price, key):
        ...     return price * (sj.random.exponential(key, 10.0) > price)
        >>> sj.check_gradient(revenue, 8.0, 0).verdict
        'biased'
    """
    refuse_tracing("check_gradient")
    n = as_integer("n", n, FEWEST_REPLICATIONS, " for a test")
    tolerance = number_in("tolerance", tolerance, 0)
    call = request(model, x, key, n, bounds, objective)
    read = judge_ipa(call.objective, call.setting)
    if read.verdict == Verdict.MISSING:
        raise ValueError(
            f"There is no IPA to check: {read.reason} sj.gradient will use differences."
        )
    facts = read.facts
    spots = sorted(facts.jumps | facts.steep) + key_reuse.reused_keys(
        call.objective, call.setting.point, call.key
    )

    found = summarize(gradient_task(IPA(), call.objective, call.setting), call.key, n)
    if np.isnan(found.mean[0]):
        found.warn_of_nonfinite()

    def unravel(vector: Any) -> Any:
        return without_kept(call.objective.layout.shown(vector))

    ipa = Estimate(
        unravel(found.mean[1]), unravel(found.stderr[1]), n, found.nonfinite, Method("ipa")
    )
    broken = only_gradients_failed(found)
    if facts.leaks and (broken or _reverse_mode_leaks(call)):
        spots += [spot._replace(what=_NAN_GRADIENT) for spot in sorted(facts.leaks)]
    findings = tuple(
        Finding(s.what, s.file, s.line, _REMEDIES.get(s.what, _ANY_REMEDY)) for s in spots
    )

    if broken:
        reason = (
            f"IPA is NaN or infinite in {found.nonfinite:,} replications whose output is finite."
        )
        return GradientCheck("biased", reason, ipa, None, findings)
    if found.nonfinite:
        return GradientCheck(
            "inconclusive", "The model's output is not finite.", ipa, None, findings
        )
    if read.verdict == Verdict.PROVEN and not facts.steep:
        return GradientCheck("ok", read.reason, ipa, None, findings)
    effort = Effort(((call.pilot_key(0), n),), _MOST_AXES, tolerance, insists=True)
    trial = judge_ipa(call.objective, call.setting, effort).trial
    assert trial is not None
    return GradientCheck(trial.verdict, _reason(trial, tolerance), *_both(trial, call), findings)


def _reverse_mode_leaks(call: Request) -> bool:
    """Whether `jax.grad` would give NaN, although forward mode does not."""
    if "while" in call.objective.model.program.primitives:
        return False
    task = gradient_task(IPA("reverse"), call.objective, call.setting)
    found = summarize(task, call.key, pilot_size(call.n))
    return only_gradients_failed(found)


def _both(trial: Trial, call: Request) -> tuple[Estimate, Estimate]:
    shaped = call.objective.layout.unravel if trial.on_axes else np.asarray

    def estimate(name: str, method: str) -> Estimate:
        stderr = trial.rung.spread[name] / (trial.n - 1) ** 0.5
        return Estimate(shaped(trial.rung.mean[name]), shaped(stderr), trial.n, 0, Method(method))

    return estimate("ipa", "ipa"), estimate("fine", "fd")


def _reason(trial: Trial, tolerance: float) -> str:
    if trial.verdict == "biased":
        return "IPA and differences on the same keys disagree by more than chance allows."
    if not np.isfinite(trial.margin):
        return "Near x the output did not change, or was not finite. Raise n, or give bounds."
    bound = f"IPA's bias is under {trial.margin:.2%} of the gradient's size"
    if trial.verdict == "ok":
        return f"{bound}, within the tolerance of {tolerance:.2%}."
    return f"{bound}, but the tolerance is {tolerance:.2%}. Raise n."
