"""Which estimator is right for a model: the rules behind method="auto"."""

import dataclasses
import weakref
from typing import Any

import numpy as np
from jax import Array

from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.gradients import key_reuse
from simjax._src.gradients.differences import FiniteDifferences, SimultaneousPerturbation
from simjax._src.gradients.estimator import Estimator, Setting, gradient_task
from simjax._src.gradients.flow import flow
from simjax._src.gradients.frozen import moving_draws
from simjax._src.gradients.jumps.estimator import Jump, sites_for
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.score import ScoreFunction, rests_on_rare_draws
from simjax._src.gradients.validity import Effort, Judgement, Verdict, judge_ipa, suspects
from simjax._src.gradients.weak import WeakDerivative
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.objective import Objective
from simjax._src.model.program import Program, replication_key
from simjax._src.util.checks import one_of, warn

ON_LAWS = ScoreFunction | WeakDerivative  # they hold the draws still
_FEWEST_IN_TEST = 2**12
_MOST_IN_FIRST_TEST = 2**17
_BY_NAME = {
    each.name: each
    for each in (
        IPA(),
        ScoreFunction(),
        WeakDerivative(),
        Jump(),
        FiniteDifferences(),
        SimultaneousPerturbation(),
    )
}

# For each model and output, whether IPA has been seen to be biased.
_seen_biased: weakref.WeakKeyDictionary[Program, dict[int, bool]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Choice:
    """An estimator, and the reason for it."""

    estimator: Estimator
    reason: str = ""
    tested: bool = False  # IPA that passed a test at one point, and may fail at another
    bias: Any = 0.0  # that such a test could not rule out, for each coordinate


def as_estimator(argument: str, method: Any) -> Estimator | None:
    """The estimator that a user asked for; None for "auto"."""
    if isinstance(method, Estimator):
        return method
    if (tuning := getattr(method, "_tuning", None)) is not None:
        return tuning.estimator
    return _BY_NAME.get(one_of(argument, method, ["auto", *_BY_NAME]))


def remember(objective: Objective, found: Judgement) -> Judgement:
    """Note a test's outcome, for when IPA is forced on the model later."""
    if found.trial is not None:
        seen = _seen_biased.setdefault(objective.model.program, {})
        seen[objective.output] = seen.get(objective.output) or found.verdict == Verdict.BIASED
    return found


def forced_ipa(asked: IPA, found: Judgement) -> Choice:
    """IPA that the user asked for, with an error or a warning if it is known to be wrong."""
    if found.verdict == Verdict.MISSING:
        raise ValueError(f"Method 'ipa' cannot be used: {found.reason} Use 'auto'.")
    if found.verdict == Verdict.BIASED:
        warn(
            f"IPA is biased on this model: x passes through {suspects(found.facts)}. "
            "Use 'auto', or see sj.check_gradient."
        )
    return Choice(asked)


def refuse_if_invalid(estimator: Estimator, objective: Objective, point: Any, key: Array) -> None:
    """Raise if an estimator that holds the draws still would be wrong."""
    if not isinstance(estimator, ON_LAWS | Jump):
        return
    obstacle = estimator._obstacle(objective) or shared_key(objective, point, key)
    if obstacle:
        raise ValueError(f"Method {estimator.name!r} cannot be used: {obstacle}. Use 'auto'.")


def shared_key(objective: Objective, point: Any, key: Array) -> str | None:
    """Where two draws share a key, and so have no joint density. It needs concrete values."""
    spots = [] if is_tracing() else key_reuse.reused_keys(objective, point, key)
    return f"there is {spots[0]}; split the key" if spots else None


def can_jump(objective: Objective, point: Any, key: Array) -> bool:
    """Whether the model has jumps, and the jump estimator can weigh them all."""
    if not flow(objective).jumps or Jump()._obstacle(objective):
        return False
    sites = sites_for(objective)
    return bool(sites.margins or sites.discrete) and not shared_key(objective, point, key)


def law_estimators(objective: Objective, point: Any, key: Array) -> tuple[list[Estimator], str]:
    """Those of the score function and weak derivatives that are valid; if neither is, why."""
    obstacles = {each: each._obstacle(objective) for each in (ScoreFunction(), WeakDerivative())}
    valid: list[Estimator] = [each for each, obstacle in obstacles.items() if obstacle is None]
    obstacle = obstacles[WeakDerivative()] if not valid else shared_key(objective, point, key)
    if obstacle or not moving_draws(objective):
        return [], f"Score and weak derivatives do not apply: {obstacle or 'no law depends on x'}."
    return valid, ""


def choose_estimator(
    asked: Estimator | None, objective: Objective, setting: Setting, key: Array, n: int
) -> Choice:
    """The estimator for `n` replications at the setting's point, whose `step` holds x's lengths."""
    if isinstance(asked, IPA):
        seen = _seen_biased.get(objective.model.program, {}).get(objective.output)
        found = judge_ipa(objective, setting)
        if (found.verdict == Verdict.UNTESTED or found.facts.steep) and seen is None:
            effort = Effort(((key, _FEWEST_IN_TEST),))
            found = remember(objective, judge_ipa(objective, setting, effort))
        return forced_ipa(asked, found._replace(verdict=Verdict.BIASED) if seen else found)
    if asked is not None:
        refuse_if_invalid(asked, objective, setting.point, key)
        return Choice(asked)
    found = judge_ipa(objective, setting)
    if _is_beyond_doubt(found) or found.verdict == Verdict.MISSING:
        return Choice(
            IPA() if found.verdict == Verdict.PROVEN else FiniteDifferences(), found.reason
        )
    if is_tracing():
        regular = not found.facts.is_irregular
        if regular and can_jump(objective, setting.point, key) and not sites_for(objective).kernels:
            return Choice(
                Jump(), f"x passes through {suspects(found.facts)}, which is weighed exactly."
            )
        raise TypeError(
            f"x passes through {suspects(found.facts)}, so IPA needs a test, which cannot run "
            "under jit, vmap or grad. Call sj.gradient outside once, and pass its .method as "
            "method=."
        )
    size = int(np.clip(n // 4, _FEWEST_IN_TEST, _MOST_IN_FIRST_TEST))
    effort = Effort(((replication_key(key, 0), size), (replication_key(key, 1), 8 * size)))
    found = remember(objective, judge_ipa(objective, setting, effort))
    if found.verdict <= Verdict.TESTED and found.trial is not None:
        return Choice(IPA(), found.reason, True, found.trial.bias(setting.step))
    return without_ipa(found.reason, objective, setting, replication_key(key, 2), n)


def _is_beyond_doubt(found: Judgement) -> bool:
    return found.verdict == Verdict.PROVEN and (is_tracing() or not found.facts.steep)


def proven_ipa(asked: Estimator | None, objective: Objective, setting: Setting) -> Choice | None:
    """The shortcut past `choose_estimator`: IPA, if it is allowed and the code shows it right."""
    found = judge_ipa(objective, setting) if isinstance(asked, IPA | None) else None
    if found is None or not _is_beyond_doubt(found):
        return None
    return Choice(IPA(), found.reason) if asked is None else Choice(asked)


def pilot_size(n: int) -> int:
    """Replications for a pilot that comes before a run of `n`."""
    return int(np.clip(n // 32, 256, 2**17))


def with_baseline(objective: Objective, setting: Setting, key: Array, n: int) -> Setting:
    """The setting, with the objective's mean on a pilot's keys as its baseline."""
    mean = summarize(objective.task(setting.point), key, pilot_size(n)).mean
    return setting._replace(baseline=mean.astype(setting.point.dtype))


def without_ipa(why: str, objective: Objective, setting: Setting, key: Array, n: int) -> Choice:
    """The best of the other estimators, for a model on which IPA cannot be trusted."""
    valid, obstacle = law_estimators(objective, setting.point, key)
    if ScoreFunction() in valid and rests_on_rare_draws(objective, setting.point, key, n):
        valid, obstacle = valid[1:], "The score function would rest on draws too rare for this n."
    if valid:
        setting = with_baseline(objective, setting, replication_key(key, 0), n)
    costs, pilots = {}, []
    for estimator in valid:
        task = gradient_task(estimator, objective, setting)
        found = summarize(task, replication_key(key, 1), pilot_size(n))
        if not found.nonfinite:
            pilots.append(found)
            costs[estimator] = ((found.spread[1] * setting.step) ** 2).sum() * plan_of(task).work
    if not costs:
        obstacle = obstacle or "Score and weak derivatives were not finite."
        return Choice(FiniteDifferences(), f"{why} {obstacle}")
    if len(costs) == 1:
        return Choice(next(iter(costs)), f"{why} This is the one unbiased estimator that applies.")
    score, weak = pilots
    # A score that rests on rare draws looks precise in a pilot that met none of them.
    if (abs(score.mean[1] - weak.mean[1]) > 5 * np.hypot(score.stderr[1], weak.stderr[1])).any():
        costs[ScoreFunction()] = np.inf
    best = min(costs, key=costs.__getitem__)
    return Choice(best, f"{why} Of score and weak derivatives, this was more precise for the work.")
