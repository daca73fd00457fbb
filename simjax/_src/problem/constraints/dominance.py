"""Second-order stochastic dominance over a benchmark with finitely many outcomes."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simjax._src.problem.constraints.stochastic import Aim, Stochastic
from simjax._src.problem.constraints.unseen import Unseen
from simjax._src.stats.samples import Draws, Sample, Statistic, Statistics, stacked
from simjax._src.util.checks import finite_numbers

_MOST_VERTICES = 20_000
_MOST_ROWS = 500  # that an optimizer sees at once


class _Test(NamedTuple):
    """One weighting, with the benchmark's expected shortfall below some of its outcomes."""

    weights: np.ndarray
    thresholds: np.ndarray
    allowed: np.ndarray

    def rows(self, draws: Draws) -> Statistics:
        """By how much the output's expected shortfalls are greater."""
        values, count = draws.values @ self.weights, len(draws.values)
        order = values.argsort()
        gradients = np.einsum("rec,e->rc", draws.gradients[order], self.weights)
        values, depths = values[order] - values.min(), self.thresholds - values.min()
        below = values.searchsorted(depths)

        def sums(terms: np.ndarray) -> np.ndarray:
            return np.concatenate([0 * terms[:1], terms.cumsum(0)])[below] / count

        mean = below / count * depths - sums(values)
        square = below / count * depths**2 - 2 * depths * sums(values) + sums(values**2)
        # Nothing may fall below the least outcome. As a shortfall, that row would have no gradient.
        floor = self.allowed == 0
        return Statistics(
            np.where(floor, depths, mean - self.allowed),
            np.where(floor[:, None], -gradients[0], -sums(gradients)),
            np.where(floor, 0, np.sqrt((square - mean**2).clip(0))),
        )


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Dominance(Stochastic):
    """An output dominates a benchmark in the second order: every risk-averse person prefers it.

    Larger is better. Below each of the benchmark's outcomes, the output's expected shortfall is at
    most the benchmark's. So it may never fall below the least outcome, which a sample can refute
    but not confirm: keep the output bounded below. With several entries, each weighted sum must
    dominate the benchmark's. Choose it to beat a reference policy without naming a utility.
    Source: Fu's handbook, section 9.2.3.

    Args:
        output: The output's name, or a list of names.
        benchmark: Its outcomes: a number each, or a row each with a column for every entry.
        probabilities: Those of the outcomes. By default they are equally likely.
        weights: Rows of weights, all of whose mixtures count. By default, all that are positive.

    Example:
        >>> import simjax as sj
        >>> sj.constraints.Dominance("gain", benchmark=[-2, 1, 1.5])
        Dominance('gain', 3 outcomes)
    """

    output: Any
    _outcomes: tuple[tuple[float, ...], ...]
    _probabilities: tuple[float, ...]
    _weights: tuple[tuple[float, ...], ...]
    _tests: list[_Test] = dataclasses.field(compare=False)

    def __init__(
        self, output: Any, *, benchmark: Any, probabilities: Any = None, weights: Any = None
    ) -> None:
        outcomes = finite_numbers("benchmark", benchmark)
        if outcomes.ndim > 2 or not outcomes.size:
            raise ValueError(f"benchmark must list numbers, or rows of them, not {benchmark!r}.")
        outcomes = outcomes.reshape(len(np.atleast_1d(outcomes)), -1)
        count, size = outcomes.shape
        shares = np.full(count, 1 / count) if probabilities is None else probabilities
        shares = finite_numbers("probabilities", shares)
        if shares.shape != (count,) or shares.min() <= 0 or abs(shares.sum() - 1) > 1e-6:
            raise ValueError(f"probabilities must be {count} positive numbers that add up to 1.")
        corners = np.atleast_2d(
            finite_numbers("weights", np.eye(size) if weights is None else weights)
        )
        if corners.shape[1:] != (size,) or not corners.any():
            raise ValueError(f"weights must be rows of {size} numbers, not {weights!r}.")
        for name, value in {
            "output": output,
            "_outcomes": tuple(map(tuple, outcomes.tolist())),
            "_probabilities": tuple(shares.tolist()),
            "_weights": tuple(map(tuple, corners.tolist())),
            "_tests": list(_tests(outcomes, shares, corners)),
        }.items():
            object.__setattr__(self, name, value)
        self._check_names()

    def __repr__(self) -> str:
        return f"Dominance({self.output!r}, {len(self._outcomes)} outcomes)"

    def _identity(self) -> list[Any]:
        return [repr(self), self._outcomes, self._probabilities, self._weights]

    def _check_entries(self, count: int) -> None:
        if count != len(self._outcomes[0]):
            raise ValueError(
                f"{self!r} has {len(self._outcomes[0])} numbers in each outcome, but the output "
                f"has {count}. Give benchmark a row for each outcome, with {count} columns."
            )

    @property
    def _limit(self) -> tuple[int, float]:
        return 1, 0.0

    def _all_statistics(self, sample: Sample) -> Statistics:
        draws = self._draws(sample)
        return stacked([test.rows(draws) for test in self._tests], draws.gradients.shape[-1])

    def _statistic(self, start: Sample, aim: Aim) -> Statistic:
        first = self._all_statistics(start)
        allowed = aim.allowance(first.spreads, len(self._draws(start).values))
        kept = np.argsort(allowed - first.values)[:_MOST_ROWS]
        return lambda sample: Statistics(
            *(each[kept] for each in self._all_statistics(sample).plus(-allowed))
        )

    def _measured(self, sample: Sample, tail: float, unseen: Unseen) -> tuple[float, float, float]:
        rows, values = self._all_statistics(sample), self._draws(sample).values
        errors, freedom = rows.spreads / len(values) ** 0.5, len(values) - 1
        rounding = 64 * np.finfo(np.float32).eps * np.abs(self._outcomes).max()
        excesses = np.where(np.abs(rows.values) <= rounding, 0, rows.values)
        down, up = special.stdtrit(freedom, [1 - tail / len(errors), 1 - tail])
        return excesses.max(), (excesses - down * errors).max(), (excesses + up * errors).max()


