"""Procedures that promise a probability, whatever the true means: Fu's handbook, section 2.3."""

import math
from collections.abc import Callable

import numpy as np

from simjax._src.selection import constants
from simjax._src.selection.plan import MOST_REPLICATIONS, Request, Verdict, ranked
from simjax._src.selection.tally import Tally

MOST_PAIRED = 50_000  # alternatives, where every pair is compared at every look
_ROWS = 256  # of a table of pairs, at a time


def bechhofer(tally: Tally, asked: Request) -> Verdict:
    """One stage, sized by the known deviation."""
    constant = constants.bechhofer(tally.size, asked.level)
    _fill(tally, asked, np.full(tally.size, 2 * (constant * asked.std / asked.delta) ** 2))
    return _chosen(ranked(tally.means), asked)


def gupta(tally: Tally, asked: Request) -> Verdict:
    """One stage, and every alternative that could be the best."""
    given = asked.budget != MOST_REPLICATIONS
    n = asked.budget // tally.size if given else asked.first_stage
    tally.add(np.full(tally.size, n))
    margin = constants.bechhofer(tally.size, asked.level) * asked.std * math.sqrt(2 / n)
    kept = ranked(tally.means, np.flatnonzero(tally.means >= tally.means.max() - margin))
    claim = f"With probability {asked.percent}, the subset of {len(kept):,} holds the best"
    return Verdict(kept, f"{claim}, {_assumed(asked)}")


def rinott(tally: Tally, asked: Request) -> Verdict:
    """A first stage, whose variances size the second."""
    tally.begin(asked.first_stage)
    return _second_stage(tally, asked, np.arange(tally.size), asked.level)


def nsgs(tally: Tally, asked: Request) -> Verdict:
    """Rinott's procedure among those that pass a screen. Each half takes half the risk."""
    tally.begin(asked.first_stage)
    level, order = (1 + asked.level) / 2, ranked(tally.means)
    means, errors = tally.means[order], tally.variances[order] / asked.first_stage
    allowed = constants.screening(asked.first_stage, tally.size, level)

    beaten = np.zeros(len(order), bool)
    # If a rival beats an alternative, so does one with a mean as good and a smaller error.
    for rival in np.flatnonzero(errors < np.minimum.accumulate(np.r_[np.inf, errors[:-1]])):
        beaten |= means[rival] - means > allowed * np.sqrt(errors + errors[rival])
    passed = order[~beaten]
    return (
        _chosen(passed, asked) if len(passed) == 1 else _second_stage(tally, asked, passed, level)
    )


def paulson(tally: Tally, asked: Request) -> Verdict:
    """Drop whatever trails the leader by more than a margin that shrinks."""
    width = constants.paulson(tally.size, asked.level, asked.std, asked.delta)
    tally.begin(1)
    widest_gap = np.diff(np.sort(tally.means))[-1] + 6 * asked.std
    _check_reach(asked, 2 * width / (widest_gap + asked.delta / 2))

    def survivors(order: np.ndarray, n: int) -> np.ndarray:
        margin = width / n - asked.delta / 2
        close = tally.means[order] >= tally.means[order[0]] - margin
        return order[close] if margin > 0 else order[:1]

    return _eliminate(tally, asked, survivors)


