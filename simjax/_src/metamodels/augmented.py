"""Polynomials that are fitted to gradients too."""

from typing import Any

import numpy as np

from simjax._src.metamodels.data import Data
from simjax._src.metamodels.polynomial import KNOWN, RANK_TOLERANCE, Polynomial
from simjax._src.util.checks import finite_numbers, number_in


class DiGAR(Polynomial):
    """Direct gradient augmented regression: a polynomial fitted to values and gradients together.

    Choose it when the design is small or narrow and gradients are at hand. Source: Fu and Qu
    (2014), as in Fu's handbook, section 5.5.1. Standard errors take the values' and the gradients'
    noise as independent.

    Args:
        data: What to fit, with gradients.
        degree: 1 or 2.
        value_weight: The share of the weight on the values' squared errors, in (0, 1]; the rest is
            split among the coordinates. Or a weight for the values and then one for each
            coordinate. By default each is weighed by its precision if that is known, and else the
            values by one half.

    Example:
        >>> import simjax as sj
        >>> data = sj.metamodels.Data([0, 1, 2], [1, 2, 5], gradients=[1, 1, 1])
        >>> print(sj.metamodels.DiGAR(data).coefficients.slopes.round(3))
        [1.4]
    """

    def __init__(self, data: Data, *, degree: int = 1, value_weight: Any = None) -> None:
        self._value_weight = value_weight
        super().__init__(data, degree=degree)

    def _system(self, method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        data, (count, size), given = self.data, self._cube.shape, self._value_weight
        gradients, known = data._gradients_for("DiGAR"), self._known_variances()
        if given is None and known is not None and (pooled := known.mean(1)).any():
            weights = 1 / np.maximum(pooled, 1e-10 * pooled.max())
        elif np.ndim(given):
            weights = finite_numbers("value_weight", given)
            if weights.shape != (size + 1,) or weights[0] <= 0 or (weights < 0).any():
                raise ValueError(f"value_weight must be {size + 1} weights, the first above 0.")
        else:
            share = number_in("value_weight", 0.5 if given is None else given, 0, 1, ends="(]")
            weights = np.r_[share, np.full(size, (1 - share) / size)]
        # The terms are at most quadratic, so central differences are exact.
        slopes = [
            (self._terms(self._cube + axis) - self._terms(self._cube - axis)) / 2
            for axis in np.eye(size)
        ]
        design = np.vstack(
            [self._terms(self._cube), *(np.array(slopes) / self._reach[:, None, None])]
        )
        return design, np.r_[data.means, gradients.T.ravel()], np.sqrt(weights).repeat(count)

    def _known_variances(self) -> np.ndarray | None:
        if self.data._variances is None or self.data._gradient_variances is None:
            return None
        return np.vstack([self.data._variances, self.data._gradient_variances.T])

    def _uncertainty(self) -> tuple[np.ndarray, int]:
        count, known = len(self._cube), self._known_variances()
        if known is None:  # each kind of observation has the variance of its own residuals
            free = (1 - (self._design * self._solver.T).sum(1)).reshape(-1, count).sum(1)
            squares = (self._residuals**2).reshape(-1, count).sum(1)
            variances = (squares / np.where(free > RANK_TOLERANCE, free, np.nan)).repeat(count)
            return self._solver * variances @ self._solver.T, int(free.min())
        covariance = self._solver * known.ravel() @ self._solver.T
        if self.data._common:
            raise ValueError(
                "DiGAR's errors need independent points. Observe with common_keys=False."
            )
        return covariance, count * (self.data._values.shape[1] - 1) or KNOWN
