"""Small arrays that stay in NumPy unless they are traced, since JAX compiles each operation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def numpy_for(*arrays: Any) -> Any:
    """NumPy, or `jax.numpy` if any of the arrays is JAX's."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def as_count(number: Any) -> Any:
    """An integer as an array of JAX's default type."""
    return numpy_for(number).asarray(number, jax.dtypes.canonicalize_dtype(int))


def real_like(like: Any, number: float = 0, shape: tuple[int, ...] = ()) -> Any:
    """An array that is filled with a number, in another array's precision."""
    return np.full(shape, number, like.dtype)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)