def _tests(outcomes: np.ndarray, shares: np.ndarray, corners: np.ndarray) -> Iterator[_Test]:
    for mixture, places in _mixtures(outcomes @ corners.T).items():
        weights = np.array(mixture) @ corners
        totals = outcomes @ weights
        thresholds, order = np.unique(totals[places]), totals.argsort()
        below = totals[order].searchsorted(thresholds - 1e-9 * np.ptp(totals))
        mass, moment = (np.r_[0, each[order].cumsum()][below] for each in (shares, shares * totals))
        yield _Test(weights, thresholds, mass * thresholds - moment)


def _mixtures(totals: np.ndarray) -> dict[tuple, list[int]]:
    """The mixtures of the corners that need a test, each with the outcomes to test it at.

    Below one outcome, the benchmark's shortfall is linear in the mixture until another outcome ties
    with it, and the output's is convex. So the worst mixture is a vertex that such ties make.
    """
    count, size = totals.shape
    if size == 1:
        return {(1.0,): list(range(count))}
    if (vertices := count * math.comb(count + size, size - 1)) > _MOST_VERTICES:
        raise ValueError(
            f"A benchmark of {count} outcomes under {size} weights has {vertices:,} cases to test, "
            f"and the limit is {_MOST_VERTICES:,}. Use fewer outcomes, or fewer rows of weights."
        )
    found: dict[tuple, list[int]] = {}
    chosen = np.array([*itertools.combinations(range(count + size), size - 1)])
    for place, own in enumerate(totals):
        ties = np.vstack([(own - totals) / (np.ptp(totals, axis=0).max() or 1), np.eye(size)])
        systems = np.concatenate([ties[chosen], np.ones((len(chosen), 1, size))], 1)
        mixtures = np.linalg.inv(systems[np.abs(np.linalg.det(systems)) > 1e-12])[..., -1]
        for mixture in mixtures[mixtures.min(1) > -1e-12].round(12).clip(0):
            found.setdefault(tuple(mixture), []).append(place)
    return found
