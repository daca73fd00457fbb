"""A fitted law in `scipy.stats`, with its lump at zero and its rounding."""

from typing import Any

import numpy as np
from scipy import special, stats

_LEVELS = special.ndtr(np.linspace(-7.5, 7.5, 6001))
_HALVINGS = 64


class Composed(stats.rv_continuous):
    """A law of any kind, from a `base` law's cdf and mean.

    With the probability `zeros` it is 0. Otherwise it is rounded to a multiple of any `grain`,
    which is then not 0 if `zeros` is given. `span` is a range in which it mostly lies.
    """

    def __init__(self, base: Any, arguments: tuple, zeros: Any, grain: float, span: tuple) -> None:
        super().__init__(name="fitted")
        self.base, self.arguments, self.zeros = base, arguments, zeros
        self.grain, self.span = grain, span

    def _cdf(self, value: Any) -> Any:
        own = (np.floor(value / self.grain) + 0.5) * self.grain if self.grain else value
        found = self.base.cdf(own, *self.arguments)
        if self.zeros is None:
            return found
        return (value >= 0) * (self.zeros + (1 - self.zeros) * found * (value >= self.grain))

    def _pdf(self, value: Any) -> Any:
        step = self.grain or 1e-5 * np.ptp(self.span)
        return (self._cdf(value + step / 2) - self._cdf(value - step / 2)) / step

    def _ppf(self, level: Any) -> Any:
        level, width = np.asarray(level), np.ptp(self.span)
        low, high = (np.full(level.shape, each, float) for each in self.span)
        for power in range(_HALVINGS):
            is_above, is_below = self._cdf(low) >= level, self._cdf(high) < level
            if not (is_above | is_below).any():
                break
            low, high = low - is_above * width * 4.0**power, high + is_below * width * 4.0**power
        for _ in range(_HALVINGS):
            is_below = self._cdf(middle := (low + high) / 2) < level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        high = np.where((low < 0) & (high >= 0), 0, high)
        return np.round(high / self.grain) * self.grain if self.grain else high

    def _rvs(self, size: Any = None, random_state: Any = None) -> Any:
        found = self._ppf(random_state.uniform(size=size))
        return found.astype(int) if self.grain else found

    def _munp(self, power: int) -> float:
        """The mean is exact unless the law is rounded. The others are by quadrature."""
        if power == 1 and not 20 * self.grain > np.ptp(self.span) / 20:
            return (1 - (self.zeros or 0)) * self.base.mean(*self.arguments)
        if not np.isfinite(self.base.mean(*self.arguments)):
            return np.inf
        if not self.grain:
            return np.diff(_LEVELS) @ self._ppf((_LEVELS[1:] + _LEVELS[:-1]) / 2) ** power
        points = np.unique(self._ppf(_LEVELS[::10]))
        points = np.union1d(points, points[0] + self.grain * np.arange(4000))
        return np.diff(self._cdf(points), prepend=0) @ points**power


class Whole(Composed):
    """One that is rounded."""

    def pmf(self, value: Any) -> Any:
        """The probability of this value."""
        return (np.remainder(value, self.grain) == 0) * self.pdf(value) * self.grain
