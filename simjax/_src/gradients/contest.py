"""The policy's tests and pilots for one derivative, before its run and after it."""

from collections.abc import Sequence

import numpy as np

from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.engine.summary import Summary
from simjax._src.gradients.bias_test import try_ipa
from simjax._src.gradients.choice import Choice, forced_ipa, refuse_if_invalid, valid_besides_ipa
from simjax._src.gradients.differences import MOST_FOR_DIFFERENCES, FiniteDifferences
from simjax._src.gradients.estimator import Estimator, gradient_task
from simjax._src.gradients.flow import flow_at
from simjax._src.gradients.jumps.estimator import (
    Jump,
    SizedJump,
    jump_term,
    margin_sizes,
    shrunk,
    sites_for,
)
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.policy import Pilot, best, by_code, won
from simjax._src.gradients.rung_signs import SIGNIFICANT
from simjax._src.gradients.running import (
    Request,
    Tuning,
    only_gradients_failed,
    pilot_size,
    tuned,
    with_lengths,
)
from simjax._src.gradients.score import ScoreFunction, rests_on_rare_draws
from simjax._src.gradients.validity import Effort, Judgement, Verdict, judge_ipa, suspects
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.program import replication_key
from simjax._src.util.checks import warn

_FEWEST_IN_TEST, _MOST_IN_FIRST_TEST = 2**12, 2**17
_MOST_TO_DIFFERENCE = 256  # coordinates, if anything else applies
_NEGLIGIBLE = 1e-4  # of the gradient's size
_NARROW = 1 / 64  # of the margins' sizes: there a kink adds next to nothing to the jumps' term
_SWINGS, _SPIKY = 3.0, 30.0  # see `_is_wild`


