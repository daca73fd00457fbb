"""Which estimator is right for a model: the rules behind method="auto"."""

import dataclasses
import weakref
from typing import Any

import numpy as np
from jax import Array

from simjax._src.engine.host import summarize
from simjax._src.engine.model import Program, replication_key
from simjax._src.engine.objective import Objective
from simjax._src.engine.plan import plan
from simjax._src.gradients import key_reuse
from simjax._src.gradients.bias_test import Trial, try_ipa
from simjax._src.gradients.differences import FiniteDifferences, SimultaneousPerturbation
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import Fact, flow
from simjax._src.gradients.frozen import moving_draws
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.primitives import DISCRETE_DRAW, sign_of_value
from simjax._src.gradients.score import ScoreFunction
from simjax._src.gradients.weak import WeakDerivative
from simjax._src.util.checks import one_of, warn
from simjax._src.util.internals import is_tracing

MOST_AXES = 8
CONTINUOUS = "x reaches the output only through continuous operations, so IPA is unbiased."
_FEWEST_IN_TEST = 2**12
_MOST_IN_FIRST_TEST = 2**17
_BY_NAME = {
    each.name: each
    for each in (
        IPA(),
        ScoreFunction(),
        WeakDerivative(),
        FiniteDifferences(),
        SimultaneousPerturbation(),
    )
}

