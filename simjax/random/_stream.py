"""Uniform random numbers from a key, and the two inverses that most laws start from."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from simjax._jaxpr import computed_once, define_primitive
from simjax._keys import threefry

# The top bit keeps these counters apart from those of `jax.random.split` and `fold_in`.
_FIRST_SLOT = np.uint32(2**31)


class Level(NamedTuple):
    """A probability strictly inside (0, 1) and its complement, so that both tails are precise."""

    below: Array
    above: Array


def _inside(probability: Array) -> Array:
    return jnp.minimum(probability, 1 - jnp.finfo(probability.dtype).epsneg)


def level_from(below: Array, above: Array) -> Level:
    """A level from probabilities that may touch 0 or 1."""
    tiny = jnp.finfo(below.dtype).tiny
    return Level(_inside(jnp.maximum(below, tiny)), _inside(jnp.maximum(above, tiny)))


class Stream(NamedTuple):
    """An endless supply of random arrays, one for each numbered slot.

    An array has the draw's `shape`, then the shape of the key's words. Each entry depends only on
    its key, its place in `shape` and the slot.
    """

    key: tuple[Array, Array]
    shape: tuple[int, ...]
    dtype: Any

    def words(self, slot: Any = 0) -> tuple[Array, Array]:
        """Two arrays of 32 random bits."""
        batch_axes = self.key[0].ndim
        place = lax.iota(jnp.uint32, math.prod(self.shape)).reshape(self.shape + (1,) * batch_axes)
        first, second = (word.reshape((1,) * len(self.shape) + word.shape) for word in self.key)
        return threefry((first, second), (_FIRST_SLOT + jnp.asarray(slot, jnp.uint32), place))

    def pair(self, slot: Any = 0) -> tuple[Level, Level]:
        """Two independent uniform levels, of 32 bits each in float32 and 64 in float64."""
        first, second = self.words(2 * slot)
        if self.dtype == jnp.float32:
            return self._level(first), self._level(second)
        return self._level(first, second), self._level(*self.words(2 * slot + 1))

    def level(self, slot: Any = 0) -> Level:
        """One uniform level."""
        return self.pair(slot)[0]

    def noise(self, sampler: Callable[..., Array], *parameters: Array) -> Array:
        """`sampler(stream, *parameters)`, as one step that differentiation leaves whole."""
        operands = (*self.key, *map(lax.stop_gradient, parameters))
        return _noise_p.bind(*operands, sampler=sampler, shape=self.shape, dtype=self.dtype)

    def _level(self, *words: Array) -> Level:
        def fraction(words: Sequence[Array]) -> Array:
            value: Any = 0.5
            for word in reversed(words):
                value = (word.astype(self.dtype) + value) * 2.0**-32
            return _inside(value)

        return Level(fraction(words), fraction([~word for word in words]))


def _describe_noise(*operands: Any, sampler: Any, shape: tuple[int, ...], dtype: Any) -> tuple:
    first, second, *parameters = (operand.shape for operand in operands)
    return np.broadcast_shapes(shape + first, shape + second, *parameters), dtype


def _make_noise(*operands: Array, sampler: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    first, second, *parameters = operands
    return computed_once(lambda: sampler(Stream((first, second), shape, dtype), *parameters), first)


_noise_p = define_primitive("simjax_noise", _make_noise, _describe_noise)


def first_accepted(propose: Callable[[Array], Array], start: Array) -> Array:
    """Rejection sampling: replace each negative entry of `start` by its first accepted proposal.

    `propose(attempt)` counts attempts from 1, and is negative where it rejects.
    """

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, values = carry
        return count + 1, jnp.where(values < 0, propose(count), values)

    return lax.while_loop(lambda carry: jnp.any(carry[1] < 0), attempt, (jnp.uint32(1), start))[1]


def polynomial(point: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, with the constant term first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * point + coefficient
    return total


def standard_exponential(level: Level) -> Array:
    """The quantile of the exponential law of mean 1."""
    below, above = level
    if below.dtype == jnp.float64:
        return jnp.where(below < 0.5, -jnp.log1p(-below), -jnp.log(above))
    return jnp.where(below < 2**-6, polynomial(below, (0, 1, 1 / 2, 1 / 3, 1 / 4)), -jnp.log(above))


def standard_normal(level: Level) -> Array:
    """The standard normal quantile; in float32, by Wichura's (1988) seven-digit rule."""
    below, above = level
    tail = jnp.where(below < 0.5, below, above)
    if below.dtype == jnp.float64:
        size = -ndtri(tail)
    else:
        centred = 0.5 - tail
        central = centred <= 0.425
        inner, root = 0.180625 - centred**2, jnp.sqrt(-jnp.log(tail))
        outer = root - 1.6
        # Wichura has a third piece for tails under 1e-11, which no draw reaches. The second is
        # still good to four digits at 1e-38.
        size = jnp.where(
            central,
            centred * polynomial(inner, (3.3871327179, 50.434271938, 159.29113202, 59.10937472)),
            polynomial(outer, (1.4234372777, 2.75681539, 1.3067284816, 0.17023821103)),
        ) / jnp.where(
            central,
            polynomial(inner, (1, 17.895169469, 78.757757664, 67.1875636)),
            polynomial(outer, (1, 0.7370016425, 0.12021132975)),
        )
    return jnp.where(below < 0.5, -size, size)


def log1p_remainder(small: Array) -> Array:
    """log(1 + s) - (s - s²/2 + s³/3), without the cancellation near s = 0."""
    terms = 6 if small.dtype == jnp.float32 else 16
    series = small**4 * polynomial(small, [-((-1) ** i) / (i + 4) for i in range(terms)])
    direct = jnp.log(1 + small) - polynomial(small, (0, 1, -1 / 2, 1 / 3))
    return jnp.where(jnp.abs(small) < 0.125, series, direct)
