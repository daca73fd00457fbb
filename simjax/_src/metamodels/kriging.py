"""Stochastic kriging: from values, with gradients, or with points extrapolated along them."""

from typing import Any

import numpy as np
import scipy

from simjax._src.metamodels import kernels
from simjax._src.metamodels.data import Data
from simjax._src.metamodels.process import Conditioned, steadied
from simjax._src.metamodels.surface import Surface
from simjax._src.util.checks import finite_numbers, number_in, one_of

MOST_OBSERVATIONS = 2000
_JITTER = 1e-10  # of each observation's prior variance
_STEP = 0.004  # of the cube's half-width
_NUDGE = 1e-6
# The logs of the lengths, the variance and the unknown noise, in the cube and in standard scores.
_LIMITS = np.log([[0.02, 100], [1e-4, 1e6], [1e-9, 10]])
_FIRST_LENGTHS = 0.2, 0.7, 2.5


class Kriging(Surface):
    """Stochastic kriging: a Gaussian process with a constant trend, under the simulation's noise.

    Choose it for a smooth objective of unknown shape, in up to a dozen or two coordinates. What is
    not given is found by maximum likelihood, as is the noise if the data say nothing of it. Its
    standard errors take those estimates as exact, so with few points they are somewhat small. It
    takes up to 2,000 observations, where each gradient is one. Sources: Ankenman, Nelson and Staum
    (2010); Chen, Ankenman and Nelson (2013) and Qu and Fu (2014) for gradients; Fu's handbook,
    section 5.5. Ours: sample variances are drawn a little towards their mean.

    Args:
        data: What to fit.
        gradients: How to use the data's. "direct" (SKG) takes them as the process's own, and is
            the default if there are any. "extrapolated" (GESK) adds a point a step along each axis.
            "unused" leaves them out.
        kernel: "gaussian", or "matern" (5/2) for a rougher objective.
        lengths: The correlation's reach, in the units of x: one number, or one for each coordinate.
        variance: The process's.
        mean: The trend, if it is known.
        step: For extrapolation, in the units of x. By default, 0.2% of the data's range.

    Attributes:
        lengths: Those given or found.
        variance: The same.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> x = np.linspace(0, 6, 7)
        >>> fit = sj.metamodels.Kriging(sj.metamodels.Data(x, np.sin(x), variances=0))
        >>> print(f"{fit.optimum():.1f}")
        4.7
    """

    _warm: np.ndarray | None = None  # the logs that an earlier fit found
    _refits = True
    _trend: np.ndarray
    _unknown: list[np.ndarray]  # the shape of the values' noise and the gradients', where unknown

    def __init__(
        self,
        data: Data,
        *,
        gradients: str | None = None,
        kernel: str = "gaussian",
        lengths: Any = None,
        variance: float | None = None,
        mean: float | None = None,
        step: Any = None,
    ) -> None:
        super().__init__(data)
        usual = "unused" if data._gradients is None else "direct"
        use = one_of("use of gradients", gradients or usual, ("direct", "extrapolated", "unused"))
        self._kernel, self._direct = one_of("kernel", kernel, kernels.KERNELS), use == "direct"
        count, size = self._cube.shape
        least = 1 if lengths is not None and variance is not None else 3 if use == "unused" else 2
        self._check_count(least, MOST_OBSERVATIONS, count * (1 + size * (use != "unused")))
        self._level = data.means.mean() if mean is None else number_in("mean", mean, -np.inf)
        self._unit = np.sqrt(np.mean((data.means - self._level) ** 2)) or 1.0
        self._observe(use, _STEP + 0 * self._reach if step is None else self._in_cube("step", step))
        self._trend = self._trend[:, : int(mean is None)]

        logs = np.full(size + 3, np.nan)
        if lengths is not None:
            logs[:size] = np.log(self._in_cube("lengths", lengths))
        if variance is not None:
            logs[size] = np.log(number_in("variance", variance, 0) / self._unit**2)
        logs[size + 1 :] = [np.nan if each.any() else 0 for each in self._unknown]
        self._freedom = (
            len(self._observed) - np.isnan(logs).sum() - 1 if np.isnan(logs).any() else 10**6
        )
        self._logs = (
            self._warm if self._warm is not None and not self._refits else self._likeliest(logs)
        )
        self._lengths, self._variance = np.exp(self._logs[:size]), np.exp(self._logs[size])
        self.lengths, self.variance = self._lengths * self._reach, self._variance * self._unit**2
        self._process = Conditioned(self._covariance(self._logs), self._trend, self._observed)

    def _in_cube(self, name: str, given: Any) -> np.ndarray:
        found = finite_numbers(name, given)
        if found.shape not in ((), self._reach.shape) or (found <= 0).any():
            raise ValueError(f"{name} must be positive: one number, or {len(self._reach)} of them.")
        return found / self._reach

    def _observe(self, use: str, step: np.ndarray) -> None:
        """Set the observations in standard scores, with their sites, trend and noise."""
        data, (count, size) = self.data, self._cube.shape
        kinds, repeats = 1 + size * (use != "unused"), data._values.shape[1]
        observed, noise = (data.means - self._level)[None], np.zeros((kinds * count,) * 2)
        if data._variances is not None:
            own = (
                data._covariance() if data._common else np.diag(steadied(data._variances, repeats))
            )
            noise[:count, :count] = own
        unknown = np.zeros((2, kinds))
        unknown[0, 0] = data._variances is None
        if use != "unused":
            observed = np.vstack([observed, (data._gradients_for("Kriging") * self._reach).T])
            unknown[1, 1:] = data._gradient_variances is None
            if data._gradient_variances is not None:
                variances = steadied(data._gradient_variances, repeats) * self._reach**2
                noise[count:, count:] = np.diag(variances.T.ravel())
        self._sites, mixing = self._cube, np.eye(kinds)
        if use == "extrapolated":  # a new point shares its parent's noise
            mixing = np.diag(np.r_[1, step])
            mixing[:, 0] = 1
            self._sites = np.vstack([self._cube, *(self._cube + each for each in np.diag(step))])
            spread = np.kron(mixing, np.eye(count))
            noise = spread @ noise @ spread.T
        self._observed, self._noise = (
            (mixing @ observed).ravel() / self._unit,
            noise / self._unit**2,
        )
        self._trend = mixing[:, :1].repeat(count, 0)
        self._unknown = [
            np.kron(mixing * each @ mixing.T, np.eye(count)) if each.any() else np.zeros(())
            for each in unknown
        ]

    def _prior(self, logs: np.ndarray) -> np.ndarray:
        lengths, variance = np.exp(logs[:-3]), np.exp(logs[-3])
        prior = variance * kernels.among(self._kernel, self._sites, lengths, self._direct)
        return prior + _JITTER * np.diag(np.diag(prior))

    def _covariance(self, logs: np.ndarray, prior: np.ndarray | None = None) -> np.ndarray:
        unknown = sum(
            np.exp(log) * each for log, each in zip(logs[-2:], self._unknown, strict=True)
        )
        return (self._prior(logs) if prior is None else prior) + self._noise + unknown

    def _deviance(self, logs: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log likelihood at the best trend, and its gradients in the free logs."""
        prior, size = self._prior(logs), len(logs) - 3
        try:
            factor = scipy.linalg.cho_factor(self._covariance(logs, prior), check_finite=False)
        except scipy.linalg.LinAlgError:
            return 1e12, np.zeros(free.sum())
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(prior)), check_finite=False)
        pull = self._trend.T @ inverse
        misses = self._observed - self._trend @ np.linalg.solve(
            pull @ self._trend, pull @ self._observed
        )
        weights = scipy.linalg.cho_solve(factor, misses, check_finite=False)
        sensitivity, gradient = inverse - np.outer(weights, weights), np.zeros(len(logs))
        if self._direct:
            for place in np.flatnonzero(free[:size]):
                moved = self._prior(logs + _NUDGE * (np.arange(len(logs)) == place))
                gradient[place] = (sensitivity * (moved - prior)).sum() / _NUDGE
        else:
            scaled = self._sites / np.exp(logs[:size])
            rates = sensitivity * kernels.KERNELS[self._kernel](kernels.squares(scaled, scaled))[1]
            spread = rates.sum(1) @ scaled**2 - (scaled * (rates @ scaled)).sum(0)
            gradient[:size] = -4 * np.exp(logs[size]) * spread
        parts = [
            prior,
            *(np.exp(log) * own for log, own in zip(logs[-2:], self._unknown, strict=True)),
        ]
        gradient[size:] = [(sensitivity * each).sum() for each in parts]
        return 2 * np.log(np.diag(factor[0])).sum() + misses @ weights, gradient[free]

    def _likeliest(self, logs: np.ndarray) -> np.ndarray:
        free, size, warm = np.isnan(logs), len(logs) - 3, self._warm
        if not free.any():
            return logs
        limits = _LIMITS.repeat([size, 1, 2], 0)
        if warm is not None:  # a search's fit, on few points: no coordinate may be written off
            limits[:size, 1] = np.log(4 * size**0.5)

        def deviance(own: np.ndarray) -> tuple[float, np.ndarray]:
            logs[free] = own
            value, gradient = self._deviance(logs, free)
            return value / len(self._observed), gradient / len(self._observed)

        starts = [np.log([*[each * size**0.5] * size, 1, 0.05, 0.05]) for each in _FIRST_LENGTHS]
        if warm is not None and np.isfinite(warm).all():
            starts = [min(warm, starts[0], key=lambda start: deviance(start[free])[0])]
        options = {
            "maxiter": 100 if len(starts) > 1 else 12,
            "ftol": 1e-7 if len(starts) > 1 else 1e-4,
        }
        ends = [
            scipy.optimize.minimize(
                deviance,
                each[free],
                jac=True,
                method="L-BFGS-B",
                bounds=limits[free],
                options=options,
            )
            for each in starts
        ]
        logs[free] = min(ends, key=lambda end: end.fun).x
        return logs

    def _inputs(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = kernels.across(self._kernel, cube, self._sites, self._lengths, self._direct)
        return self._variance * cross, np.ones((len(cube), self._trend.shape[1]))

    def _moments(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._process.moments(*self._inputs(cube), self._variance)
        return self._level + self._unit * mean, self._unit**2 * variance

    def _joint(self, points: np.ndarray) -> np.ndarray:
        """The covariance of the predictions' errors at flat points."""
        cube = (points - self._centre) / self._reach
        prior = self._variance * kernels.among(self._kernel, cube, self._lengths, False)
        return self._unit**2 * self._process.covariance(*self._inputs(cube), prior)

    def _noise_variances(self) -> np.ndarray:
        """Those of the points' means."""
        noise = self._covariance(self._logs, np.zeros(()))
        return self._unit**2 * np.diag(noise)[: len(self._cube)]

    def leave_one_out(self) -> np.ndarray:
        """Each point's mean, less its prediction from all other observations."""
        return self._unit * self._process.left_out()[: len(self._cube)]


class WarmKriging(Kriging):
    """A search's fit, which sets out from the last one's constants, or just keeps them."""

    def __init__(self, data: Data, kernel: str, logs: np.ndarray, refits: bool) -> None:
        self._warm, self._refits = logs, refits
        super().__init__(data, kernel=kernel)
