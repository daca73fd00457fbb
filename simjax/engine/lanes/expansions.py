"""Indexing, searches and products of small arrays, as arithmetic on all their entries.

That is more work for one replication, but it vectorises, and it can be part of a native function.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from simjax._jaxpr import Equation
from simjax._keys import is_threefry

_MOST_READ = 32  # entries of an array that is read whole to get one
_MOST_WRITTEN = 512
_MOST_PRODUCTS = 1024
_FEWEST_SEARCHED = 16
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-max": jnp.maximum,
    "scatter-min": jnp.minimum,
}

Expansion = Callable[..., Array]


def expansion(equation: Equation, varying: Sequence[bool]) -> Expansion | None:
    """One replication's code to run in place of the equation, if that pays."""
    choose = _CHOOSERS.get(equation.primitive.name.replace("scatter_", "scatter-"))
    if choose is None or is_threefry(equation.outvars[0].aval.dtype):
        return None
    return choose(equation, [each.aval.shape for each in equation.invars], varying)


def _chosen(shape: tuple[int, ...], places: dict[int, Array], *, clip: bool) -> Array:
    """True at the given place along each given axis."""
    mask = jnp.ones(shape, bool)
    for axis, place in places.items():
        place = jnp.clip(place, 0, shape[axis] - 1) if clip else place
        mask &= lax.broadcasted_iota(int, shape, axis) == place.astype(int)
    return mask


def _narrowed(shape: tuple[int, ...], window: Sequence[int]) -> list[int] | None:
    """The axes that a window cuts, if it cuts each to one entry."""
    axes = [axis for axis, size in enumerate(window) if size != shape[axis]]
    return axes if all(window[axis] == 1 for axis in axes) else None


def _read(equation: Equation, shapes: list, varying: Sequence[bool]) -> Expansion | None:
    shape = shapes[0]
    axes = _narrowed(shape, equation.params["slice_sizes"])
    if not any(varying[1:]) or axes is None or math.prod(shape[i] for i in axes) > _MOST_READ:
        return None

    def read(whole: Array, *starts: Array) -> Array:
        mask = _chosen(shape, {axis: starts[axis] for axis in axes}, clip=True)
        kept = jnp.where(mask, whole, jnp.zeros_like(whole))
        return kept.sum(tuple(axes), keepdims=True).astype(whole.dtype)

    return read


def _write(equation: Equation, shapes: list, varying: Sequence[bool]) -> Expansion | None:
    shape, axes = shapes[0], _narrowed(shapes[0], shapes[1])
    if not any(varying[2:]) or axes is None or math.prod(shape) > _MOST_WRITTEN:
        return None
    return lambda whole, update, *starts: jnp.where(
        _chosen(shape, {axis: starts[axis] for axis in axes}, clip=True), update, whole
    )


def _scatter(equation: Equation, shapes: list, varying: Sequence[bool]) -> Expansion | None:
    (shape, index_shape, update_shape), numbers = shapes, equation.params["dimension_numbers"]
    if len(index_shape) != 1 or numbers.operand_batching_dims or math.prod(shape) > _MOST_WRITTEN:
        return None
    sizes = iter(update_shape)
    window = [1 if i in numbers.inserted_window_dims else next(sizes) for i in range(len(shape))]
    indexed = numbers.scatter_dims_to_operand_dims
    plain = all(size == (1 if i in indexed else shape[i]) for i, size in enumerate(window))
    name = equation.primitive.name.replace("_", "-")
    if not plain or (name == "scatter" and equation.params["update_jaxpr"] is not None):
        return None
    clip = equation.params["mode"] == lax.GatherScatterMode.CLIP

    def scatter(whole: Array, places: Array, update: Array) -> Array:
        mask = _chosen(shape, {axis: places[i] for i, axis in enumerate(indexed)}, clip=clip)
        return jnp.where(mask, _COMBINATIONS[name](whole, update.reshape(window)), whole)

    return scatter


def _product(equation: Equation, shapes: list, varying: Sequence[bool]) -> Expansion | None:
    (summed, shared), output = equation.params["dimension_numbers"], equation.outvars[0].aval
    depth = math.prod(shapes[0][axis] for axis in summed[0])
    if output.size > 1 and output.size * depth > _MOST_PRODUCTS:
        return None

    def as_rows(side: int, array: Array) -> Array:
        """With axes for what is summed, what is shared, and the operand's own."""
        own = [axis for axis in range(array.ndim) if axis not in (*summed[side], *shared[side])]
        groups = summed[side], shared[side], own
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([*groups[0], *groups[1], *own]).reshape(sizes).astype(output.dtype)

    def product(left: Array, right: Array) -> Array:
        terms = as_rows(0, left)[..., None] * as_rows(1, right)[..., None, :]
        return terms.sum(0).astype(output.dtype).reshape(output.shape)

    return product


def _extreme_place(equation: Equation, shapes: list, varying: Sequence[bool]) -> Expansion | None:
    """Two plain reductions are faster than one that carries both a value and its place."""
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    size, extreme = shapes[0][axis], jnp.min if equation.primitive.name == "argmin" else jnp.max
    if size < _FEWEST_SEARCHED:
        return None

    def place(values: Array) -> Array:
        found = (values == extreme(values, axis, keepdims=True)) | (values != values)
        return jnp.where(found, lax.broadcasted_iota(dtype, values.shape, axis), size).min(axis)

    return place


_CHOOSERS: dict[str, Any] = {
    "argmax": _extreme_place,
    "argmin": _extreme_place,
    "dynamic_slice": _read,
    "dynamic_update_slice": _write,
    "dot_general": _product,
    **dict.fromkeys(_COMBINATIONS, _scatter),
}
