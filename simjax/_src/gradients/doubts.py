"""The default's second look: at IPA once it has run, and at the jump estimator as a rival."""

import numpy as np

from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.engine.summary import Summary
from simjax._src.gradients import primitives as known
from simjax._src.gradients.bias_test import try_ipa
from simjax._src.gradients.choice import Choice, can_jump, pilot_size, without_ipa
from simjax._src.gradients.differences import MOST_FOR_DIFFERENCES, FiniteDifferences
from simjax._src.gradients.flow import flow
from simjax._src.gradients.jumps.estimator import (
    Jump,
    SizedJump,
    jump_term,
    margin_sizes,
    shrunk,
    sites_for,
)
from simjax._src.gradients.ladder import SIGNIFICANT, natural_steps
from simjax._src.gradients.running import (
    Request,
    Tuning,
    only_gradients_failed,
    tuned,
    with_lengths,
)

_NEGLIGIBLE = 1e-4  # of the gradient's size
_NARROW = 1 / 64  # of the margins' sizes: there a kink adds next to nothing to the jumps' term
_WILD = 100  # times the values' spread, by which paths' gradients would move them over a length
_CLEARLY_BETTER = 0.8


def after_ipa(choice: Choice, call: Request, found: Summary) -> tuple[Tuning | None, np.ndarray]:
    """What to run instead, if IPA's result belies it; and else a bound on its bias."""
    why, bias = None, choice.bias
    if only_gradients_failed(found):
        why = "IPA was not finite where the model was; sj.check_gradient says why."
    elif found.nonfinite:
        return None, bias
    elif choice.tested and can_jump(call.objective, call.setting.point, call.pilot_key(4)):
        term = _narrow_term(call)
        size, error = abs(term.mean["term"]), term.stderr["term"]
        bias = bias if term.nonfinite else np.hypot(size, error)
        whole = np.hypot(found.mean[1], found.spread[1])
        if (size > SIGNIFICANT * error + _NEGLIGIBLE * whole).any():
            why = "IPA passed a test against differences, but the path's jumps add to it."
    if why is not None:
        call = with_lengths(call)
        other = without_ipa(why, call.objective, call.setting, call.pilot_key(0), call.n)
        return against_jumps(other, call), bias
    return _calmer(with_lengths(call), found) if _is_wild(call, found) else None, bias


def _narrow_term(call: Request) -> Summary:
    loss, point = call.objective, call.setting.point
    sizes = margin_sizes(loss.model, loss.decision(point), call.pilot_key(5))
    n = int(np.clip(call.n // 8, 2**12, 2**21))
    return jump_term(loss, point, shrunk(sizes, _NARROW), call.pilot_key(6), n)


def _is_wild(call: Request, found: Summary) -> bool:
    """Whether paths swing far more than their values can, as in chaos, and leave only noise."""
    swings = found.spread[1] * natural_steps(call.setting) > _WILD * found.spread[0]
    return found.spread[0] > 0 and (swings & (5 * found.stderr[1] > abs(found.mean[1]))).any()


def _calmer(call: Request, found: Summary) -> Tuning | None:
    why = "IPA was far noisier than differences, as it is on chaotic or very steep paths."
    other = tuned(Choice(FiniteDifferences(common_keys=False), why), call)
    own = ((found.spread[1] * call.setting.step) ** 2).sum()
    return other if 10 * _tried(other, call)[0] < own else None


def _tried(tuning: Tuning, call: Request) -> tuple[float, float]:
    """From a pilot: n times the squared error, over x's lengths; and the work of a replication."""
    task = tuning.task(call.objective, call.setting)
    found = summarize(task, call.pilot_key(7), pilot_size(call.n))
    errors = (found.spread[1] ** 2 + call.n * np.square(tuning.bias)) * call.setting.step**2
    return np.nan_to_num(errors.sum(), nan=np.inf), plan_of(task).work


def against_jumps(choice: Choice, call: Request) -> Tuning:
    """The jump estimator where it holds and is the better, and else the choice."""
    objective, by_differences = call.objective, choice.estimator.perturbs
    if not can_jump(objective, call.setting.point, call.pilot_key(4)):
        return tuned(choice, call)
    is_exact = not sites_for(objective).kernels
    if call.scheme is not None and objective.size <= MOST_FOR_DIFFERENCES:
        return tuned(choice, call)  # a plain pilot cannot tell what the scheme will do for each
    if not (by_differences or is_exact):
        return tuned(choice, call)
    how = "exactly" if is_exact else "by a kernel, whose bias is in the standard error"
    jump = tuned(Choice(Jump(), f"{choice.reason} The jumps are weighed {how}."), call)
    cost = np.prod(_tried(jump, call))
    if not cost < np.inf or is_belied(jump, call):
        return tuned(choice, call)
    # A pilot of differences says nothing of draws or crossings that it never met.
    if by_differences and (sites_for(objective).discrete or objective.size > MOST_FOR_DIFFERENCES):
        return jump
    other = tuned(choice, call)
    own = np.prod(_tried(other, call))
    return jump if cost < _CLEARLY_BETTER * own or (by_differences and not own) else other


def is_belied(jump: Tuning, call: Request, *, kernels: bool = True) -> bool:
    """Whether differences contradict a jump estimator that the model's code does not vouch for."""
    facts = flow(call.objective, known.sign_of_value(call.setting.point))
    if not (facts.is_irregular or (kernels and sites_for(call.objective).kernels)):
        return False
    n, rival = int(np.clip(call.n // 16, 2**12, 2**16)), SizedJump.of(jump.step)
    trial = try_ipa(call.objective, call.setting, call.pilot_key(8), n, most_axes=8, rival=rival)
    return trial.verdict == "biased"
