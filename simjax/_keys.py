"""Keys of every accepted style as ordinary Threefry keys, and Threefry itself."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: Any) -> Array:
    """One typed Threefry key from a typed key, a raw uint32 pair or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        seed = int(key)
        if not -(2**31) <= seed < 2**64:
            raise ValueError(f"key={seed} is out of range. Use a seed from 0 to 2**64 - 1.")
        words = divmod(seed, 2**32) if seed >= 0 else (0, seed % 2**32)
        return jax.random.wrap_key_data(jnp.asarray(np.array(words, np.uint32)), impl=THREEFRY)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape != ():
                raise TypeError(
                    f"key holds {key.size} keys (shape {key.shape}), but one is needed. "
                    "Index it, or use jax.vmap."
                )
            if is_threefry(key.dtype):
                return jnp.asarray(key)
            return as_key(jax.random.bits(key, (2,), jnp.uint32))
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key), impl=THREEFRY)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key, impl=THREEFRY)
    found = f"a {key.dtype} of shape {key.shape}" if hasattr(key, "dtype") else repr(key)
    raise TypeError(
        f"key must be a JAX key, such as jax.random.key(0), or an integer seed, not {found}."
    )


def is_threefry(dtype: Any) -> bool:
    """Whether keys of this dtype are Threefry keys."""
    return str(dtype) == "key<fry>"


def key_words(key: Array) -> tuple[Array, Array]:
    """The two 32-bit words of each key."""
    data = jax.random.key_data(key)
    return data[..., 0], data[..., 1]


def threefry(key: tuple[Array, Array], counter: tuple[Any, Any]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), elementwise.

    The bits are JAX's. On a CPU JAX runs the rounds as a loop over memory; written out, they fuse
    with what follows and stay in vector registers.
    """
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def child_keys(words: tuple[Array, Array], high: Any, low: Any) -> Array:
    """The keys at 64-bit indices; with `high` zero, those of `jax.random.fold_in(key, low)`."""
    return jax.random.wrap_key_data(jnp.stack(threefry(words, (high, low)), -1), impl=THREEFRY)
