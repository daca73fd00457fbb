"""Fitting a model's parameters to observed moments."""

from typing import Any

import jax
import numpy as np
import scipy

from simjax._src.engine.devices import hosted
from simjax._src.estimation.means import estimate
from simjax._src.gradients.jacobian import jacobian
from simjax._src.model.bounds import flat_bounds
from simjax._src.model.layout import ravel
from simjax._src.stats.estimate import Estimate, Method, flattened
from simjax._src.util.checks import as_integer, refuse_tracing, warn

_MOST_STEPS, _MOST_HALVINGS = 50, 12
_SETTLED = 0.05  # standard errors
_SURPRISING = 1e-3


@hosted
def calibrate(
    model: Any,
    x0: Any,
    key: Any,
    *,
    observed: Any,
    n: int,
    observations: int | None = None,
    bounds: Any = None,
) -> Estimate:
    """Find the x at which the model's means match observed ones, with its standard errors.

    This is the method of simulated moments (McFadden 1989), by Gauss-Newton steps on common keys,
    with each moment weighted by its precision. Choose it to fit parameters when data tell of the
    model's outputs, and not of its inputs. The errors count the noise of the data and of the
    simulation, and the result has a `covariance`. The search is local. If there are more moments
    than parameters and no x explains them, Hansen's (1982) test gives a warning.

    Args:
        model: A pure function `model(x, key)` whose outputs are the moments.
        x0: Where to start.
        key: A JAX key or an integer seed.
        observed: The observed means, shaped like the output; or an `Estimate` of them, with errors.
        n: Replications for each estimate of the means or of their derivatives.
        observations: How many independent runs of the real system those means are of. Without it
            or an `Estimate`, they count as exact.
        bounds: `(low, high)`. At a bound, the errors ignore it.

    Returns:
        An `Estimate` of the parameters, shaped like `x0`.

    Example:
        >>> import simjax as sj
        >>> def late(mean_time, key):
        ...     return sj.random.exponential(key, mean_time) > 1
        >>> found = sj.inference.calibrate(late, 2.0, 0, observed=0.37, observations=500, n=10**5)
        >>> print(f"{found:.1f}")
        1.0 ± 0.1
    """
    refuse_tracing("calibrate")
    point, layout = ravel("x0", x0)
    low, high = flat_bounds(bounds, "x0", point, layout)
    given = observed.mean if isinstance(observed, Estimate) else observed
    target, noise = _observed(observed, observations)

    def moments(point: np.ndarray, covariance: bool = False) -> Estimate:
        return estimate(model, layout.unravel(point), key, n=n, covariance=covariance)

    for _ in range(_MOST_STEPS):
        found = moments(point, covariance=True)
        _check_match(found, given, layout.size)
        spread = noise + found.covariance * (1 + (n / observations if observations else 0))
        weights, gaps = _whitening(spread), target - flattened(found.mean)
        slopes = _slopes(
            jacobian(model, layout.unravel(point), key, n=n, bounds=bounds), found.mean
        )
        design, misfit = weights @ slopes, np.sum((weights @ gaps) ** 2)
        lengths = np.linalg.norm(design, axis=0)
        if not lengths.all() or np.linalg.matrix_rank(design / lengths, 1e-6) < layout.size:
            raise ValueError(
                f"The moments cannot tell all of x apart at {layout.unravel(point)}. Add a moment "
                "that depends on each parameter in its own way, or try another x0."
            )
        covariance = np.linalg.inv((design / lengths).T @ (design / lengths)) / np.outer(
            lengths, lengths
        )
        room = (
            (low - point) * lengths,
            np.maximum((high - point) * lengths, (low - point) * lengths + 1e-12),
        )
        step = scipy.optimize.lsq_linear(design / lengths, weights @ gaps, room).x / lengths
        if (left := np.linalg.norm(design @ step)) < _SETTLED:
            break
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = np.clip(point + share * step, low, high).astype(point.dtype)
            if np.sum((weights @ (target - flattened(moments(trial).mean))) ** 2) < misfit:
                break
        else:
            break
        point = trial
    if left > 1:
        raise ValueError(
            f"The search stopped {left:.2g} standard errors short. Raise n, or change x0."
        )
    spare = len(weights) - layout.size
    if spare and scipy.stats.chi2.sf(misfit, spare) < _SURPRISING:
        warn(
            f"No x nearby explains the moments: the misfit is {misfit:.3g}, and chance would give "
            f"about {spare}. The model or the data's errors are wrong, so x's are widened to match."
        )
        covariance = covariance * misfit / spare
    how = Method("moments", f"The misfit is {misfit:.3g}, on {spare} degrees of freedom.")
    errors = layout.shown(np.sqrt(np.diag(covariance)))
    return Estimate(layout.shown(point.astype(float)), errors, n, method=how, covariance=covariance)


def _observed(observed: Any, observations: int | None) -> tuple[np.ndarray, Any]:
    """The moments as a vector, and the covariance that was given with them."""
    if not isinstance(observed, Estimate):
        if observations is not None:
            as_integer("observations", observations, 1)
        return flattened(observed), 0
    if observations is not None:
        raise TypeError(
            "observed is an Estimate, which has its own errors. Leave observations out."
        )
    own = observed.covariance
    return flattened(observed.mean), np.diag(
        flattened(observed.stderr) ** 2
    ) if own is None else own


def _check_match(found: Estimate, observed: Any, size: int) -> None:
    given, wanted = flattened(observed), flattened(found.mean)
    names = [sorted(each) if isinstance(each, dict) else None for each in (observed, found.mean)]
    if given.shape != wanted.shape or names[0] != names[1] or not np.isfinite(given).all():
        shapes = jax.tree.map(np.shape, found.mean)
        raise ValueError(f"observed must be finite, and shaped like the model's output: {shapes}.")
    if len(wanted) < size:
        raise ValueError(f"x0 has {size} parameters, so the model needs at least as many outputs.")
    if found.nonfinite:
        raise ValueError("The model is not finite on the way. Give bounds, or another x0.")


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Rows that turn errors into independent standard ones. Repeated moments count once."""
    sizes = np.sqrt(np.diag(covariance))
    if not sizes.all():
        raise ValueError("A moment never varied, so it has no weight. Raise n, or try another x0.")
    variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = variances > 1e-5
    return (axes[:, kept] / np.sqrt(variances[kept])).T / sizes


def _slopes(found: Estimate, outputs: Any) -> np.ndarray:
    """The Jacobian as a matrix."""
    structure: Any = jax.tree.structure(outputs)
    blocks = zip(jax.tree.leaves(outputs), structure.flatten_up_to(found.mean), strict=True)
    return np.vstack(
        [
            np.hstack([np.reshape(part, (np.size(own), -1)) for part in jax.tree.leaves(block)])
            for own, block in blocks
        ]
    )
