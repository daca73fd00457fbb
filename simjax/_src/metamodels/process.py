"""A Gaussian process with an unknown trend, given noisy observations."""

import numpy as np
import scipy

_PRIOR_FREEDOM = 4


class Conditioned:
    """The best linear unbiased predictor. The covariance need be positive only on contrasts."""

    def __init__(self, covariance: np.ndarray, trend: np.ndarray, observed: np.ndarray) -> None:
        self._unit, self._count = np.abs(covariance).max() or 1, len(observed)
        zeros = np.zeros((trend.shape[1],) * 2)
        self._factors = scipy.linalg.lu_factor(
            np.block([[covariance / self._unit, trend], [trend.T, zeros]])
        )
        self._weights = scipy.linalg.lu_solve(self._factors, np.r_[observed, zeros.diagonal()])

    def _rows(self, cross: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return np.c_[cross / self._unit, trend]

    def _solved(self, rows: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(rows):
            return self._solved(rows.real) + 1j * self._solved(rows.imag)
        return scipy.linalg.lu_solve(self._factors, rows.T, check_finite=False)

    def moments(self, cross: np.ndarray, trend: np.ndarray, prior: float) -> tuple:
        """The mean and the variance at points with these covariances to the observations."""
        rows = self._rows(cross, trend)
        return rows @ self._weights, prior - self._unit * (rows * self._solved(rows).T).sum(1)

    def covariance(self, cross: np.ndarray, trend: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """That among such points."""
        rows = self._rows(cross, trend)
        return prior - self._unit * rows @ self._solved(rows)

    def left_out(self) -> np.ndarray:
        """Each observation, less its prediction from the others."""
        diagonal = np.diag(self._solved(np.eye(len(self._weights))))
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self._weights / diagonal)[: self._count]


def steadied(variances: np.ndarray, replications: int) -> np.ndarray:
    """Estimated variances, drawn towards their mean over the points. The rule is ours."""
    if replications < 2:
        return variances
    share = _PRIOR_FREEDOM / (_PRIOR_FREEDOM + replications - 1)
    return variances + share * (variances.mean(0) - variances)
