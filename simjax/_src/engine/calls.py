"""The two primitives as calls of kernels.

A `Form` holds all that the model decides about a call. The code around the call follows from the
form's group and from shapes, so models of one shape can share that code.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from simjax._src.compiler import runtime
from simjax._src.compiler.kernels import Source, map_kernel, moments_kernel, open_grid
from simjax._src.engine import chunks
from simjax._src.engine.bodies import Body, chosen
from simjax._src.engine.primitives import (
    ORDERS,
    Grid,
    Mapped,
    figures_of,
    map_p,
    moments_p,
    results_of,
)
from simjax._src.util.keys import as_key, is_threefry

_FEW = 48  # replications at a point, which leave a kernel's lanes idle
_LEAST_WORK = 2**9  # of a replication, before it matters how points are laid over the lanes
_WORK_FOR_ANOTHER_KERNEL = 2**14  # of one replication at all points
_ENOUGH_LANES = 128  # for a call, which grouping points must leave
_MOST_SHARING = 16  # points that share their draws
_LEAST_SHARED = 0.4  # of a replication's work, for that to pay


class Form(NamedTuple):
    """How one use of a primitive runs. Moments without a kernel are taken from `map_p`."""

    group: int  # points that share a lane, and so their draws
    kernel: runtime.Kernel | None


def form_of(primitive: Primitive, *, body: Body, grid: Grid, **options: Any) -> Form | None:
    """The best form, with its kernel compiled; None if the body gets no kernel."""
    if math.prod(grid) == 0:
        return None
    return (_map_form if primitive is map_p else _moments_form)(body, grid, **options)


def call(primitive: Primitive, group: int, name: Any, *operands: Any, **options: Any) -> list:
    """The primitive's results, from the kernel whose `name` may be traced."""
    return (_map if primitive is map_p else _moments)(group, name, operands, **options)


def over_grid(function: Callable[..., Any], grid: Grid, mapped: Mapped) -> Callable[..., Any]:
    """`jax.vmap` along each axis of a grid."""
    for axis in reversed(range(len(grid))):
        axes = tuple(0 if own[axis] else None for own in mapped)
        function = jax.vmap(function, axes, axis_size=grid[axis])
    return function


def moments_in_chunks(
    run: Callable[..., list], operands: Sequence[Any], grid: Grid, mapped: Mapped, chunk: int
) -> list:
    """The results of `moments_p`, where `run(keys, *inputs)` gives a chunk's outputs."""

    def at_one_point(n: Array, words: Array, high: Array, low: Array, *inputs: Any) -> list:
        key = as_key(words)
        return list(chunks.moments(lambda keys: run(keys, *inputs), key, n, chunk, (high, low)))

    return over_grid(at_one_point, grid, mapped)(*operands)


