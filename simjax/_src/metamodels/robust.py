"""Taguchi's robust design, by a response surface in decisions and noise factors together."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.metamodels.data import Data
from simjax._src.metamodels.designs import box_of, latin_hypercube
from simjax._src.metamodels.polynomial import Polynomial
from simjax._src.stats.estimate import Estimate
from simjax._src.util.checks import as_integer, finite_numbers, number_in, true_or_false

_PROBES = 256


class TradeOff(NamedTuple):
    """Decisions `x`, with the `mean` and the `variance` of the output at each."""

    x: np.ndarray
    mean: Estimate
    variance: Estimate


class RobustDesign(Polynomial):
    """A quadratic in the decisions, plus noise factors and their products with the decisions.

    Choose it when some inputs can be set in a simulation but not in life, and you want a decision
    that is good on average and varies little. Fit it on a `crossed` design. The variance's estimate
    is a little too large, by that of the fitted slopes. Source: Fu's handbook, section 4.7.

    Args:
        data: Its points are rows of decisions, followed by the noise factors.
        noise_covariance: That of the noise factors in life; or each one's variance.
        noise_mean: Their means in life.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return sj.random.normal(key, (x[0] - 2) ** 2 + (1 + x[0]) * x[1], 0.5)
        >>> design = sj.metamodels.crossed([[0], [1.5], [3]], [[-1], [1]])
        >>> data = sj.metamodels.observe(loss, design, 0, n=10_000)
        >>> fit = sj.metamodels.RobustDesign(data, noise_covariance=[0.25])
        >>> print(fit.best(variance_at_most=1.25).x.round(1))
        [1.]
    """

    def __init__(self, data: Data, *, noise_covariance: Any, noise_mean: Any = 0.0) -> None:
        given = np.atleast_1d(finite_numbers("noise_covariance", noise_covariance))
        self._noise = np.diag(given) if given.ndim == 1 else given
        square = self._noise.ndim == 2 and np.array_equal(self._noise, self._noise.T)
        if not square or np.linalg.eigvalsh(self._noise)[0] < -1e-12 * np.trace(self._noise):
            raise ValueError("noise_covariance must be a covariance matrix, or a row of variances.")
        self._noise_mean = finite_numbers("noise_mean", noise_mean)
        if self._noise_mean.shape not in ((), (len(self._noise),)):
            raise ValueError(f"noise_mean must be one number, or {len(self._noise)} of them.")
        super().__init__(data, degree=2)
        self._scatter, self._scatter_error = self._own_noise()

    def _products(self, degree: int) -> list[Any]:
        self._size = len(self._centre) - len(self._noise)
        if self._size < 1:
            raise ValueError(
                "noise_covariance covers every column of the points. Leave the decisions out."
            )
        pairs = itertools.combinations_with_replacement(range(len(self._centre)), 2)
        return [pair for pair in pairs if pair[0] < self._size]

    def _own_noise(self) -> tuple[float, float]:
        """The variance of one replication about the surface, and its standard error."""
        values = self.data._values
        misses = (values - (self._targets - self._residuals)[:, None]) ** 2
        if (spare := values.size - len(self._weights)) < 1:
            raise ValueError("RobustDesign needs more values than coefficients. Add replications.")
        samples = misses.mean(0) if self.data._common else misses
        return misses.sum() / spare, samples.std() / samples.size**0.5

    def _judged(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """At rows of decisions: the mean and the variance, each followed by its standard error."""
        points = np.c_[x, np.broadcast_to(self._noise_mean, (len(x), len(self._noise)))]
        cube, axes = (points - self._centre) / self._reach, np.diag(1 / self._reach)[self._size :]
        terms = np.stack([self._terms(cube + axis) - self._terms(cube) for axis in axes], 1)
        pull = terms @ self._weights @ self._noise
        sensitivity = 2 * (pull[..., None] * terms).sum(1)
        errors = np.sqrt(
            (sensitivity @ self._covariance * sensitivity).sum(1).clip(0) + self._scatter_error**2
        )
        return (
            *self._figures(points).T,
            (pull * (terms @ self._weights)).sum(1) + self._scatter,
            errors,
        )

    def at(self, x: Any) -> TradeOff:
        """The output's mean and variance in life, at a row of decisions or at stacked ones."""
        x = np.atleast_1d(finite_numbers("x", x))
        if x.shape[-1] != self._size:
            raise ValueError(f"x has the shape {x.shape}. Give rows of {self._size} decisions.")
        found = [each.reshape(x.shape[:-1])[()] for each in self._judged(x.reshape(-1, self._size))]
        counts: dict[str, Any] = {"n": self.data._values.size, "degrees_of_freedom": self._freedom}
        return TradeOff(
            x, Estimate(found[0], found[1], **counts), Estimate(found[2], found[3], **counts)
        )

    def best(
        self,
        *,
        variance_at_most: float | None = None,
        mean_no_worse_than: float | None = None,
        bounds: Any = None,
        maximize: bool = False,
    ) -> TradeOff:
        """The best mean under a limit on the variance, or the other way round.

        `bounds` are those of the decisions; by default, the design's.
        """
        if (variance_at_most is None) == (mean_no_worse_than is None):
            raise TypeError("Give either variance_at_most or mean_no_worse_than.")
        sign = -1 if true_or_false("maximize", maximize) else 1
        if variance_at_most is None:
            limit = sign * number_in("mean_no_worse_than", mean_no_worse_than, -np.inf)
            return self.at(self._search(1, limit, sign, bounds))
        return self.at(
            self._search(0, number_in("variance_at_most", variance_at_most, 0), sign, bounds)
        )

    def front(self, *, points: int = 9, bounds: Any = None, maximize: bool = False) -> TradeOff:
        """The best means, for limits from the least variance to that of the best mean of all."""
        sign = -1 if true_or_false("maximize", maximize) else 1
        ends = np.array([self._search(goal, np.inf, sign, bounds) for goal in (1, 0)])
        least, most = self._judged(ends)[2]
        limits = np.linspace(least, most, as_integer("points", points, 2))[1:-1]
        between = [self._search(0, limit, sign, bounds, ends[0]) for limit in limits]
        return self.at([ends[0], *between, ends[1]])

    def _search(
        self, goal: int, limit: float, sign: int, bounds: Any, *known: np.ndarray
    ) -> np.ndarray:
        """The least of the signed mean (0) or the variance (1), with the other within a limit."""
        own = self.data._points[:, : self._size]
        low, high = (own.min(0), own.max(0)) if bounds is None else box_of(bounds, self._size)
        probes = np.vstack([latin_hypercube(self._size, 0, n=_PROBES, bounds=(low, high)), *known])
        table = np.array(self._judged(probes)[::2]) * [[sign], [1]]
        spans, width = (
            np.where(np.ptp(table, 1) > 0, np.ptp(table, 1), 1),
            np.where(high > low, high - low, 1),
        )

        def figures(share: np.ndarray) -> np.ndarray:
            found = np.ravel(self._judged((low + width * share)[None])[::2]) * [sign, 1]
            return (
                np.array(
                    [
                        found[goal] - table[goal].min(),
                        min(limit - found[1 - goal], 1e9 * spans[1 - goal]),
                    ]
                )
                / spans[[goal, 1 - goal]]
            )

        start = probes[np.lexsort([table[goal], (table[1 - goal] - limit).clip(0)])[0]]
        limits = [{"type": "ineq", "fun": lambda share: figures(share)[1]}] * bool(
            np.isfinite(limit)
        )
        share = scipy.optimize.minimize(
            lambda share: figures(share)[0], (start - low) / width, method="SLSQP", tol=1e-12,
            bounds=scipy.optimize.Bounds(0, (high - low) / width), constraints=limits,
        ).x  # fmt: skip
        if figures(share)[1] < -1e-6:
            name, nearest = (
                ("variance", "mean")[goal],
                table[1 - goal].min() * (sign if goal else 1),
            )
            raise ValueError(
                f"No decision meets the limit: the best {name} is about {nearest:.4g}. Loosen it."
            )
        return np.clip(low + width * share, low, high)
