"""Draws that depend on one another."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from simjax._src.random.continuous import normal
from simjax._src.random.law import Shape, as_shape, real_array, real_dtype
from simjax._src.random.stream import level_from
from simjax._src.util import formatting


def _square_matrix(function: str, name: str, given: Any) -> Any:
    matrix = real_array(function, name, given)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"sj.random.{function}: {name} must be a square matrix, not of shape {matrix.shape}."
        )
    if isinstance(matrix, np.ndarray):
        spread = np.sqrt(np.abs(np.diag(matrix))) + np.finfo(float).tiny ** 0.25
        unit = matrix / np.outer(spread, spread)
        if not np.allclose(unit, unit.T, atol=1e-5) or np.linalg.eigvalsh(unit)[0] < -1e-5:
            raise ValueError(
                f"sj.random.{function}: {name} must be symmetric and positive semidefinite, "
                f"not {formatting.numbers(matrix)}."
            )
    return matrix


def _lower_factor(covariance: Array) -> Array:
    """Cholesky's factor, extended to singular matrices by zero columns; NaN if there is none."""
    size = len(covariance)
    variances = jnp.abs(jnp.diag(covariance))
    rounding = 4 * size * jnp.finfo(covariance.dtype).eps * variances

    def eliminate(rest: Array, place: Array) -> tuple[Array, Array]:
        usable = rest[place, place] > rounding[place]
        pivot = jnp.sqrt(jnp.where(usable, rest[place, place], 1))
        column = jnp.where(usable & (jnp.arange(size) >= place), rest[:, place] / pivot, 0)
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(eliminate, covariance, jnp.arange(size))
    spread = jnp.sqrt(jax.lax.stop_gradient(variances))
    explained = jnp.all(jnp.abs(rest) <= 1e-2 * jnp.outer(spread, spread))
    return columns.T * jnp.where(explained, 1, jnp.nan).astype(covariance.dtype)


def _correlated(key: Any, covariance: Any, shape: Shape, dtype: Any) -> Array:
    factor = _lower_factor(jnp.asarray(covariance, dtype))
    independent = normal(key, jnp.zeros((), dtype), shape=(*as_shape(shape), len(factor)))
    return jnp.matmul(independent, factor.T, precision="highest")


def multivariate_normal(key: Any, mean: Any, covariance: Any, *, shape: Shape = ()) -> Array:
    """Draw normal vectors with this mean and covariance matrix, which may be singular.

    The result has the axes of `shape`, then one for the components.

    >>> import simjax as sj
    >>> sj.random.multivariate_normal(0, [0.0, 1.0], [[1.0, 0.5], [0.5, 2.0]], shape=10).shape
    (10, 2)
    """
    dtype = real_dtype(mean, covariance)
    mean = real_array("multivariate_normal", "mean", mean)
    covariance = _square_matrix("multivariate_normal", "covariance", covariance)
    if mean.shape not in ((), covariance.shape[:1]):
        raise ValueError(
            f"sj.random.multivariate_normal: mean has shape {mean.shape}, but covariance has "
            f"{len(covariance)} rows. Give one mean for each."
        )
    deviations = _correlated(key, covariance, shape, dtype)
    return jnp.broadcast_to(jnp.asarray(mean, dtype), deviations.shape) + deviations


def gaussian_copula(key: Any, correlation: Any, *, shape: Shape = ()) -> Array:
    """Draw dependent uniform levels, which `quantile` turns into dependent draws from any laws.

    `correlation` is the correlation matrix of the underlying normals, or one number for a pair.
    The final draws' Pearson correlation is usually a little smaller in size. The result has the
    axes of `shape`, then one for the components.

    >>> import simjax as sj
    >>> levels = sj.random.gaussian_copula(0, 0.7)
    >>> demand = sj.random.quantile(sj.random.gamma, levels[0], 2.0, scale=5.0)
    >>> delay = sj.random.quantile(sj.random.exponential, levels[1], mean=3.0)
    """
    dtype = real_dtype(correlation)
    given = real_array("gaussian_copula", "correlation", correlation)
    if given.ndim == 0:
        given = given * (1 - np.eye(2)) + np.eye(2)
    matrix = _square_matrix("gaussian_copula", "correlation", given)
    unit_diagonal = (abs(matrix.diagonal() - 1) < 1e-4).all()
    if isinstance(matrix, np.ndarray) and not unit_diagonal:
        raise ValueError("sj.random.gaussian_copula: correlation must have ones on its diagonal.")
    levels = ndtr(_correlated(key, matrix, shape, dtype))
    return jnp.where(unit_diagonal, level_from(levels, 1 - levels).below, jnp.nan)
