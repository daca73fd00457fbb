"""Whether IPA is valid for a model. Every method asks here, and acts on the verdict its own way."""

import enum
import weakref
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.engine.plan import Task, plan_of
from simjax._src.gradients.bias_test import (
    FEWEST_REPLICATIONS,
    TOLERANCE,
    Trial,
    affordable_replications,
    try_ipa,
)
from simjax._src.gradients.estimator import Setting, gradient_task
from simjax._src.gradients.flow import Fact, flow_at
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.primitives import DISCRETE_DRAW
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.objective import Objective
from simjax._src.model.program import Program

TEST_SHARE = 16  # a search's test takes at most this fraction of its budget
_MOST_AXES = 8
_HOPELESS = 8  # times the tolerance: a test that ends so far off is not repeated
_MOST_IN_A_SEARCH = 2**16
_CONTINUOUS = "x reaches the output only through continuous operations, so IPA is unbiased."

_differentiable: weakref.WeakKeyDictionary[Program, set[int]] = weakref.WeakKeyDictionary()


class Verdict(enum.IntEnum):
    """What is known of the pathwise gradient. Checkpoints hold these numbers."""

    PROVEN = 0  # by the model's code
    TESTED = 1  # at one point, so it may fail at another
    MISSING = 2  # JAX cannot differentiate the model
    UNTESTED = 3
    BIASED = 4
    UNCONFIRMED = 5


_VERDICTS = {"ok": Verdict.TESTED, "biased": Verdict.BIASED, "inconclusive": Verdict.UNCONFIRMED}
_OUTCOMES = {Verdict.TESTED: "passed a test", Verdict.BIASED: "is biased"}


class Effort(NamedTuple):
    """What may be spent on testing IPA against differences."""

    attempts: tuple[tuple[Array, int], ...]  # a key and a size for each, until one is conclusive
    most_axes: int = _MOST_AXES
    tolerance: float = TOLERANCE
    budgeted: bool = False  # so a test takes no more calls than its size implies
    insists: bool = False  # on a test, even where the code shows a jump for certain

    @classmethod
    def within(cls, calls: int, key: Array, coordinates: int) -> "Effort":
        """The largest test that so many model calls buy, which may be none."""
        n = min(affordable_replications(coordinates, calls, _MOST_AXES), _MOST_IN_A_SEARCH)
        return cls(((key, n),) * (n >= FEWEST_REPLICATIONS), budgeted=True)


class Judgement(NamedTuple):
    """The verdict, why, and what reaching it took."""

    verdict: Verdict
    reason: str
    facts: Fact
    calls: int = 0
    trial: Trial | None = None  # the last


def judge_ipa(
    objective: Objective,
    setting: Setting,
    effort: Effort | None = None,
    *,
    anywhere: bool = False,
    task: Task | None = None,
) -> Judgement:
    """Judge IPA by the model's code and, where that leaves it open, by a test at the point.

    The code is read for the setting's point, or with `anywhere` for its whole box. `setting.step`
    holds x's lengths. `task` is what JAX would have to differentiate, if not the objective alone.
    """
    facts = flow_at(objective, setting.point, setting.low if anywhere else None)
    if failure := _autodiff_failure(objective, setting, task):
        return Judgement(Verdict.MISSING, failure, facts)
    if not (facts.jumps or ((facts.leaks or facts.steep) and effort)):
        return Judgement(Verdict.PROVEN, _CONTINUOUS, facts)
    surely_jumps = any(spot.what == DISCRETE_DRAW for spot in facts.jumps)
    verdict, calls, trial = Verdict.BIASED if surely_jumps else Verdict.UNTESTED, 0, None
    if effort is not None and (effort.insists or not surely_jumps) and not is_tracing():
        for key, n in effort.attempts:
            trial = _tried(objective, setting, key, n, effort)
            verdict, calls = _VERDICTS[trial.verdict], calls + trial.calls
            if verdict != Verdict.UNCONFIRMED or trial.margin > _HOPELESS * effort.tolerance:
                break
    outcome = _OUTCOMES.get(verdict, "could not be confirmed")
    if not facts.jumps and verdict != Verdict.BIASED:  # it only looked for NaN or a steep curve
        verdict = Verdict.PROVEN
    reason = f"x passes through {suspects(facts)}, and IPA {outcome}."
    return Judgement(verdict, reason, facts, calls, trial)


def _tried(objective: Objective, setting: Setting, key: Array, n: int, effort: Effort) -> Trial:
    if effort.budgeted:
        setting = setting._replace(step=np.minimum(setting.step, (setting.high - setting.low) / 2))
    options: dict[str, Any] = {"most_axes": effort.most_axes, "tolerance": effort.tolerance}
    return try_ipa(objective, setting, key, n, extend=not effort.budgeted, **options)


def _autodiff_failure(objective: Objective, setting: Setting, task: Task | None) -> str | None:
    """Why JAX cannot differentiate the model at all, as with a callback; None if it can."""
    known = set() if task else _differentiable.setdefault(objective.model.program, set())
    if objective.output in known:
        return None
    try:
        plan_of(
            task or gradient_task(IPA(), objective, setting)
        )  # running IPA needs this trace anyway
    except (NotImplementedError, TypeError, ValueError) as error:
        return f"JAX cannot differentiate the model ({str(error).splitlines()[0]})."
    known.add(objective.output)
    return None


def suspects(facts: Fact) -> str:
    """The first place where the path may break, in words."""
    spots = sorted(facts.jumps or facts.steep or facts.leaks)
    return str(spots[0]) + (f" (and {len(spots) - 1} more)" if len(spots) > 1 else "")
