"""Guarantees that need no gap between the best two: subsets, and a choice that is good enough.

All rest on one event: no alternative seems to beat the best by more than its bound. The risk
is shared equally among the rivals, so the alternatives may be on common keys.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simjax._src.selection.limits import Limits
from simjax._src.selection.plan import MOST_REPLICATIONS, Request, Verdict, ranked
from simjax._src.selection.tally import Tally
from simjax._src.stats.intervals import Tails, margins

MOST_ALTERNATIVES = 3000
_GROWTH = 1.25  # of the sample, between looks
_AT_ONCE = 2**22
_ROUNDING = 1e-5  # of the largest error
_USUAL_BUDGET_WITH_LIMITS = 10**7
_NORMAL = "if the outputs' means are close to normal."


class Gaps(NamedTuple):
    """By pair: how far the column's mean is ahead of the row's, and the error of that."""

    leads: np.ndarray
    errors: np.ndarray
    freedom: int
    tails: Tails = Tails()

    @classmethod
    def of(cls, means: np.ndarray, covariance: np.ndarray, freedom: int) -> "Gaps":
        """From the covariance of the means."""
        own = covariance.diagonal()
        variances = own + own[:, None] - 2 * covariance
        return cls(means - means[:, None], np.sqrt(variances.clip(0)), freedom)

    @classmethod
    def among(cls, samples: Sequence[np.ndarray], paired: bool) -> "Gaps":
        """From each alternative's outputs."""
        check_size(len(samples))
        means, sizes = np.array([[each.mean(), len(each)] for each in samples]).T
        count = int(sizes.min())
        if paired:
            rows = np.subtract(samples, samples[0])
            rows -= rows.mean(1, keepdims=True)
            covariance, mixed = rows @ rows.T / (count - 1) / count, rows**2 @ rows.T / count**3
        else:
            covariance = np.diag([each.var(ddof=1) for each in samples] / sizes)
            mixed = np.diag([((x - x.mean()) ** 3).sum() / len(x) ** 3 for x in samples])
        found, own = cls.of(means, covariance, count - 1), mixed.diagonal()
        is_same = found.errors <= _ROUNDING * covariance.diagonal().max() ** 0.5
        third = own - own[:, None] + 3 * (mixed - mixed.T) * paired
        skewness = third * count**0.5 / np.where(is_same, np.inf, found.errors) ** 3
        # Two that have kept one distance may yet differ by as much as any output has varied.
        room = max(map(np.ptp, samples)) * is_same * ~np.eye(len(samples), dtype=bool)
        skewness = skewness.clip(-(count**0.5), count**0.5)
        return found._replace(tails=Tails.skewed(skewness, room, room))

    def bounds(self, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """Below and above each lead, each wrong with this chance."""
        below, above = margins(risk, self.leads, self.errors, self.tails, self.freedom + 1)
        return self.leads - below, self.leads + above


def check_size(size: int) -> None:
    """Refuse more alternatives than a table of their pairs can hold."""
    if size > MOST_ALTERNATIVES:
        raise ValueError(
            f"This method compares every pair, so it takes up to {MOST_ALTERNATIVES:,} "
            f"alternatives, not {size:,}. Use method='nsgs'."
        )


def screened(samples: Sequence[np.ndarray], paired: bool, asked: Request) -> Verdict:
    """Those that may be the best, and a bound on what the leader may lose."""
    gaps = Gaps.among(samples, paired)
    low, high = gaps.bounds((1 - asked.level) / max(len(samples) - 1, 1))
    kept = ranked(gaps.leads[0], np.flatnonzero((low <= 0).all(1)))
    return Verdict(
        kept,
        f"With probability {asked.percent}, the subset of {len(kept):,} holds the best, and the "
        f"choice is within {high[kept[0], kept].max():.3g} of it.",
    )


def subset(tally: Tally, asked: Request) -> Verdict:
    """One stage, and the screen of Nelson, Swann, Goldsman and Song (2001)."""
    given = asked.budget != MOST_REPLICATIONS
    check_size(tally.size)
    return screened(
        list(tally.begin(asked.budget // tally.size if given else asked.first_stage)), True, asked
    )


class _Pairs:
    """The running sums of products that give the variances of all the differences."""

    def __init__(self, tally: Tally) -> None:
        check_size(tally.size)
        self.tally, self.n = tally, 0
        self._sums, self._products = np.zeros(tally.size), np.zeros((tally.size,) * 2)

    def add(self, alive: np.ndarray, count: int) -> None:
        most = max(_AT_ONCE // len(alive), 2)
        for first in range(0, count, most):
            values = self.tally.take(alive, min(most, count - first))
            if not self.n + first:
                self._centres = values[:, :1].copy()
            values = values - self._centres[alive]
            self._sums[alive] += values.sum(1)
            self._products[np.ix_(alive, alive)] += values @ values.T
        self.n += count

    def gaps(self, alive: np.ndarray) -> Gaps:
        sums, n = self._sums[alive], self.n
        covariance = (self._products[np.ix_(alive, alive)] - np.outer(sums, sums) / n) / (n - 1)
        return Gaps.of(self.tally.means[alive], covariance / n, n - 1)


def successive_elimination(tally: Tally, asked: Request) -> Verdict:
    """Drop those that are clearly beaten, until the leader is within delta of all that are left.

    Source: Even-Dar, Mannor and Mansour (2006). Student's bounds on paired differences, the looks
    and the handling of limits are ours. Look k takes the share 1 / (k (k + 1)) of the risk.
    """
    limits: Limits | None = asked.limits
    budget = (
        _USUAL_BUDGET_WITH_LIMITS if limits and asked.budget == MOST_REPLICATIONS else asked.budget
    )
    pairs, alive, batch = _Pairs(tally), np.arange(tally.size), asked.first_stage
    is_feasible = np.full(tally.size, limits is None)
    for look in itertools.count(1):
        pairs.add(alive, batch)
        claims = tally.size - 1 + (limits.claims if limits else 0)
        risk = (1 - asked.level) / claims / (look * (look + 1))
        if limits:
            is_met, is_broken = limits.verdicts(risk)
            is_feasible |= is_met
            if not len(alive := alive[is_feasible[alive] | ~is_broken[alive]]):
                return _none_feasible(limits, asked)
        low, high = pairs.gaps(alive).bounds(risk)
        stays = (low[:, is_feasible[alive]] <= 0).all(1)
        alive, high = alive[stays], high[np.ix_(stays, stays)]
        leaders = ranked(tally.means, alive[is_feasible[alive]])
        loss = high[alive == leaders[0]].max() if len(leaders) else np.inf
        batch = min(max(int((_GROWTH - 1) * pairs.n), 1), (budget - tally.spent) // len(alive))
        if loss <= asked.delta or batch < 1:
            break
    if not len(leaders):
        promise = (
            f"None: after {tally.spent:,} replications, none was confirmed to meet the limits."
        )
        return Verdict(limits.nearest(alive), f"{promise} Raise the budget.", True)  # type: ignore[union-attr]
    rivals = "the best that meets them" if limits else "the best"
    promise = (
        f"With probability {asked.percent}, the choice {'meets the limits, and ' * bool(limits)}is "
        f"within {max(loss, asked.delta):.3g} of {rivals}, {_NORMAL}"
    )
    is_short = loss > asked.delta
    advice = f" The budget ran out before that came down to {asked.delta:g}." * bool(is_short)
    return Verdict(leaders[:1], promise + advice, is_short)


def _none_feasible(limits: Limits, asked: Request) -> Verdict:
    promise = (
        f"With probability {asked.percent}, no alternative meets the limits, {_NORMAL} "
        "The choice is the nearest miss."
    )
    return Verdict(limits.nearest(None), promise, True)
