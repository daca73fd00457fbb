"""One family's likelihood on some observations: its maximum and its bootstrap."""

import functools
import itertools
import math

import numpy as np
import scipy

from simjax._src.inputs.families import COUNTS, FAMILIES, MIXTURES
from simjax._src.inputs.sample import Sample

_MOST_DISTINCT, _KEPT_APART = 4000, 200  # beyond which neighbours are pooled, but for the outermost
_FINE = 50  # grains in a deviation or a value, from which a density will do
_STEP, _IMPOSSIBLE = 1e-3, -1e4
_FARTHEST = 12.0  # from the guess, in free units
_LONGEST_RESAMPLED_MOVE, _MOST_SHORTENINGS = 3.0, 20


class Likelihood:
    """It is searched in free units: logarithms, log odds, or the next parameter's size."""

    def __init__(self, name: str, sample: Sample, has_lump: bool = False) -> None:
        self.name, self.family, (values, censored, grain) = name, FAMILIES[name], sample
        with np.errstate(all="ignore"):
            self.guess = self.family.guess(_inside(name, sample))
        self.kinds, self.grain = list(self.family.parameters.values()), grain
        if name == "uniform":
            self.guess = (
                self.guess[0] - min(grain / 2, abs(self.guess[0])),
                self.guess[1] + grain / 2,
            )
        self.size = sum(kind != "fixed" for kind in self.kinds)
        parts = [
            _pooled(values[censored == flag], 8 if name in MIXTURES else 1)
            for flag in (False, True)
        ]
        self.values, self.counts = (np.concatenate(each) for each in zip(*parts, strict=True))
        self.is_cut = np.arange(len(self.values)) >= len(parts[0][0])
        is_coarse = _FINE * grain > np.minimum(values.std(), abs(self.values))
        self.is_cell = ~self.is_cut & is_coarse & (name not in COUNTS)
        # Under a lump, the first cell holds all that is not 0.
        self.lows = np.where(has_lump & (self.values < 1.5 * grain), 0, self.values - grain / 2)
        # Any unit of x gives steps of like effect.
        self.step = _STEP * min(values.std() / np.abs(values).mean(), 1) ** (
            "real" not in self.kinds
        )

    @staticmethod
    def suits(name: str, sample: Sample) -> bool:
        """Whether a family can have given these observations."""
        has_edge = name in ("uniform", "binomial") and sample.censored.any()
        return not has_edge and bool(FAMILIES[name].suits(_inside(name, sample)))

    def parameters(self, free: np.ndarray) -> list[np.ndarray]:
        """At each row of free units."""
        moves, found = iter(np.moveaxis(free.clip(-_FARTHEST, _FARTHEST), -1, 0)), []
        for place, (kind, guess) in enumerate(zip(self.kinds, self.guess, strict=True)):
            if kind == "fixed":
                found.append(np.full(free.shape[:-1], guess))
            elif kind == "real":
                found.append(guess + self.guess[place + 1] * next(moves))
            elif kind == "share":
                found.append(scipy.special.expit(scipy.special.logit(guess) + next(moves)))
            else:
                found.append(guess * np.exp(next(moves)))
        return found

    def _logs(self, free: np.ndarray) -> np.ndarray:
        """By row and distinct observation. A censored one is known to be at least its value."""
        law, arguments = self.family.law(*(each[:, None] for each in self.parameters(free)))
        logs, is_point = np.empty((len(free), len(self.values))), ~(self.is_cut | self.is_cell)
        with np.errstate(all="ignore"):
            if self.name in COUNTS:
                logs[:, is_point] = law.logpmf(self.values[is_point], *arguments)
            elif is_point.any():
                logs[:, is_point] = law.logpdf(self.values[is_point], *arguments) + np.log(
                    self.grain or 1
                )
            if self.is_cut.any():
                logs[:, self.is_cut] = law.logsf(self.lows[self.is_cut], *arguments)
            if self.is_cell.any():
                ends = self.lows[self.is_cell], self.values[self.is_cell] + self.grain / 2
                (low, high), (above, beyond) = (
                    [own(x, *arguments) for x in ends] for own in (law.cdf, law.sf)
                )
                logs[:, self.is_cell] = np.log(np.where(low < 0.5, high - low, above - beyond))
        return np.nan_to_num(logs, nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE, posinf=_IMPOSSIBLE)

    def _expansion(self, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The total, each observation's gradient, and the total's Hessian, by differences."""
        stencil = np.array(list(itertools.product([-1, 0, 1], repeat=self.size)))
        stencil = stencil[np.abs(stencil).sum(1) <= 2]
        logs = self._logs(free + self.step * stencil)
        totals, singles = logs @ self.counts, np.abs(stencil).sum(1) == 1
        gradients = stencil[singles].T @ logs[singles] / (2 * self.step)
        pairs = np.abs(stencil).sum(1) == 2
        hessian = stencil[pairs].T * totals[pairs] @ stencil[pairs] / 4
        middle = totals[len(stencil) // 2]
        np.fill_diagonal(hessian, np.abs(stencil[singles]).T @ totals[singles] - 2 * middle)
        return middle, gradients, hessian / self.step**2

    @functools.cached_property
    def best(self) -> np.ndarray:
        """The maximum, in free units."""
        if not self.size:
            return np.zeros(0)
        at = functools.cache(lambda point: self._expansion(np.array(point)))
        return scipy.optimize.minimize(
            lambda free: -at(tuple(free))[0],
            np.zeros(self.size),
            method="trust-exact",
            jac=lambda free: -at(tuple(free))[1] @ self.counts,
            hess=lambda free: -at(tuple(free))[2],
            options={
                "gtol": 1e-4 * self.counts[~self.is_cut].sum() ** 0.5,
                "maxiter": 12 if self.name in MIXTURES else 50,
            },
        ).x

    @property
    def bic(self) -> float:
        """Schwarz's (1978) criterion. One trial is no parameter, since nothing else would do."""
        terms = len(self.kinds) - (self.name == "binomial" and self.guess[0] == 1)
        total = self._logs(self.best[None])[0] @ self.counts
        return terms * math.log(self.counts.sum()) - 2 * total

    def resamples(self, memory: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The parameters of resamples, by one Newton step each (Andrews 2002).

        In each, so many observations as its `memory` are worth one.
        """
        total, count = self.counts.sum(), len(memory)
        if not self.size:  # the bootstrap fails at an edge, whose exact law is known
            gaps = generator.standard_exponential((count, 2)) * memory[:, None] / max(total - 2, 1)
            return np.add(self.guess, np.ptp(self.guess) * gaps * [-1, 1])
        top, gradients, hessian = self._expansion(self.best)
        changes = generator.multinomial(total, self.counts / total, count) - self.counts
        moves = memory[:, None] ** 0.5 * changes @ gradients.T @ np.linalg.pinv(-hessian)
        longest = np.abs(moves).max(1, keepdims=True) / _LONGEST_RESAMPLED_MOVE
        moves /= longest.clip(1)
        # A step along a curved ridge, as a mixture has, may end at a law that the data rule out.
        allowed, rows = 0.25 + 0.6 * abs((moves @ hessian * moves).sum(1)), np.arange(count)
        for _ in range(_MOST_SHORTENINGS):
            rows = rows[top - self._logs(self.best + moves[rows]) @ self.counts > allowed[rows]]
            moves[rows] *= 0.85
        return np.stack(self.parameters(self.best + moves), 1)


def _inside(name: str, sample: Sample) -> np.ndarray:
    """The values, with any that was rounded down to 0 put back inside its cell."""
    is_rounded = name not in COUNTS and sample.values.min() == 0
    return np.maximum(sample.values, sample.grain / 4) if is_rounded else sample.values


def _pooled(values: np.ndarray, coarseness: int) -> tuple[np.ndarray, np.ndarray]:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= (most := _MOST_DISTINCT // coarseness) + 2 * _KEPT_APART:
        return distinct, counts
    ends = np.arange(_KEPT_APART), len(distinct) - _KEPT_APART + np.arange(_KEPT_APART)
    starts = np.r_[
        ends[0], np.linspace(_KEPT_APART, ends[1][0], most, endpoint=False).astype(int), ends[1]
    ]
    sizes = np.add.reduceat(counts, starts)
    means = np.add.reduceat(distinct * counts, starts) / sizes
    return means if (distinct % 1).any() else means.round(), sizes
