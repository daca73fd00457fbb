"""How a gamma draw moves with its shape while its probability level stays fixed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial as powers
from scipy import special

from simjax._src.random.elementary import polynomial, quick_log

_SQUEEZE = 6.0  # the log ratio at which the fit's variable is 0.7 of the way to its end
_REACH = np.array([-30.0, 3.5])  # the logs of a draw over its shape that float32 draws can take
_DEGREES = (3, 11)  # in the inverse of the shape, and in the squeezed log ratio


def _by_quadrature(alpha: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """The gradient, as the integral of the density's derivative over the nearer tail."""
    alpha, log_ratio = alpha[:, None], log_ratio[:, None]
    value, spacing = alpha * np.exp(log_ratio), 0.2
    step = np.where(log_ratio > 0, 1, -1) * np.exp(np.arange(-36, 4, spacing))
    score = np.log(value) + step - special.digamma(alpha)
    return spacing * (score * value * step * np.exp(alpha * step - value * np.expm1(step))).sum(1)


@functools.cache
def _correction() -> np.ndarray:
    """The coefficients of a least-squares fit to what the gradient has beyond its leading term."""
    nodes = 0.5 + 0.5 * np.cos(np.pi * (np.arange(40) + 0.5) / 40)
    least, most = _REACH / np.hypot(_REACH, _SQUEEZE)
    inverse, squeezed = map(np.ravel, np.meshgrid(nodes[::3], least + (most - least) * nodes))
    log_ratio = _SQUEEZE * squeezed / np.sqrt(1 - squeezed**2)
    excess = _by_quadrature(1 / inverse, log_ratio) + log_ratio / np.expm1(-log_ratio)
    wanted = excess / (inverse * special.expit(log_ratio))
    weights = inverse / np.hypot(1, log_ratio)  # which make the errors relative
    terms = powers.polyvander2d(inverse, squeezed, _DEGREES)
    found = np.linalg.lstsq(terms * weights[:, None], wanted * weights)[0]
    return found.reshape(_DEGREES[0] + 1, -1)


def _derivative(value: Array, alpha: Array) -> Array:
    ratio = jnp.maximum(value / alpha, jnp.finfo(value.dtype).tiny)
    log_ratio = quick_log(ratio)
    leading = jnp.where(ratio == 1, 1, ratio * log_ratio / jnp.where(ratio == 1, 1, ratio - 1))
    if value.dtype == jnp.float64:
        value, alpha = jnp.broadcast_arrays(value, alpha)
        large = alpha > 1e6
        exact = lax.random_gamma_grad(jnp.where(large, 2, alpha), jnp.where(large, 1, value))
        return jnp.where(large, leading + 1 / (6 * alpha), exact)
    rows = np.expand_dims(_correction(), tuple(range(2, 2 + alpha.ndim))).astype(np.float32)
    coefficients = polynomial(1 / alpha, list(rows))
    squeezed = log_ratio * lax.rsqrt(log_ratio**2 + _SQUEEZE**2)
    return leading + polynomial(squeezed, list(coefficients)) * ratio / (alpha * (1 + ratio))


@jax.custom_jvp
def following_shape(value: Array, alpha: Array) -> Array:
    """A gamma draw of shape `alpha`, at least 1, given its derivative in `alpha`.

    In float32 the derivative is its limit for large shapes plus a fitted correction, which is ours
    and is good to five digits. In float64 it is JAX's series, which is a hundred times slower.
    """
    return value


@following_shape.defjvp
def _follow(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = following_shape(*primals)
    return value, _derivative(value, primals[1]) * tangents[1]
