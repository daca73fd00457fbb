"""The alternatives' running means and variances, and the sampling that feeds them."""

from collections.abc import Callable

import numpy as np

from simjax._src.stats.intervals import Tails

_AT_ONCE = 2**20

# From the alternatives' numbers and their replications' numbers, to outputs. Larger is better.
Source = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Tally:
    """What has been seen of each alternative, in float64. Larger is better."""

    def __init__(self, source: Source, size: int) -> None:
        self._source, self.size = source, size
        self.counts = np.zeros(size, np.int64)
        self.means, self._squares, self._firsts = np.zeros((3, size))
        self._powers = np.zeros((2, size))  # the third and fourth, of deviations from the first

    @property
    def spent(self) -> int:
        """The replications so far."""
        return int(self.counts.sum())

    @property
    def variances(self) -> np.ndarray:
        """Each alternative's sample variance; 0 after one replication."""
        return self._squares / np.maximum(self.counts - 1, 1)

    @property
    def tails(self) -> Tails:
        """Each alternative's skewness and kurtosis."""
        shift, second = self.means - self._firsts, self._squares / self.counts
        with np.errstate(all="ignore"):
            third, fourth = self._powers / self.counts
            third -= shift * (3 * second + shift**2)
            fourth -= shift * (4 * third + shift * (6 * second + shift**2))
            return Tails(
                *np.nan_to_num([third / second**1.5, fourth / second**2], posinf=0, neginf=0)
            )

    def begin(self, n: int) -> np.ndarray:
        """Take the first `n` replications of all, and return them with a row for each."""
        return self.take(np.arange(self.size), n)

    def take(self, chosen: np.ndarray, n: int) -> np.ndarray:
        """Take `n` more replications of these, and return them with a row for each."""
        return self._take(chosen, np.full(len(chosen), n)).reshape(len(chosen), n)

    def add(self, more: np.ndarray) -> None:
        """Take so many more replications of each, in constant memory."""
        more = np.array(more, np.int64)
        while len(chosen := np.flatnonzero(more)):
            counts = np.minimum(more[chosen], max(_AT_ONCE // len(chosen), 1))
            self._take(chosen, counts)
            more[chosen] -= counts

    def _take(self, chosen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        firsts, before = counts.cumsum() - counts, self.counts[chosen]
        which = chosen.repeat(counts)
        values = self._source(which, np.arange(len(which)) + (before - firsts).repeat(counts))
        # Deviations from a value that was seen are exactly 0 for a constant output.
        centres = np.where(before == 0, values[firsts], self.means[chosen])
        deviations = values - centres.repeat(counts)
        sums, after = np.add.reduceat(deviations, firsts), before + counts
        squares = np.add.reduceat(deviations**2, firsts) - sums**2 / after
        self.means[chosen], self.counts[chosen] = centres + sums / after, after
        self._squares[chosen] += np.maximum(squares, 0)
        self._firsts[chosen] = own = np.where(before == 0, centres, self._firsts[chosen])
        with np.errstate(over="ignore", invalid="ignore"):
            squared = (deviations := values - own.repeat(counts)) * deviations
            self._powers[:, chosen] += np.add.reduceat(
                [squared * deviations, squared**2], firsts, 1
            )
        return values
