"""Rejection sampling for whole arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import mlir

from simjax._src.jaxpr.internals import define_primitive
from simjax._src.random.stream import Level, Stream, levels_at

# Two uniform levels and the law's constants to a draw, or to a negative number if it is rejected.
Proposal = Callable[[Level, Level, Any], Array]


def first_accepted(
    stream: Stream,
    propose: Proposal,
    constants: Any,
    start: Array,
    lane: int = 0,
    seldom_rejects: bool = False,
) -> Array:
    """Replace each negative entry of `start` by its first accepted proposal.

    `constants` is a pytree of arrays that broadcast to `start`. Attempts take the even slots from 2
    on, or in lane 1 the odd ones. A proposal that `seldom_rejects` does so once in 20 at most, and
    its first constant is a possible draw.
    """
    leaves, structure = jax.tree.flatten(constants)
    given = [start, *stream.aligned_key(), stream.places()]
    given += [jnp.asarray(leaf, stream.dtype) for leaf in leaves]
    operands = [each[(None,) * (start.ndim - each.ndim)] for each in given]
    options = {"propose": propose, "structure": structure, "lane": lane, "dtype": stream.dtype}
    return rejection_p.bind(*operands, **options, seldom_rejects=seldom_rejects)


def _fill(
    *operands: Array,
    propose: Proposal,
    structure: Any,
    lane: int,
    dtype: Any,
    seldom_rejects: bool,
    at_once: int = 0,
) -> Array:
    start, first, second, places, *leaves = operands
    constants = jax.tree.unflatten(structure, leaves)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, values = carry
        proposed = propose(*levels_at((first, second), places, slot, dtype), constants)
        return slot + 2, jnp.where(values < 0, proposed, values)

    carry = (jnp.uint32(2 + lane), jnp.broadcast_to(start, _describe(*operands)[0]))
    for _ in range(at_once):
        carry = attempt(carry)
    if at_once and seldom_rejects and dtype == jnp.float32:
        return jnp.where(carry[1] < 0, leaves[0], carry[1])
    return lax.while_loop(lambda carry: jnp.any(carry[1] < 0), attempt, carry)[1]


def _describe(*operands: Any, **options: Any) -> tuple:
    return jnp.broadcast_shapes(*(each.shape for each in operands)), operands[0].dtype


# A primitive, so that a kernel can take one entry at a time: a whole array needs as many attempts
# as its unluckiest entry.
rejection_p = define_primitive("simjax_rejection", _fill, _describe)

# On a GPU the host waits for each test of a loop, so the first attempts are made without one. Where
# they all fail less often than a float32 draw's last bit shows, there is no loop at all.
_on_a_gpu = mlir.lower_fun(functools.partial(_fill, at_once=8), multiple_results=False)
mlir.register_lowering(rejection_p, _on_a_gpu, platform="gpu")
