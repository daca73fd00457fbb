"""First- and second-order polynomials by least squares."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.metamodels.data import Data
from simjax._src.metamodels.surface import Surface
from simjax._src.util.checks import as_integer, number_in, one_of
from simjax._src.util.keys import numpy_generator

_MOST_POINTS = 5000
RANK_TOLERANCE = 1e-9
KNOWN = 10**6  # degrees of freedom, for variances that were given


class Coefficients(NamedTuple):
    """The polynomial `intercept + slopes @ x + x @ curvature @ x`, for flat x in its own units."""

    intercept: Any
    slopes: np.ndarray
    curvature: np.ndarray

    @property
    def stationary(self) -> np.ndarray:
        """Where the slope is 0; on a ridge, the least such point."""
        return -(np.linalg.pinv(self.curvature) @ self.slopes[..., None])[..., 0] / 2


class Canonical(NamedTuple):
    """A quadratic's `stationary` point, its `kind`, and the curvature's eigenvalues and axes."""

    stationary: Any
    kind: str
    eigenvalues: np.ndarray
    axes: np.ndarray


class FTest(NamedTuple):
    """An F `statistic` and its `p_value`."""

    statistic: float
    p_value: float


class Polynomial(Surface):
    """A plane or a quadratic, by least squares.

    Choose it over a small region, or to read off effects. Standard errors come from the
    replications or the given variances, and so hold under unequal variances and common keys; with
    neither, from the residuals. They leave out any lack of fit. Source: Fu's handbook, chapter 4.

    Args:
        data: What to fit.
        degree: 1 or 2.
        method: "ols"; "wls", which weighs each point by its precision; or "gls", which also uses
            the correlations from common keys. Estimated weights make the errors a little too small.

    Example:
        >>> import simjax as sj
        >>> data = sj.metamodels.Data(sj.metamodels.factorial(2), [1, 3, 2, 6])
        >>> fit = sj.metamodels.Polynomial(data)
        >>> print(fit.coefficients.slopes.round(3), f"{fit.r_squared:.3f}")
        [1.5 1. ] 0.929
    """

    def __init__(self, data: Data, *, degree: int = 1, method: str = "ols") -> None:
        super().__init__(data)
        self._check_count(1, _MOST_POINTS)
        if as_integer("degree", degree, 1) > 2:
            raise ValueError(f"degree must be 1 or 2, not {degree}. For more, use Kriging.")
        self._pairs = np.array(self._products(degree), int).reshape(-1, 2)
        self._design, self._targets, self._root = self._system(
            one_of("method", method, ("ols", "wls", "gls"))
        )
        whitened = self._whitened(self._design)
        if (rank := np.linalg.matrix_rank(whitened, rtol=RANK_TOLERANCE)) < whitened.shape[1]:
            raise ValueError(
                f"The design fixes only {rank} of the {whitened.shape[1]} coefficients. "
                f"Vary every coordinate on {degree + 1} levels or more, as in "
                f"{'central_composite' if degree == 2 else 'fractional_factorial'}."
            )
        self._solver = self._whitened(np.linalg.pinv(whitened).T, True).T
        self._weights = self._solver @ self._targets
        self._residuals = self._targets - self._design @ self._weights
        self._spare = len(self._targets) - len(self._weights)
        self._covariance, self._freedom = self._uncertainty()

    def _products(self, degree: int) -> list[Any]:
        return list(itertools.combinations_with_replacement(range(len(self._centre)), 2)) * (
            degree - 1
        )

    def _terms(self, cube: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(cube)), cube, cube[:, self._pairs].prod(-1)]

    def _system(self, method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms, the targets, and what whitens their noise: a factor for each, or a matrix."""
        data, root = self.data, np.ones(len(self._cube))
        if method != "ols":
            if data._variances is None:
                raise ValueError(f"method={method!r} needs replications or variances. Use 'ols'.")
            # A point that never varied counts for as much as rounding allows.
            root = np.maximum(data._variances, 1e-12 * (data._variances.max() or 1)) ** -0.5
        if method == "gls" and data._common:
            sizes, axes = np.linalg.eigh(root[:, None] * data._covariance() * root)
            if sizes[0] < 1e-10:
                raise ValueError(
                    "method='gls' needs a covariance of full rank: more replications than points, "
                    "and noise that common keys do not cancel wholly. Use 'ols'."
                )
            root = axes.T / np.sqrt(sizes)[:, None] * root
        return self._terms(self._cube), data.means, root

    def _whitened(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._root.ndim == 1:
            return (self._root * rows.T).T
        return (self._root.T if transposed else self._root) @ rows

    def _uncertainty(self) -> tuple[np.ndarray, int]:
        data, solver, repeats = self.data, self._solver, self.data._values.shape[1]
        if data._common:  # as from a fit to each replication
            return np.cov(solver @ data._values) / repeats, repeats - 1
        if data._variances is None:
            return self._residual_variance() * solver @ solver.T, self._spare
        variances = data._variances  # Satterthwaite's count, for their sum
        points = variances.sum() ** 2 / (variances**2).sum() if variances.any() else 1
        return solver * variances @ solver.T, int(points * (repeats - 1)) or KNOWN

    def _residual_variance(self) -> float:
        return (self._whitened(self._residuals) ** 2).sum() / self._spare if self._spare else np.nan

    def _moments(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = self._terms(cube)
        return terms @ self._weights, (terms @ self._covariance * terms).sum(1)

    def _in_units(self, weights: np.ndarray) -> Coefficients:
        size = len(self._centre)
        upper = np.zeros((*weights.shape[:-1], size, size))
        upper[..., *self._pairs.T] = weights[..., 1 + size :]
        curvature = (upper + np.swapaxes(upper, -1, -2)) / 2 / np.outer(self._reach, self._reach)
        slopes, pull = weights[..., 1 : 1 + size] / self._reach, curvature @ self._centre
        return Coefficients(
            weights[..., 0] + (pull - slopes) @ self._centre, slopes - 2 * pull, curvature
        )

    @property
    def coefficients(self) -> Coefficients:
        """The `intercept`, the `slopes` at 0 and the `curvature`, which is half the Hessian."""
        return self._in_units(self._weights)

    @property
    def r_squared(self) -> float:
        """The share of the variation among the points' means that the polynomial explains."""
        means = self.data.means
        total = ((means - means.mean()) ** 2).sum()
        return (
            float(1 - (self._residuals[: len(means)] ** 2).sum() / total) if np.ptp(means) else 1.0
        )

    def significance(self) -> FTest:
        """Test that all coefficients but the intercept are 0. A small p-value says they are not."""
        return _wald(
            self._weights[1:],
            self._covariance[1:, 1:],
            self._freedom,
            self.data._common,
            self.data.means,
        )

    def lack_of_fit(self) -> FTest:
        """Test the residuals against the noise. A small p-value says the degree is too low."""
        data, repeats = self.data, self.data._values.shape[1]
        if data._variances is not None:
            contrasts = scipy.linalg.null_space(self._terms(self._cube).T, RANK_TOLERANCE).T
            freedom = (repeats - 1) * (1 if data._common else len(self._cube)) or KNOWN
            covariance = contrasts @ data._covariance() @ contrasts.T
            if len(contrasts):
                return _wald(contrasts @ data.means, covariance, freedom, data._common, data.means)
        groups = np.unique(self._cube, axis=0, return_inverse=True)[1].ravel()
        pure = data.means - (np.bincount(groups, data.means) / np.bincount(groups))[groups]
        spare, freedom = groups.max() + 1 - len(self._weights), len(groups) - groups.max() - 1
        if spare < 1 or freedom < 1:
            raise ValueError("lack_of_fit needs replications, and more points than coefficients.")
        excess = ((self._residuals[: len(pure)] - pure) ** 2).sum() / spare
        with np.errstate(divide="ignore"):
            return _f_test(excess and excess / ((pure**2).sum() / freedom), spare, freedom)

    def leave_one_out(self) -> np.ndarray:
        """Each point's mean, less its prediction from the others; NaN where it is indispensable."""
        precision = self._whitened(self._whitened(np.eye(len(self._targets))), True)
        left = precision - precision @ self._design @ self._solver
        own = np.where(np.diag(left) > RANK_TOLERANCE * np.diag(precision), np.diag(left), np.nan)
        return (left @ self._targets / own)[: len(self._cube)]

    def bootstrap(self, key: Any, *, n: int = 1000, parametric: bool = False) -> Coefficients:
        """The coefficients of `n` resamples, stacked; their `stationary` is the optimum's law.

        Each point's replications are resampled, or whole columns under common keys. With
        `parametric`, or without replications, the draws are normal with the estimated covariance.
        """
        generator, n = numpy_generator(key), as_integer("n", n, 1)
        values = self.data._values
        if parametric or values.shape[1] == 1:
            if np.isnan(self._covariance).any():
                raise ValueError("bootstrap needs replications, or more points than coefficients.")
            sizes, axes = np.linalg.eigh(self._covariance)
            draws = generator.standard_normal((n, len(sizes))) * np.sqrt(sizes.clip(0)) @ axes.T
            return self._in_units(self._weights + draws)
        shape = 1 if self.data._common else len(values), values.shape[1]
        picks = (generator.integers(shape[1], size=shape) for _ in range(n))
        means = np.array([np.take_along_axis(values, each, 1).mean(1) for each in picks])
        return self._in_units(
            self._weights + (means - values.mean(1)) @ self._solver[:, : len(values)].T
        )

    def canonical(self) -> Canonical:
        """A quadratic's stationary point, and whether it is a minimum, maximum, saddle or ridge."""
        if not len(self._pairs):
            raise ValueError("A plane has no stationary point. Fit with degree=2.")
        found = self.coefficients
        scaled = found.curvature * np.outer(self._reach, self._reach)
        sizes, slopes = np.linalg.eigvalsh(scaled), self._weights[1 : 1 + len(scaled)]
        flat = np.abs(sizes).min() <= 1e-6 * np.abs(self._weights[1:]).max()
        kind = "minimum" if sizes[0] > 0 else "maximum" if sizes[-1] < 0 else "saddle"
        point = self._centre - self._reach * (np.linalg.pinv(scaled, 1e-6) @ slopes) / 2
        return Canonical(
            self.data._layout.unravel(point),
            "ridge" if flat else kind,
            *np.linalg.eigh(found.curvature),
        )

    def adapted_descent(self, step: float) -> Any:
        """The point that a step of adapted steepest descent reaches from the design's centroid.

        Unlike steepest descent, it does not depend on the units of x. A negative step ascends.
        """
        points, step = self.data._points, number_in("step", step, -np.inf)
        centroid, found = points.mean(0), self.coefficients
        scatter = self.data._values.shape[1] * (points - centroid).T @ (points - centroid)
        slopes = found.slopes + 2 * found.curvature @ centroid
        return self.data._layout.unravel(centroid - step * scatter @ slopes)


def _f_test(statistic: float, tested: int, freedom: int) -> FTest:
    return FTest(float(statistic), float(scipy.stats.f.sf(statistic, tested, freedom)))


def _wald(
    found: np.ndarray, covariance: np.ndarray, freedom: int, paired: bool, means: np.ndarray
) -> FTest:
    """Test that some estimates have the mean 0. Paired ones take Hotelling's correction."""
    count = len(found)
    if freedom < (count if paired else 1):
        raise ValueError(
            f"The test needs more replications or points: it has {count} terms to judge."
        )
    rounding = (1e-12 * np.abs(means).max()) ** 2 + 1e-14 * np.trace(covariance) + 1e-300
    square = found @ np.linalg.solve(covariance + rounding * np.eye(count), found)
    left = freedom - count + 1 if paired else freedom
    return _f_test(square / count * left / freedom, count, left)