def _map_form(body: Body, grid: Grid, mapped: Mapped, chunk: int) -> Form | None:
    points, group, by_row = math.prod(grid), 1, [len(grid) > 1 and own[0] for own in mapped]
    axes = [*mapped, *[[True] * len(grid)] * len(body.outputs)]
    arrays = zip(axes, [*body.inputs, *body.outputs], strict=True)
    if any(math.prod((*chosen(grid, own), *each.shape)) >= 2**30 for own, each in arrays):
        return None
    if any(by_row) and points >= 2 * _ENOUGH_LANES:
        source = body.source(map_kernel, open_grid(grid), mapped)
        slots = {1 + place for place, flag in enumerate(by_row) if flag}
        group = _group_size(source, slots, grid[0], points // _ENOUGH_LANES)
    if group > 1:
        body, grid = _sharing(body, by_row, group), (math.ceil(grid[0] / group), *grid[1:])
    kernel = body.kernel(math.prod(grid), map_kernel, open_grid(grid), mapped)
    return None if kernel is None else Form(group, kernel)


def _map(
    group: int, name: Any, operands: Sequence[Any], body: Body, grid: Grid, mapped: Mapped, **_: Any
) -> list:
    """Where points along the first axis share their draws, a lane takes several of them."""
    if group == 1:
        given = [np.int32(math.prod(grid)), *operands]
        return _in_rows(name, 1, given, [False] * len(given), results_of(map_p, body, grid))
    own = (math.ceil(grid[0] / group), *grid[1:])

    def grouped(operand: Array, axes: Sequence[bool]) -> Array:
        rows = _padded(operand, own[0] * group).reshape(own[0], group, *operand.shape[1:])
        return jnp.moveaxis(rows, 1, sum(axes))

    pairs = zip(operands, mapped, strict=True)
    given = [np.int32(math.prod(own)), *(grouped(x, axes) if axes[0] else x for x, axes in pairs)]
    found = _in_rows(name, 1, given, [False] * len(given), results_of(map_p, body, (*own, group)))
    return [lax.collapse(jnp.moveaxis(each, len(grid), 1), 0, 2)[: grid[0]] for each in found]


def _moments_form(body: Body, grid: Grid, mapped: Mapped, chunk: int) -> Form | None:
    rows, dtype, group = math.prod(grid), figures_of(body).dtype, 1
    source, by_row = body.source(moments_kernel, dtype, 1), list(map(any, mapped))
    if not isinstance(source, Source):
        return None
    if rows > 1 and source.work > max(_LEAST_WORK, _WORK_FOR_ANOTHER_KERNEL / rows):
        if chunk < _FEW:
            return Form(0, None)
        if not any(by_row[:ORDERS]):
            group = _group_size(source, {slot for slot, flag in enumerate(by_row) if flag}, rows)
    own = body if group == 1 else _sharing(body, [False, *by_row[ORDERS:]], group)
    kernel = own.kernel(chunk, moments_kernel, dtype, group)
    return None if kernel is None else Form(group, kernel)


def _moments(
    group: int,
    name: Any,
    operands: Sequence[Any],
    body: Body,
    grid: Grid,
    mapped: Mapped,
    chunk: int,
) -> list:
    def by_map(keys: Array, *inputs: Any) -> list:
        own = ((True,), *[(False,)] * len(inputs))
        return map_p.bind(keys, *inputs, body=body, grid=(chunk,), mapped=own, chunk=chunk)

    if not group:
        return moments_in_chunks(by_map, operands, grid, mapped, chunk)
    rows, by_row = math.prod(grid), list(map(any, mapped))
    padded = group * math.ceil(rows / group)

    def in_rows(operand: Array, axes: Sequence[bool]) -> Array:
        own, kept = operand.shape[sum(axes) :], chosen(range(len(grid)), axes)
        spread = lax.broadcast_in_dim(
            operand, grid + own, [*kept, *range(len(grid), len(grid + own))]
        )
        return _padded(spread.reshape(rows, *own), padded)

    given = [in_rows(x, axes) if any(axes) else x for x, axes in zip(operands, mapped, strict=True)]
    found = _in_rows(name, padded // group, given, by_row, results_of(moments_p, body, (padded,)))
    return [each[:rows].reshape(grid + each.shape[1:]) for each in found]


def _group_size(source: Any, slots: set[int], rows: int, most: int = _MOST_SHARING) -> int:
    """How many rows, which differ in the operands at these slots, should share a lane."""
    pays = isinstance(source, Source) and source.work > _LEAST_WORK
    if not (pays and source.share_without(slots) > _LEAST_SHARED):
        return 1
    return math.ceil(rows / math.ceil(rows / min(most, _MOST_SHARING)))


def _padded(rows: Array, count: int) -> Array:
    """The last row is repeated until there are so many."""
    return rows if count == len(rows) else rows[np.minimum(np.arange(count), len(rows) - 1)]


def _sharing(body: Body, by_row: Sequence[bool], size: int) -> Body:
    """The body at so many points on one key, with the draws that they share made once."""
    axes = tuple(0 if flag else None for flag in by_row)
    inputs = [
        jax.ShapeDtypeStruct((size,) * (axis == 0) + each.shape, each.dtype)
        for each, axis in zip(body.inputs, axes, strict=True)
    ]
    return body.made(("sharing", axes, size), lambda: Body(jax.vmap(body, axes), inputs))


def _in_rows(
    name: Any, rows: int, operands: Sequence[Any], by_row: Sequence[bool], results: list
) -> list:
    """Each row of the results, and of the marked operands, is a run of its own."""
    arrays = [jax.random.key_data(x) if is_threefry(x.dtype) else x for x in operands]
    plain = list(map(in_words, results))
    marks = zip([*arrays, *plain], [*by_row, *[True] * len(plain)], strict=True)
    strides = [math.prod(x.shape) * x.dtype.itemsize // rows * flag for x, flag in marks]
    return list(map(as_typed, runtime.call(name, rows, strides, arrays, plain), results))


def in_words(array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The type in which a kernel gives an array: for keys, that of their words."""
    return jax.ShapeDtypeStruct((*array.shape, 2), np.uint32) if is_threefry(array.dtype) else array


def as_typed(found: Any, like: jax.ShapeDtypeStruct) -> Any:
    """A kernel's result, with its words made keys again."""
    is_key = is_threefry(like.dtype)
    return jax.random.wrap_key_data(found, impl="threefry2x32") if is_key else found
