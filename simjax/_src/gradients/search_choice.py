"""The choice of estimator for a solver, whose tests must fit inside its budget."""

import numpy as np
from jax import Array

from simjax._src.engine import key_reuse
from simjax._src.engine.model import replication_key
from simjax._src.engine.objective import Objective
from simjax._src.gradients.bias_test import FEWEST_REPLICATIONS, affordable_replications, try_ipa
from simjax._src.gradients.choice import (
    CONTINUOUS,
    MOST_AXES,
    Choice,
    autodiff_failure,
    judged,
    law_estimators,
    path_facts,
    refuse_if_invalid,
    refuse_impossible_ipa,
    surely_jumps,
    warn_of_forced_ipa,
)
from simjax._src.gradients.differences import FiniteDifferences, SimultaneousPerturbation
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.weak import slot_count
from simjax._src.util.internals import is_tracing

TEST_SHARE = 16  # a test takes at most this fraction of the budget
_MOST_IN_TEST = 2**16
_FEW_SLOTS = 8
_MOST_FOR_DIFFERENCES = 8  # coordinates; past that, one simultaneous perturbation


def judge_ipa(objective: Objective, setting: Setting, key: Array, calls: int) -> tuple[str, int]:
    """The verdict on IPA at the setting's point, and the model calls, at most `calls`, it took."""
    if surely_jumps(path_facts(objective, setting.low)):
        return "biased", 0
    size = objective.layout.size
    n = min(affordable_replications(size, calls, MOST_AXES), _MOST_IN_TEST)
    if is_tracing() or n < FEWEST_REPLICATIONS:
        return "inconclusive", 0
    step = np.minimum(setting.step, (setting.high - setting.low) / 2)
    trial = try_ipa(
        objective, setting._replace(step=step), key, n, most_axes=MOST_AXES, extend=False
    )
    return trial.verdict, trial.calls


def choose_for_search(
    asked: Estimator | None, objective: Objective, setting: Setting, key: Array, budget: int
) -> tuple[Choice, int]:
    """The estimator for a search from the setting's point, and the model calls that this took."""
    facts = path_facts(objective, setting.low)
    refuse_impossible_ipa(asked, objective, setting)
    if asked is not None and not isinstance(asked, IPA):
        refuse_if_invalid(asked, objective, setting.point, key)
        return Choice(asked), 0 if asked._perturbs else key_reuse.REPLICATIONS
    if asked is None and (failure := autodiff_failure(objective, setting)):
        return Choice(_differences(objective, budget), failure), 0
    if not facts.jumps and (asked or not facts.leaks):
        return Choice(asked or IPA(), "" if asked else CONTINUOUS), 0
    verdict, calls = judge_ipa(objective, setting, replication_key(key, 0), budget // TEST_SHARE)
    if asked is not None:
        if verdict == "biased":
            warn_of_forced_ipa(facts)
        return Choice(asked), calls
    why = judged(verdict, facts)
    if verdict == "ok" or (verdict == "inconclusive" and not facts.jumps):
        return Choice(IPA(), why, tested=bool(facts.jumps)), calls
    choice, more = search_without_ipa(why, objective, setting, key, budget - calls)
    return choice, calls + more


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
