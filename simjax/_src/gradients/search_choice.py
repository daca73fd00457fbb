"""The choice of estimator for a solver, whose tests must fit inside its budget."""

import numpy as np
from jax import Array

from simjax._src.engine import key_reuse
from simjax._src.engine.model import replication_key
from simjax._src.engine.objective import Objective
from simjax._src.gradients.bias_test import FEWEST_REPLICATIONS
from simjax._src.gradients.choice import (
    ON_LAWS,
    Choice,
    forced_ipa,
    law_estimators,
    refuse_if_invalid,
)
from simjax._src.gradients.differences import FiniteDifferences, SimultaneousPerturbation
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.validity import TEST_SHARE, Effort, Verdict, judge_ipa
from simjax._src.gradients.weak import slot_count
from simjax._src.util.internals import is_tracing

_FEW_SLOTS = 8
_MOST_FOR_DIFFERENCES = 8  # coordinates; past that, one simultaneous perturbation


def choose_for_search(
    asked: Estimator | None, objective: Objective, setting: Setting, key: Array, budget: int
) -> tuple[Choice, int]:
    """The estimator for a search from the setting's point, and the model calls that this took."""
    if asked is not None and not isinstance(asked, IPA):
        refuse_if_invalid(asked, objective, setting.point, key)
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

    A pilot at x0 says little of the whole search, so there is none: weak derivatives serve where
    they cover every draw, since they also hold at the edge of a parameter's range, and the score
    function otherwise.
    """
    differences = _differences(objective, budget)
    if is_tracing() or budget < FEWEST_REPLICATIONS * _FEW_SLOTS:
        return Choice(differences, why), 0
    valid, obstacle = law_estimators(objective, setting.point, replication_key(key, 1))
    if not valid:
        return Choice(differences, f"{why} {obstacle}"), key_reuse.REPLICATIONS
    covered = (slot_count(objective) or np.inf) <= _FEW_SLOTS
    return Choice(valid[-1 if covered else 0], why), key_reuse.REPLICATIONS


def _differences(objective: Objective, budget: int) -> Estimator:
    size = objective.layout.size
    few = size <= _MOST_FOR_DIFFERENCES and 2 * size * FEWEST_REPLICATIONS <= budget
    return FiniteDifferences() if few else SimultaneousPerturbation()
