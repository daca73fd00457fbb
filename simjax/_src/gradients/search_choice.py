"""The choice of estimator for a solver, whose tests must fit inside its budget."""

import numpy as np
from jax import Array

from simjax._src.engine.host import summarize
from simjax._src.gradients.bias_test import FEWEST_REPLICATIONS
from simjax._src.gradients.choice import (
    ON_LAWS,
    Choice,
    can_jump,
    forced_ipa,
    law_estimators,
    refuse_if_invalid,
)
from simjax._src.gradients.differences import (
    MOST_FOR_DIFFERENCES,
    FiniteDifferences,
    SimultaneousPerturbation,
)
from simjax._src.gradients.estimator import Estimator, Setting, gradient_task
from simjax._src.gradients.flow import flow
from simjax._src.gradients.jumps.estimator import (
    MEASURING,
    Jump,
    SizedJump,
    margin_sizes,
    shrunk,
    sites_for,
)
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.validity import TEST_SHARE, Effort, Verdict, judge_ipa
from simjax._src.gradients.weak import slot_count
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model import key_reuse
from simjax._src.model.objective import Objective
from simjax._src.model.program import replication_key

_PILOT, _LEAST_FOR_A_PILOT = 512, 50_000  # replications; and model calls in the whole search
_FEW_SLOTS = 8
_SHARE_OF_MARGINS = 0.5


def choose_for_search(
    asked: Estimator | None, objective: Objective, setting: Setting, key: Array, budget: int
) -> tuple[Choice, int]:
    """The estimator for a search from the setting's point, and the model calls that this took."""
    if asked is not None and not isinstance(asked, IPA):
        refuse_if_invalid(asked, objective, setting.point, key)
        if type(asked) is Jump:
            return _sized_jump(asked, objective, setting, key)
        return Choice(asked), key_reuse.REPLICATIONS * isinstance(asked, ON_LAWS)
    effort = Effort.within(budget // TEST_SHARE, replication_key(key, 0), objective.size)
    found = judge_ipa(objective, setting, None if asked else effort, anywhere=True)
    if asked is not None:
        if found.verdict == Verdict.UNTESTED:
            found = judge_ipa(objective, setting, effort, anywhere=True)
        return forced_ipa(asked, found), found.calls
    if found.verdict == Verdict.MISSING:
        return Choice(_differences(objective, budget), found.reason), 0
    if found.verdict <= Verdict.TESTED:
        return Choice(IPA(), found.reason, found.verdict == Verdict.TESTED), found.calls
    choice, more = search_without_ipa(found.reason, objective, setting, key, budget - found.calls)
    return choice, found.calls + more


def search_without_ipa(
    why: str, objective: Objective, setting: Setting, key: Array, budget: int
) -> tuple[Choice, int]:
    """An estimator that jumps cannot mislead, and the model calls that choosing it took.

    A pilot at x0 says little of the whole search, so among laws' estimators there is none: weak
    derivatives serve where they cover every draw, since they also hold at the edge of a parameter's
    range, and the score function otherwise.
    """
    differences = _differences(objective, budget)
    if is_tracing() or budget < FEWEST_REPLICATIONS * _FEW_SLOTS:
        return Choice(differences, why), 0
    valid, obstacle = law_estimators(objective, setting.point, replication_key(key, 1))
    if not valid:
        choice, calls = _or_jumps(
            Choice(differences, f"{why} {obstacle}"), objective, setting, key, budget
        )
        return choice, key_reuse.REPLICATIONS + calls
    covered = (slot_count(objective) or np.inf) <= _FEW_SLOTS
    return Choice(valid[-1 if covered else 0], why), key_reuse.REPLICATIONS


def _or_jumps(
    choice: Choice, objective: Objective, setting: Setting, key: Array, budget: int
) -> tuple[Choice, int]:
    """On a long x, the jump estimator if a pilot finds it more precise for its calls."""
    facts, key = flow(objective), replication_key(key, 3)
    worthwhile = objective.size > MOST_FOR_DIFFERENCES and budget >= _LEAST_FOR_A_PILOT
    if not worthwhile or facts.is_irregular or not can_jump(objective, setting.point, key):
        return choice, 0
    jump, calls = _sized_jump(Jump(), objective, setting, key)
    costs = []
    for estimator in jump.estimator, choice.estimator:
        found = summarize(gradient_task(estimator, objective, setting), key, _PILOT)
        costs.append((found.spread[1] ** 2).sum() * estimator.calls(objective))
        calls += _PILOT * estimator.calls(objective)
    reason = f"{choice.reason} The jump estimator was more precise than differences in a pilot."
    return Choice(jump.estimator, reason) if 0 < costs[0] < costs[1] else choice, calls


def _sized_jump(
    asked: Jump, objective: Objective, setting: Setting, key: Array
) -> tuple[Choice, int]:
    """Its kernels keep the widths that the margins have at the start."""
    if is_tracing() or not sites_for(objective).kernels:
        return Choice(asked), key_reuse.REPLICATIONS
    sizes = margin_sizes(
        objective.model, objective.decision(setting.point), replication_key(key, 2)
    )
    sized = SizedJump.of(shrunk(sizes, asked.width or _SHARE_OF_MARGINS))
    return Choice(sized), key_reuse.REPLICATIONS + MEASURING


def _differences(objective: Objective, budget: int) -> Estimator:
    size = objective.layout.size
    few = size <= MOST_FOR_DIFFERENCES and 2 * size * FEWEST_REPLICATIONS <= budget
    return FiniteDifferences() if few else SimultaneousPerturbation()
