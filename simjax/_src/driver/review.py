"""A last look at a search's answer, beside x0 and beside an earlier answer. The rules are ours."""

from typing import Any, NamedTuple

import numpy as np

from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.risk import Expectation
from simjax._src.stats.estimate import critical_value
from simjax._src.util.keys import as_words

EARLIER = 2 / 3  # of the model calls, after which the earlier answer was given
_SHARE = 100  # each point gets one part of the budget in so many
_BATCHES, _MOST_IN_A_BATCH = 8, 512
_FEWEST_FOR_RISK = 200
_LEVEL, _FEASIBLE_LEVEL = 0.98, 0.999
_WORTH_SAYING = 0.01  # of the gain on x0


class Review(NamedTuple):
    """What is clear, as amounts of the objective; 0 where nothing is."""

    behind_start: float = 0.0  # of the answer, where x0 is feasible
    late_gain: float = 0.0  # on the earlier answer
    calls: int = 0


def review_calls(budget: int) -> int:
    """The most model calls in the review of a search with this budget."""
    return 3 * _BATCHES * min(budget // _SHARE // _BATCHES, _MOST_IN_A_BATCH)


def reviewed(
    flat: FlatProblem, answer: np.ndarray, earlier: np.ndarray, key: Any, calls: int
) -> Review:
    """Compare the three points on common keys."""
    n, is_mean = calls // 3, isinstance(flat.formulation.goal, Expectation)
    if n < (_BATCHES if is_mean else _FEWEST_FOR_RISK) or np.array_equal(answer, flat.start):
        return Review()
    points, places = np.unique([answer, flat.start, earlier], axis=0, return_inverse=True)
    compare = _paired if flat.formulation.is_plain else _with_limits
    with np.errstate(invalid="ignore", over="ignore"):
        losses, widths, is_feasible = compare(flat, points, as_words(key), n, places[0])
        rounding = 8 * np.finfo(flat.start.dtype).eps * np.abs(losses)
        gains = losses - losses[places[0]]
        is_clear = (np.abs(gains) > widths + rounding) & np.isfinite(gains) & is_feasible
    _, on_start, late = np.where(is_clear, gains, 0)[places]
    is_worth_saying = late > _WORTH_SAYING * abs(gains[places[1]])
    return Review(max(-on_start, 0.0), late if is_worth_saying else 0.0, n * len(points))


def _paired(flat: FlatProblem, points: np.ndarray, key: Any, n: int, answer: int) -> tuple:
    """The losses, the half widths of their differences from the answer's, and feasibility."""
    size = n // _BATCHES
    means = np.array(
        [
            [flat.evaluator.summary(each, key, size, start=first, of=n).mean for each in points]
            for first in range(0, n, size)
        ]
    )
    errors = (means - means[:, [answer]]).std(0, ddof=1) / _BATCHES**0.5
    return means.mean(0), critical_value(_LEVEL, _BATCHES) * errors, True


def _with_limits(flat: FlatProblem, points: np.ndarray, key: Any, n: int, answer: int) -> tuple:
    """`_paired` for risk and constraints, which batches would bias. It ignores the pairing."""
    n = min(n, flat.formulation.most_replications())
    judged = [flat.evaluator.judge(each, key, n, _FEASIBLE_LEVEL) for each in points]
    means, errors = np.array([(each.value.mean, each.value.stderr) for each in judged]).T
    is_met = [all(report.verdict == "met" for report in each.reports) for each in judged]
    widths = critical_value(_LEVEL, n) * np.hypot(errors, errors[answer])
    return flat.objective.sign * means, widths, np.array(is_met)
