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


def plain_array(name: str, given: Any) -> Any:
    """A user's array, list, pandas object or sparse matrix in NumPy; in JAX if it is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given)
    if hasattr(given, "toarray"):
        return given.toarray()
    array = np.asarray(given)
    if not (array.dtype.hasobject and hasattr(given, "isna")):
        return array
    if np.any(given.isna()):
        raise ValueError(f"{name} has missing values. Drop them with dropna(), or use fillna().")
    numbers = np.array(array.tolist())  # nullable and mixed columns come out as objects
    return numbers if numbers.dtype.kind in "biuf" else array


def narrowed(name: str, array: Any) -> Any:
    """A NumPy array in the precision that JAX works in, unless an integer would wrap round."""
    with np.errstate(over="ignore"):
        found = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if found is not array and array.dtype.kind in "iu" and np.any(found != array):
        raise ValueError(
            f"{name} holds an integer too large for 32 bits, {array[found != array][0]}. Pass it "
            "as a float, or call jax.config.update('jax_enable_x64', True) first."
        )
    return found