def _test_size(n: int, share: int = 4) -> int:
    """A small n is the sign of a costly model, whose tests must be small too."""
    return int(np.clip(n // share, np.clip(2 * n, 256, _FEWEST_IN_TEST), _MOST_IN_FIRST_TEST))


def first_choice(asked: Estimator | None, call: Request) -> tuple[Tuning, bool]:
    """What to run; and whether it is IPA that has only passed a test."""
    objective, point = call.objective, call.setting.point
    if asked is not None and not isinstance(asked, IPA):
        refuse_if_invalid(asked, objective, point, call.pilot_key(0))
        tuning = tuned(Choice(asked), call := with_lengths(call))
        if type(asked) is Jump and not is_tracing() and _is_belied(tuning, call, kernels=False):
            warn("Differences contradict 'jump': the path has a pole or a steep curve. Use 'auto'.")
        return tuning, False
    found = judge_ipa(objective, call.setting)
    if found.verdict == Verdict.PROVEN and (is_tracing() or not found.facts.steep):
        return tuned(Choice(asked) if asked else Choice(IPA(), found.reason), call), False
    call = with_lengths(call)
    if asked is not None:
        return tuned(forced_ipa(asked, _tested_once(found, call)), call), False
    if found.verdict == Verdict.MISSING:
        return tuned(Choice(FiniteDifferences(), found.reason), call), False
    if is_tracing():
        return tuned(_without_pilots(found, call), call), False
    found = _tested(call)
    if found.verdict <= Verdict.TESTED and found.trial is not None:
        bias = found.trial.bias(call.setting.step)
        return tuned(Choice(IPA(), found.reason), call)._replace(bias=bias), True
    return contest(found.reason, call), False


def _tested(call: Request) -> Judgement:
    """The verdict on IPA, from a test and, if that may settle it, a larger one."""
    key, size = call.pilot_key(0), _test_size(call.n)
    effort = Effort(((replication_key(key, 0), size), (replication_key(key, 1), 8 * size)))
    return judge_ipa(call.objective, call.setting, effort)


def _tested_once(found: Judgement, call: Request) -> Judgement:
    """For IPA that the user insists on, perhaps in a long loop."""
    if is_tracing() or not (found.verdict == Verdict.UNTESTED or found.facts.steep):
        return found
    objective, effort = call.objective, Effort(((call.pilot_key(0), _FEWEST_IN_TEST),))
    verdict = objective.model.program.cache.get(
        (_tested_once, objective.output), lambda: judge_ipa(objective, call.setting, effort).verdict
    )
    return found._replace(verdict=verdict)


def _without_pilots(found: Judgement, call: Request) -> Choice:
    valid, _ = valid_besides_ipa(call.objective, call.setting.point, call.key)
    valid = [x for x in valid if not (isinstance(x, Jump) and found.facts.is_irregular)]
    if not valid:
        raise TypeError(
            f"x passes through {suspects(found.facts)}, so IPA needs a test, which cannot run "
            "under jit, vmap or grad. Call sj.gradient outside once, and pass its .method as "
            "method=."
        )
    is_exact = Jump() in valid and not sites_for(call.objective).kernels
    reason = f"x passes through {suspects(found.facts)}, and no pilot can run here."
    return Choice(Jump() if is_exact else by_code(valid, call.objective), reason)


def second_look(
    tuning: Tuning, was_tested: bool, call: Request, found: Summary
) -> tuple[Tuning, bool]:
    """After the default has run IPA: what to report, and whether it must be run first."""
    if only_gradients_failed(found):
        why = "IPA was not finite where the model was; sj.check_gradient says why."
        return contest(why, with_lengths(call)), True
    if found.nonfinite or not (was_tested or _is_wild(call, found)):
        return tuning, False
    call, valid = with_lengths(call), list[Estimator]()
    if was_tested:
        valid, _ = valid_besides_ipa(call.objective, call.setting.point, call.pilot_key(4))
    if Jump() in valid:
        term = _narrow_term(call)
        size, error = abs(term.mean["term"]), term.stderr["term"]
        if (
            size > SIGNIFICANT * error + _NEGLIGIBLE * np.hypot(found.mean[1], found.spread[1])
        ).any():
            why = "IPA passed a test against differences, but the path's jumps add to it."
            return contest(why, call), True
        bounds = [tuning.bias, *[np.hypot(size, error)] * (not term.nonfinite)]
        # The test's own bound misses rare jumps. Swaps of events are common, so there it counts.
        is_swapped = bool(sites_for(call.objective).gaps)
        tuning = tuning._replace(bias=np.min(bounds, 0) if is_swapped else bounds[-1])
    doubt, noise = (((x * call.setting.step) ** 2).sum() for x in (tuning.bias, found.stderr[1]))
    if doubt > 3 * noise or _is_wild(call, found):
        other = contest(f"{tuning.reason} But it was not precise.", call, ipa=(tuning, found))
        return (tuning, False) if isinstance(other.estimator, IPA) else (other, True)
    return tuning, False


def _narrow_term(call: Request) -> Summary:
    loss, point = call.objective, call.setting.point
    sizes = margin_sizes(loss.model, loss.decision(point), call.pilot_key(5), call.n)
    n = max(_test_size(call.n, 8), min(call.n // 8, 2**21))
    return jump_term(loss, point, shrunk(sizes, _NARROW), call.pilot_key(6), n)


def has_no_jumps(call: Request) -> bool:
    """Whether IPA is valid at the point: by replays that change nothing, or else by a test."""
    valid, _ = valid_besides_ipa(call.objective, call.setting.point, call.pilot_key(4))
    if Jump() not in valid or flow_at(call.objective, call.setting.point).is_irregular:
        return _tested(call).verdict <= Verdict.TESTED
    term, task = _narrow_term(call), gradient_task(IPA(), call.objective, call.setting)
    own = summarize(task, call.pilot_key(7), pilot_size(call.n))
    size = np.hypot(own.mean[1], own.spread[1])
    return bool((np.hypot(term.mean["term"], term.spread["term"]) < _NEGLIGIBLE * size).all())


def _is_wild(call: Request, found: Summary) -> bool:
    """Whether a few paths swing far more than their values can, as in chaos or on a steep curve."""
    is_spiky = found.kurtosis[1] > max(min(_SPIKY, call.n / 8), 3 * found.kurtosis[0])
    if not is_spiky.any() or not found.spread[0] > 0:
        return False
    swings = found.spread[1] * with_lengths(call).setting.step > _SWINGS * found.spread[0]
    return bool((is_spiky & swings).any())


def contest(
    why: str, call: Request, *, differences: bool = True, ipa: tuple[Tuning, Summary] | None = None
) -> Tuning:
    """The best of the valid estimators by their pilots. `ipa` is one more, with its run."""
    objective, point = call.objective, call.setting.point
    valid, obstacle = valid_besides_ipa(objective, point, call.pilot_key(4))
    if ScoreFunction() in valid and rests_on_rare_draws(
        objective, point, call.pilot_key(9), call.n
    ):
        valid.remove(ScoreFunction())
    if Jump() in valid and call.scheme is not None:
        # A plain pilot cannot tell what a scheme will do for each, and a scheme hides event loops.
        is_of_use = objective.size > MOST_FOR_DIFFERENCES and not sites_for(objective).gaps
        valid = [each for each in valid if is_of_use or each != Jump()]
    tunings = {each: tuned(Choice(each), call) for each in valid}
    pilots = [_tried(each, call) for each in tunings.values()]
    if ipa is not None:
        tunings[IPA()] = ipa[0]
        pilots.append(_tried(ipa[0], call, ipa[1]))
    while True:
        has_tried = any(each.estimator.perturbs for each in pilots)
        if differences and not has_tried and (rival := _differences_that_may_win(pilots, call)):
            tunings[rival] = tuned(Choice(rival), call)
            pilots.append(_tried(tunings[rival], call) if pilots else Pilot(rival, 1, 1, 0, 1))
        if not pilots:
            raise ValueError(
                f"Second derivatives need an unbiased gradient, but {why} {obstacle} Remove the "
                "jump with sj.random.cdf or sj.gradients.smooth_indicator."
            )
        winner = best(pilots).estimator
        if not (isinstance(winner, Jump) and _is_belied(tunings[winner], call)):
            reason = obstacle if obstacle and len(tunings) == 1 else won(list(tunings))
            return tunings[winner]._replace(reason=f"{why} {reason}{_form(winner, call)}")
        pilots = [each for each in pilots if each.estimator != winner]


def _form(estimator: Estimator, call: Request) -> str:
    if not isinstance(estimator, Jump):
        return ""
    is_exact = not sites_for(call.objective).kernels
    how = "exactly" if is_exact else "by a kernel, whose bias is in the standard error"
    return f" The jumps are weighed {how}."


def _differences_that_may_win(pilots: Sequence[Pilot], call: Request) -> Estimator | None:
    """Finding their step is costly, so they are first tried at one that flatters them."""
    others, size = [each for each in pilots if each.error < np.inf], call.objective.size
    if not others:
        return FiniteDifferences()
    if size > _MOST_TO_DIFFERENCE:
        return None
    flattered = Tuning(FiniteDifferences(), "", call.setting.step / 2, call.setting.baseline, 0.0)
    own = _tried(
        flattered, call, n=max(pilot_size(call.n) // max(size // MOST_FOR_DIFFERENCES, 1), 16)
    )
    own = own._replace(stderr=np.inf, error=own.error if np.isfinite(own.mean).all() else 1e-300)
    return own.estimator if best([*others, own]) is own else None


def _tried(tuning: Tuning, call: Request, found: Summary | None = None, n: int = 0) -> Pilot:
    task = tuning.task(call.objective, call.setting)
    found = found or summarize(task, call.pilot_key(7), n or pilot_size(call.n))
    errors = (found.spread[1] ** 2 + call.n * np.square(tuning.bias)) * call.setting.step**2
    noise = np.hypot(found.stderr[1], tuning.bias)
    return Pilot.of(tuning.estimator, errors.sum(), plan_of(task).work, found.mean[1], noise)


def _is_belied(jump: Tuning, call: Request, *, kernels: bool = True) -> bool:
    """Whether differences contradict a jump estimator that the model's code does not vouch for."""
    facts = flow_at(call.objective, call.setting.point)
    if not (facts.is_irregular or (kernels and sites_for(call.objective).kernels)):
        return False
    n, rival = min(_test_size(call.n, 16), 2**16), SizedJump.of(jump.step)
    trial = try_ipa(call.objective, call.setting, call.pilot_key(8), n, most_axes=8, rival=rival)
    return trial.verdict == "biased"
