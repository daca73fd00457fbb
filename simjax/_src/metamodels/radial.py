"""Radial basis functions."""

import numpy as np
import scipy

from simjax._src.metamodels.data import Data
from simjax._src.metamodels.kernels import squares
from simjax._src.metamodels.process import Conditioned, steadied
from simjax._src.metamodels.surface import Surface

_MOST_POINTS = 2000
_RATIOS = np.logspace(-10, 10, 201)


class RadialBasis(Surface):
    """A plane plus cubic radial basis functions: the natural cubic spline, in any dimension.

    It passes through values whose variance is 0, and smooths the others. It has no lengths to find,
    so choose it as a quick and steady alternative to `Kriging`. Sources: Shin, Sargent and Goel
    (2002); Wahba (1990) for the smoothing, by restricted likelihood, and for the standard errors.

    Example:
        >>> import simjax as sj
        >>> fit = sj.metamodels.RadialBasis(sj.metamodels.Data([0, 1, 2], [0, 1, 0], variances=0))
        >>> print(f"{fit(0.5):.4f}")
        0.6875
    """

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        count, size = self._cube.shape
        self._check_count(size + 2, _MOST_POINTS)
        basis, plane = self._inputs(self._cube)
        contrasts = scipy.linalg.null_space(plane.T, 1e-9)
        if contrasts.shape[1] > count - size - 1:
            raise ValueError("The points lie in a plane. Vary every coordinate on its own.")
        self._level, self._freedom = data.means.mean(), contrasts.shape[1]
        centred, known = data.means - self._level, data._covariance()
        if known is not None and not data._common:
            known = np.diag(steadied(np.diag(known), data._values.shape[1]))
        floor = 1e-13 * (centred.var() or 1) * np.eye(count)
        noise = np.eye(count) if known is None else known + 1e-10 * np.diag(np.diag(known)) + floor

        # In these axes the contrasts are independent, with variances `scale * sizes + spread`.
        sizes, axes = scipy.linalg.eigh(
            *(contrasts.T @ each @ contrasts for each in (basis, noise))
        )
        scores = (centred @ contrasts @ axes) ** 2 + 1e-300
        ratios = _RATIOS * (1 if known is None else centred.var() or 1)
        totals = 1 + np.outer(ratios, sizes.clip(0))
        spreads = (scores / totals).mean(1, keepdims=True) if known is None else totals[:, :1] ** 0
        best = (np.log(spreads * totals) + scores / (spreads * totals)).sum(1).argmin()
        self._scale = ratios[best] * spreads[best, 0]
        covariance = self._scale * (basis + 1e-12 * np.eye(count)) + spreads[best, 0] * noise
        self._process = Conditioned(covariance, plane, centred)

    def _inputs(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        square = squares(cube, self._cube)
        return square * np.sqrt(square), np.c_[np.ones(len(cube)), cube]

    def _moments(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, plane = self._inputs(cube)
        mean, variance = self._process.moments(self._scale * basis, plane, 0.0)
        return self._level + mean, variance

    def leave_one_out(self) -> np.ndarray:
        """Each point's mean, less its prediction from the others."""
        return self._process.left_out()
