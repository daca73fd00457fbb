"""What every metamodel offers: predictions with errors, gradients, and an optimum."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from simjax._src.metamodels.data import Data, flat_like
from simjax._src.model.bounds import flat_bounds
from simjax._src.stats.estimate import Estimate
from simjax._src.util.checks import true_or_false

_IMAGINARY_STEP = 1e-20
_AT_ONCE = 256
_STARTS = 4


class Surface(abc.ABC):
    """A fitted metamodel. Making one from a `Data` fits it.

    Calling it at x gives the prediction alone, and `predict` adds its standard error. Both take one
    decision or stacked ones, and work under `jax.jit`, `jax.vmap` and `jax.grad`. They are computed
    in float64 on the host, whatever JAX's precision, and have first derivatives only.

    Example:
        >>> import jax
        >>> import simjax as sj
        >>> fit = sj.metamodels.Polynomial(sj.metamodels.Data([0, 1, 2], [0, 1, 4]), degree=2)
        >>> print(f"{fit(3.0):.1f} {jax.grad(fit)(3.0):.1f}")
        9.0 6.0
    """

    _freedom: int  # of the standard errors

    def __init__(self, data: Data) -> None:
        if not isinstance(data, Data):
            raise TypeError(
                f"data must be an sj.metamodels.Data, not a {type(data).__name__}. Make one as "
                "Data(points, values), or with observe."
            )
        self.data = data
        low, high = data._points.min(0), data._points.max(0)
        self._centre, self._reach = (low + high) / 2, np.where(high > low, (high - low) / 2, 1)
        self._cube = (data._points - self._centre) / self._reach

    def _check_count(self, least: int, most: int, rows: int | None = None) -> None:
        name, distinct = type(self).__name__, len(np.unique(self._cube, axis=0))
        if distinct < least:
            raise ValueError(
                f"{name} needs {least} distinct points here, not {distinct}. Add some."
            )
        if (rows := rows or len(self._cube)) > most:
            raise ValueError(
                f"{name} takes up to {most:,} observations, and data has {rows:,}. Pool repeated "
                "points as replications, use fewer, or fit a Polynomial."
            )

    @abc.abstractmethod
    def _moments(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prediction and its variance at rows in the data's cube. They may be complex."""

    def _figures(self, points: Any) -> np.ndarray:
        """The prediction and its standard error, on the last axis."""
        cube = (np.reshape(points, (-1, len(self._centre))) - self._centre) / self._reach
        parts = np.array_split(cube, -(-len(cube) // _AT_ONCE) or 1)
        means, variances = np.concatenate([self._moments(part) for part in parts], 1)
        errors = np.sqrt(np.where(variances.real <= 0, 0, variances))
        return np.stack([means, errors], -1).reshape(*np.shape(points)[:-1], 2)

    def _gradients_at(self, points: Any) -> np.ndarray:
        """Those of the figures, by the complex step of Squire and Trapp (1998)."""
        steps = _IMAGINARY_STEP * self._reach
        found = self._figures(np.asarray(points, float)[..., None, :] + 1j * np.diag(steps))
        return np.swapaxes(found.imag, -1, -2) / steps

    def _at(self, x: Any) -> Any:
        points = flat_like("x", x, self.data._layout)
        if not isinstance(points, jax.core.Tracer):
            return self._figures(points)

        def on_host(function: Callable, at: Any, *last: int) -> Any:
            shape = jax.ShapeDtypeStruct((*at.shape[:-1], 2, *last), at.dtype)
            return jax.pure_callback(
                lambda rows: function(np.asarray(rows, float)).astype(shape.dtype),
                *(shape, at),
                vmap_method="expand_dims",
            )

        figures = jax.custom_jvp(lambda at: on_host(self._figures, at))

        @figures.defjvp
        def _(at: tuple, change: tuple) -> tuple:
            gradients = on_host(self._gradients_at, at[0], len(self._centre))
            return figures(*at), (jnp.nan_to_num(gradients) * change[0][..., None, :]).sum(-1)

        return figures(points)

    def __call__(self, x: Any) -> Any:
        """The prediction."""
        return self._at(x)[..., 0][()]

    def predict(self, x: Any) -> Estimate:
        """The prediction of the expected output, with its standard error."""
        found, n = self._at(x), self.data._values.size
        freedom = max(self._freedom, 1)
        return Estimate(found[..., 0][()], found[..., 1][()], n, degrees_of_freedom=freedom)

    def optimum(self, *, bounds: Any = None, maximize: bool = False) -> Any:
        """The decision with the best prediction: within `bounds`, by default the data's own box."""
        sign, points = -1 if true_or_false("maximize", maximize) else 1, self.data._points
        box = np.array([points.min(0), points.max(0)])
        if bounds is not None:
            box = _finite_box(bounds, self)
        return self.data._layout.unravel(self._least(sign, *box))

    def _least(self, sign: int, low: np.ndarray, high: np.ndarray, probes: int = 512) -> np.ndarray:
        spread = low + (high - low) * scipy.stats.qmc.Halton(len(low), scramble=False).random(
            probes
        )
        starts = np.vstack([self.data._points.clip(low, high), spread])
        values = sign * self._figures(starts)[:, 0]
        unit, width = sign / (np.ptp(values) or 1), high - low

        def loss(share: np.ndarray) -> tuple[float, np.ndarray]:
            point = low + width * share
            rise = self._figures(point)[0] - sign * values.min()
            return unit * rise, unit * width * self._gradients_at(point)[0]

        ends = [
            scipy.optimize.minimize(
                loss, (start - low) / np.where(width > 0, width, 1), jac=True, method="L-BFGS-B",
                bounds=[(0, 1)] * len(low), options={"gtol": 1e-8, "ftol": 1e-13, "maxiter": 60},
            )
            for start in starts[values.argsort()[: _STARTS if probes else 1]]
        ]  # fmt: skip
        return np.clip(low + width * min(ends, key=lambda end: end.fun).x, low, high)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.data!r})"


def _finite_box(bounds: Any, surface: Surface) -> np.ndarray:
    layout, unknown = surface.data._layout, np.full_like(surface._centre, np.nan)
    box = np.array(flat_bounds(bounds, "a point", unknown, layout))
    if not np.isfinite(box).all():
        raise ValueError("bounds must be finite: a metamodel says little far from its data.")
    return box
