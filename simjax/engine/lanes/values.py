"""A value that differs between replications, and its conversions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._keys import is_threefry, key_words, keys_from


class Lanes(NamedTuple):
    """One value for each replication. Anything else is the same for all of them."""

    held: Any  # an array with replications on its last axis; for Threefry keys, one for each word


def varies(value: Any) -> bool:
    """Whether the value differs between replications."""
    return isinstance(value, Lanes)


def from_mapped(array: Array) -> Lanes:
    """An ordinary array, with replications on its last axis, as lanes."""
    return Lanes(key_words(array) if is_threefry(array.dtype) else array)


def to_mapped(held: Any) -> Array:
    """What lanes hold, as an ordinary array."""
    return keys_from(held) if isinstance(held, tuple) else held


def spread(value: Any, aval: Any, count: int, shape: Any = None) -> Any:
    """What `count` lanes would hold of a value of type `aval`, broadcast to `shape`."""
    shape, axes = (*(aval.shape if shape is None else shape), count), tuple(range(aval.ndim))
    if varies(value):
        axes = (*axes, len(shape) - 1)
    else:
        value = from_mapped(value if isinstance(value, Array) else jnp.asarray(value, aval.dtype))
    return jax.tree.map(
        lambda array: array if array.shape == shape else lax.broadcast_in_dim(array, shape, axes),
        value.held,
    )


def select(which: Array, cases: list) -> Any:
    """`lax.select_n` among things held by lanes. `which` is broadcast."""
    return jax.tree.map(
        lambda *each: lax.select_n(jnp.broadcast_to(which, each[0].shape), *each), *cases
    )
