"""A first stage that grows until each mean that matters is close to normal. The rule is ours."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from simjax._src.model.ranges import Range
from simjax._src.selection.plan import Request
from simjax._src.selection.tally import Source
from simjax._src.stats.intervals import margins, moments_of, unseen_share

_MOST_NUMBERS = 2**24
_LONGEST_WAIT = 2**14  # replications of each, for a first sign of noise whose size is not known
_EXCESS = 0.35  # of Student's margin, by which the right one may be wider
_TAIL, _FALSE_ALARM = 0.025, 0.005
_ROUNDING = 16 * float(np.finfo(np.float32).eps)


class FirstStage(NamedTuple):
    """The outputs, with a row for each alternative; and whether they are enough."""

    rows: np.ndarray
    is_enough: bool

    def replayed(self, source: Source) -> Source:
        """A source that gives these outputs without running them again."""

        def run(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
            if not (is_old := indices < self.rows.shape[1]).any():
                return source(which, indices)
            values = self.rows[which, indices * is_old]
            if not is_old.all():
                values[~is_old] = source(which[~is_old], indices[~is_old])
            return values

        return run


def grown(
    source: Source, size: int, asked: Request, is_paired: bool, known: Callable[[], Range]
) -> FirstStage:
    """Double the stage, within half the budget. `known` gives the range of the outputs."""
    rows, count = np.zeros((size, 0)), asked.first_stage
    most = min(asked.budget // 2, _MOST_NUMBERS) // size
    while True:
        numbers = np.arange(rows.shape[1], count)
        more = source(np.arange(size).repeat(len(numbers)), np.tile(numbers, size))
        rows = np.hstack([rows, more.reshape(size, -1)])
        if (is_enough := _is_enough(rows.T, asked.delta, is_paired, known)) or count >= most:
            return FirstStage(rows, is_enough)
        count = min(2 * count, most)


def _is_enough(
    table: np.ndarray, delta: float, is_paired: bool, known: Callable[[], Range]
) -> bool:
    """Whether what Student's interval misses is small beside it, delta, or the gap to the best."""
    means, (count, size) = table.mean(0), table.shape
    seen, leader = np.ptp(table, axis=0), table[:, [means.argmax()]]
    gaps = means.max() - means
    gaps[means.argmax()] = np.sort(gaps)[1]
    harmless, reach = np.maximum(gaps, delta) / 2, seen.max()
    if not seen.all():
        own = known().overall()
        reach = min(own.high - own.low, reach or np.inf) if own.is_random else 0.0
        if reach == np.inf:
            return count >= _LONGEST_WAIT
    series = [(table, reach)]
    if is_paired:  # common keys may cancel all but the rare cases in which decisions differ
        differences = table - leader
        is_rounding = np.ptp(differences, axis=0) <= _ROUNDING * np.abs(table).max(0)
        differences[:, is_rounding] = 0
        series.append((differences, reach * (np.arange(size) != means.argmax())))
    critical = -special.stdtrit(count - 1, _TAIL)
    for values, room in series:
        mean, stderr, tails = moments_of(values)
        excess = np.maximum(*margins(_TAIL, mean, stderr, tails, count)) - critical * stderr
        is_skewed = abs(tails.skewness) > -special.ndtri(_FALSE_ALARM / size) * (6 / count) ** 0.5
        excess = np.where(stderr > 0, is_skewed * excess, room * unseen_share(_TAIL / size, count))
        if (excess > np.maximum(_EXCESS * critical * stderr, harmless)).any():
            return False
    return True
