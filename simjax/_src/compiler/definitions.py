"""Primitives that JAX leaves to LAPACK, written in JAX so that a kernel can take them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _reflected(matrix: Array, vector: Array, weight: Array) -> Array:
    return matrix - weight * jnp.outer(vector, vector @ matrix)


def _reflections(matrix: Array) -> tuple[Array, Array]:
    """Householder's QR as LAPACK stores it: R, the reflections below it, and their weights."""
    rows, columns = map(jnp.arange, matrix.shape)

    def step(matrix: Array, k: Array) -> tuple[Array, Array]:
        head, tail = matrix[k, k], jnp.where(rows > k, matrix[:, k], 0)
        reflects, unit = (tail != 0).any(), abs(tail).max()  # in which no square leaves the range
        length = jnp.hypot(head, unit * jnp.linalg.norm(tail / jnp.where(reflects, unit, 1)))
        diagonal = jnp.where(reflects, -jnp.copysign(length, head), head)
        tail, weight = (
            jnp.where(reflects, each, 0) for each in (tail / (head - diagonal), 1 - head / diagonal)
        )
        later = jnp.where(columns > k, _reflected(matrix, tail + (rows == k), weight), matrix)
        own = jnp.where(rows > k, tail, matrix[:, k].at[k].set(diagonal))
        return later.at[:, k].set(own), weight

    return lax.scan(step, matrix, jnp.arange(min(matrix.shape)))


def _product(stored: Array, weights: Array) -> Array:
    """The first columns of the product of stored reflections."""
    rows = jnp.arange(len(stored))

    def step(found: Array, k: Array) -> tuple[Array, None]:
        vector = jnp.where(rows > k, stored[:, k], 0) + (rows == k)
        return _reflected(found, vector, weights[k]), None

    start = jnp.eye(len(stored), stored.shape[1], dtype=stored.dtype)
    return lax.scan(step, start, jnp.arange(len(weights)), reverse=True)[0]


DEFINITIONS: dict[str, Callable[..., Any]] = {
    "geqrf": jnp.vectorize(_reflections, signature="(m,n)->(m,n),(k)"),
    "householder_product": jnp.vectorize(_product, signature="(m,n),(k)->(m,n)"),
}
