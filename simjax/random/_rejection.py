"""Rejection sampling for whole arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._fusing import any_lane, may_be_native
from simjax.random._stream import Level, Stream, levels_at

_TILE = 128

# Two uniform levels and the law's constants to a draw, or to a negative number if it is rejected.
Proposal = Callable[[Level, Level, Any], Array]


def first_accepted(
    stream: Stream, propose: Proposal, constants: Any, start: Array, lane: int = 0
) -> Array:
    """Replace each negative entry of `start` by its first accepted proposal.

    `constants` is a pytree of arrays that broadcast to `start`. Attempts take the even slots from 2
    on, or in lane 1 the odd ones.
    """

    def fill(start: Array, key: list, places: Array, constants: Any) -> Array:
        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, values = carry
            proposed = propose(*levels_at(key, places, slot, stream.dtype), constants)
            return slot + 2, jnp.where(values < 0, proposed, values)

        first = (jnp.uint32(2 + lane), start)
        return lax.while_loop(lambda carry: any_lane(carry[1] < 0), attempt, first)[1]

    inputs = (start, stream.aligned_key(), stream.places(), constants)
    # An array takes as many attempts as its unluckiest entry, so it is better done in pieces.
    return _in_tiles(fill, inputs) if may_be_native() and start.size > 4 * _TILE else fill(*inputs)


def _in_tiles(fill: Callable[..., Array], inputs: tuple) -> Array:
    shape, (leaves, structure) = inputs[0].shape, jax.tree.flatten(inputs)
    size = math.prod(shape)

    def tiled(leaf: Array) -> Array:
        flat = jnp.broadcast_to(leaf, shape).ravel()
        return jnp.pad(flat, (0, -size % _TILE), mode="edge").reshape(-1, _TILE)

    def fill_tile(tiles: dict[int, Array]) -> Array:
        own = [tiles[i] if i in tiles else jnp.reshape(leaf, ()) for i, leaf in enumerate(leaves)]
        return fill(*jax.tree.unflatten(structure, own))

    arrays = {place: tiled(leaf) for place, leaf in enumerate(leaves) if jnp.size(leaf) > 1}
    return lax.map(fill_tile, arrays).ravel()[:size].reshape(shape)