def kim_nelson(tally: Tally, asked: Request) -> Verdict:
    """Paulson's idea for each pair, with the first stage's variance of their difference."""
    if tally.size > MOST_PAIRED:
        raise ValueError(
            f"method='kn' compares every pair, so it takes up to {MOST_PAIRED:,} alternatives, not "
            f"{tally.size:,}. Use method='nsgs', which has the same guarantee."
        )
    first = tally.begin(asked.first_stage)
    first -= first[:, :1]
    first -= first[0]  # what common keys cancel must not swamp the rest in rounding
    paths = (first - first.mean(1, keepdims=True)) / math.sqrt(asked.first_stage - 1)
    squares = (paths**2).sum(1)
    constant = constants.kim_nelson(asked.first_stage, tally.size, asked.level)

    best, second = ranked(tally.means)[:2]
    variance = ((paths[best] - paths[second]) ** 2).sum()
    widest_gap = tally.means[best] - tally.means[second] + 4 * (variance / len(first[0])) ** 0.5
    _check_reach(asked, 2 * constant * variance / asked.delta / (2 * widest_gap + asked.delta))

    def survivors(order: np.ndarray, n: int) -> np.ndarray:
        gaps = tally.means[order[0]] - tally.means[order]
        own, lengths = paths[order], squares[order]

        def beats(rows: slice, earlier: slice) -> np.ndarray:
            variances = lengths[rows, None] + lengths[earlier] - 2 * own[rows] @ own[earlier].T
            room = 2 * n * asked.delta * (gaps[rows, None] + asked.delta / 2 - gaps[earlier])
            return room >= constant * variances

        return _unbeaten(order, beats)

    return _eliminate(tally, asked, survivors)


def _unbeaten(order: np.ndarray, beats: Callable[[slice, slice], np.ndarray]) -> np.ndarray:
    """Those of a ranking whom no earlier one beats. Only a band of the pairs is in memory."""
    beaten = [
        np.tril(beats(slice(first, first + _ROWS), slice(first + _ROWS)), first - 1).any(1)
        for first in range(0, len(order), _ROWS)
    ]
    return order[~np.concatenate(beaten)]


def _eliminate(
    tally: Tally, asked: Request, survivors: Callable[[np.ndarray, int], np.ndarray]
) -> Verdict:
    """Sample the survivors until there is one.

    Looking less often than after every replication keeps the promise, as long as the times are
    fixed beforehand (Jennison, Johnstone and Turnbull 1982). These cost at most a few percent.
    """
    alive, n = np.arange(tally.size), int(tally.counts[0])
    looks = 64 if tally.size <= 2 * _ROWS else 12  # for each e-fold of the sample
    while len(alive := survivors(ranked(tally.means, alive), n)) > 1:
        batch = min(max(n // looks, 1), (asked.budget - tally.spent) // len(alive))
        if not batch:
            promise = (
                f"None: after {tally.spent:,} replications, {len(alive):,} alternatives were still "
                "in contention. Raise delta or the budget."
            )
            return Verdict(alive, promise, cut_short=True)
        tally.add(batch * np.bincount(alive, minlength=tally.size))
        n += batch
    return _chosen(alive, asked)


def _second_stage(tally: Tally, asked: Request, among: np.ndarray, level: float) -> Verdict:
    constant = constants.rinott(asked.first_stage, tally.size, level)
    sizes = np.zeros(tally.size)
    sizes[among] = tally.variances[among] / asked.delta * constant**2 / asked.delta
    _fill(tally, asked, sizes)
    return _chosen(ranked(tally.means, among), asked)


def _fill(tally: Tally, asked: Request, sizes: np.ndarray) -> None:
    sizes = np.maximum(np.ceil(sizes), np.maximum(tally.counts, 1))
    if sizes.sum() > asked.budget:
        raise _out_of_reach(asked, sizes.sum())
    tally.add(sizes - tally.counts)


def _check_reach(asked: Request, least: float) -> None:
    """Refuse at once what would run to the limit that stands in for a budget."""
    if least > asked.budget == MOST_REPLICATIONS:
        raise _out_of_reach(asked, least)


def _out_of_reach(asked: Request, needed: float) -> ValueError:
    return ValueError(
        f"delta={asked.delta:g} is too small for this much noise: it needs at least {needed:.3g} "
        f"replications, and the limit is {asked.budget:,}. Raise delta or the budget."
    )


def _assumed(asked: Request) -> str:
    known = f", each with the standard deviation {asked.std:g}" if asked.std else ""
    return f"if the outputs are close to normal{known}."


def _chosen(order: np.ndarray, asked: Request) -> Verdict:
    claim = f"With probability {asked.percent}, the choice is the best, provided that the best"
    return Verdict(order[:1], f"{claim} leads by {asked.delta:g} or more, and {_assumed(asked)}")
