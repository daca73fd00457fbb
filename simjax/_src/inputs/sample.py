"""Observations as a likelihood sees them: exact, rounded or cut short."""

from typing import Any, NamedTuple

import numpy as np

_MOST_UNTIED = 0.9  # of the observations, above which they are not taken to be rounded


class Sample(NamedTuple):
    """Each value stands for those within half a `grain` of it, or if censored for all above."""

    values: np.ndarray
    censored: np.ndarray
    grain: float

    @classmethod
    def of(cls, values: np.ndarray, censored: np.ndarray) -> "Sample":
        """With the grain that the values show."""
        distinct = np.unique(values)
        if not (distinct % 1).any() and abs(distinct).max() < 2**53:
            return cls(values, censored, float(np.gcd.reduce(distinct.astype(np.int64))))
        if not 1 < len(distinct) < _MOST_UNTIED * np.count_nonzero(values[~censored]):
            return cls(values, censored, 0.0)
        steps = distinct / (grain := np.diff(distinct).min())
        return cls(values, censored, grain * bool(abs(steps - steps.round()).max() < 0.01))

    def above_zero(self) -> tuple["Sample", float]:
        """What a law with a lump at zero is fitted to, and that lump's probability."""
        kept, is_zero = self.values > 0, (self.values == 0) & ~self.censored
        rest = self._replace(values=self.values[kept], censored=self.censored[kept])
        return rest, is_zero.sum() / (is_zero | kept).sum()

    def levels(self, law: Any) -> np.ndarray:
        """In order, each one's level under a law. They are uniform if that is the true law.

        One that is rounded, censored or an atom gets a random level in the range it stands for.
        """
        below = np.nextafter(self.values - self.grain / 2, -np.inf)
        low, high = (
            law.cdf(below),
            np.where(self.censored, 1, law.cdf(self.values + self.grain / 2)),
        )
        return np.sort(np.random.default_rng(0).uniform(low, np.maximum(high, low)))