# For each model and output, whether IPA has been seen to be biased.
_seen_biased: weakref.WeakKeyDictionary[Program, dict[int, bool]] = weakref.WeakKeyDictionary()
_differentiable: weakref.WeakKeyDictionary[Program, set[int]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Choice:
    """An estimator, and the reason for it."""

    estimator: Estimator
    reason: str = ""
    tested: bool = False  # IPA that passed a test at one point, and may fail at another


def as_estimator(argument: str, method: Any) -> Estimator | None:
    """The estimator that a user asked for; None for "auto"."""
    if isinstance(method, Estimator):
        return method
    return _BY_NAME.get(one_of(argument, method, ["auto", *_BY_NAME]))


def path_facts(objective: Objective, lowest: Any) -> Fact:
    """What the jaxpr shows of the objective's paths, for decisions of at least `lowest`."""
    return flow(objective, sign_of_value(lowest))


def autodiff_failure(objective: Objective, setting: Setting) -> str | None:
    """Why JAX cannot differentiate the model at all, as with a callback; None if it can."""
    known = _differentiable.setdefault(objective.model.program, set())
    if objective.output in known:
        return None
    try:
        plan(IPA()._task(objective, setting))  # a trace, which running IPA would need anyway
    except (NotImplementedError, TypeError, ValueError) as error:
        return f"JAX cannot differentiate the model ({str(error).splitlines()[0]})."
    known.add(objective.output)
    return None


def refuse_impossible_ipa(asked: Estimator | None, objective: Objective, setting: Setting) -> None:
    """Raise if the user asked for IPA on a model that JAX cannot differentiate."""
    if isinstance(asked, IPA) and (failure := autodiff_failure(objective, setting)):
        raise ValueError(f"Method 'ipa' cannot be used: {failure} Use 'auto'.")


def surely_jumps(facts: Fact) -> bool:
    """Whether a discrete draw depends on x, which needs no test."""
    return any(spot.what == DISCRETE_DRAW for spot in facts.jumps)


def suspects(facts: Fact) -> str:
    """The first place where the path may break, in words."""
    spots = sorted(facts.jumps or facts.leaks)
    return str(spots[0]) + (f" (and {len(spots) - 1} more)" if len(spots) > 1 else "")


def judged(verdict: str, facts: Fact) -> str:
    """A test's verdict on IPA, as a sentence."""
    outcome = {
        "ok": "passed a test",
        "biased": "is biased",
        "inconclusive": "could not be confirmed",
    }
    return f"x passes through {suspects(facts)}, and IPA {outcome[verdict]}."


def remember(objective: Objective, trial: Trial) -> Trial:
    """Note a test's outcome, for when IPA is forced on the model later."""
    seen = _seen_biased.setdefault(objective.model.program, {})
    seen[objective.output] = seen.get(objective.output, False) or trial.verdict == "biased"
    return trial


def warn_of_forced_ipa(facts: Fact) -> None:
    """Say that IPA, which the user asked for, is wrong here."""
    warn(
        f"IPA is biased on this model: x passes through {suspects(facts)}. "
        "Use 'auto', or see sj.check_gradient."
    )


def refuse_if_invalid(estimator: Estimator, objective: Objective, point: Any, key: Array) -> None:
    """Raise if an estimator that holds the draws still would be wrong."""
    if not isinstance(estimator, ScoreFunction | WeakDerivative):
        return
    obstacle = estimator._obstacle(objective) or shared_key(objective, point, key)
    if obstacle:
        raise ValueError(f"Method {estimator.name!r} cannot be used: {obstacle}. Use 'auto'.")


def shared_key(objective: Objective, point: Any, key: Array) -> str | None:
    """Where two draws share a key, and so have no joint density. It needs concrete values."""
    spots = [] if is_tracing() else key_reuse.reused_keys(objective, point, key)
    return f"there is {spots[0]}; split the key" if spots else None


def law_estimators(objective: Objective, point: Any, key: Array) -> tuple[list[Estimator], str]:
    """Those of the score function and weak derivatives that are valid; if neither is, why."""
    obstacles = {each: each._obstacle(objective) for each in (ScoreFunction(), WeakDerivative())}
    valid: list[Estimator] = [each for each, obstacle in obstacles.items() if obstacle is None]
    obstacle = obstacles[WeakDerivative()] if not valid else shared_key(objective, point, key)
    if obstacle or not moving_draws(objective):
        return [], f"Score and weak derivatives do not apply: {obstacle or 'no law depends on x'}."
    return valid, ""


def plain_ipa(asked: Estimator | None, objective: Objective, setting: Setting) -> Choice | None:
    """IPA, if it was not ruled out by the user and the model's code shows it to be right."""
    refuse_impossible_ipa(asked, objective, setting)
    if not isinstance(asked, IPA | None) or path_facts(objective, setting.point).jumps:
        return None
    if asked is not None:
        return Choice(asked)
    return None if autodiff_failure(objective, setting) else Choice(IPA(), CONTINUOUS)


def choose(
    asked: Estimator | None, objective: Objective, setting: Setting, key: Array, n: int
) -> Choice:
    """The estimator for `n` replications where `plain_ipa` gives none.

    `setting.step` holds x's lengths.
    """
    facts = path_facts(objective, setting.point)
    if asked is not None:
        refuse_if_invalid(asked, objective, setting.point, key)
        if isinstance(asked, IPA) and _known_biased(facts, objective, setting, key):
            warn_of_forced_ipa(facts)
        return Choice(asked)
    if failure := autodiff_failure(objective, setting):
        return Choice(FiniteDifferences(), failure)
    if is_tracing():
        raise TypeError(
            f"x passes through {suspects(facts)}, so IPA needs a test, which cannot run under jit, "
            "vmap or grad. Call sj.gradient outside once, and pass its .method as method=."
        )
    verdict, size = "biased", int(np.clip(n // 4, _FEWEST_IN_TEST, _MOST_IN_FIRST_TEST))
    if not surely_jumps(facts):
        for attempt, effort in enumerate((size, 8 * size)):
            trial = try_ipa(
                objective, setting, replication_key(key, attempt), effort, most_axes=MOST_AXES
            )
            verdict = remember(objective, trial).verdict
            if verdict != "inconclusive":
                break
    if verdict == "ok":
        return Choice(IPA(), judged(verdict, facts), tested=True)
    return without_ipa(judged(verdict, facts), objective, setting, replication_key(key, 2), n)


def _known_biased(facts: Fact, objective: Objective, setting: Setting, key: Array) -> bool:
    seen = _seen_biased.setdefault(objective.model.program, {})
    if not (surely_jumps(facts) or is_tracing() or objective.output in seen):
        remember(objective, try_ipa(objective, setting, key, _FEWEST_IN_TEST, most_axes=MOST_AXES))
    return surely_jumps(facts) or seen.get(objective.output, False)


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
    if valid:
        setting = with_baseline(objective, setting, replication_key(key, 0), n)
    costs, pilots = {}, []
    for estimator in valid:
        task = estimator._task(objective, setting)
        found = summarize(task, replication_key(key, 1), pilot_size(n))
        if not found.nonfinite:
            pilots.append(found)
            costs[estimator] = ((found.spread[1] * setting.step) ** 2).sum() * plan(task).work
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
