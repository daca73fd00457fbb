"""How the two primitives are compiled: as a call of a kernel on a CPU, and else through vmap."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from simjax import _jaxpr
from simjax._keys import as_key, is_threefry
from simjax.compiler.kernels import Source, map_kernel, moments_kernel, open_grid
from simjax.compiler.runtime import HANDLER, Kernel
from simjax.engine import chunks
from simjax.engine.bodies import Body, chosen
from simjax.engine.loops import with_own_loops
from simjax.engine.primitives import ORDERS, Grid, Mapped, figures_of, map_p, moments_p, results_of

_FEW = 48  # replications at a point, which leave a kernel's lanes idle
_LEAST_WORK = 2**9  # of a replication, before it matters how points are laid over the lanes
_ENOUGH_LANES = 128  # for a call, which grouping points must leave
_MOST_SHARING = 16  # points that share their draws
_LEAST_SHARED = 0.4  # of a replication's work, for that to pay

Keep = Callable[[Kernel], None]


def _over_grid(function: Callable[..., Any], grid: Grid, mapped: Mapped) -> Callable[..., Any]:
    for axis in reversed(range(len(grid))):
        axes = tuple(0 if own[axis] else None for own in mapped)
        function = jax.vmap(function, axes, axis_size=grid[axis])
    return function


def _map_by_xla(*operands: Any, body: Callable, grid: Grid, mapped: Mapped, chunk: int) -> list:
    """The grid's last axis is taken a chunk at a time."""
    if not grid or grid[-1] <= chunk or not any(own[-1] for own in mapped):
        return _over_grid(body, grid, mapped)(*operands)
    along = [own[-1] for own in mapped]

    def run(*given: Any) -> list:
        def one(rows: list) -> list:
            own = iter(rows)
            return body(*(next(own) if flag else x for x, flag in zip(given, along, strict=True)))

        return lax.map(one, chosen(given, along), batch_size=chunk)

    return _over_grid(run, grid[:-1], mapped)(*operands)


def _moments_by_xla(
    *operands: Any, body: Callable, grid: Grid, mapped: Mapped, chunk: int, by_kernel: bool = False
) -> list:
    def run(n: Array, words: Array, high: Array, low: Array, *inputs: Any) -> list:
        def outputs(keys: Array) -> list[Array]:
            if not by_kernel:
                return jax.vmap(lambda key: body(key, *inputs))(keys)
            own = ((True,), *[(False,)] * len(inputs))
            return map_p.bind(keys, *inputs, body=body, grid=(chunk,), mapped=own, chunk=chunk)

        return list(chunks.moments(outputs, as_key(words), n, chunk, (high, low)))

    return _over_grid(run, grid, mapped)(*operands)


def _as_words(array: Any) -> Any:
    return jax.random.key_data(array) if is_threefry(array.dtype) else array


def _call(
    kernel: Kernel, rows: int, operands: Sequence[Any], by_row: Sequence[bool], results: list
) -> list:
    """Each row of the results, and of the marked operands, is a run of its own."""
    arrays, plain = (
        list(map(_as_words, operands)),
        jax.eval_shape(lambda x: list(map(_as_words, x)), results),
    )
    marks = zip([*arrays, *plain], [*by_row, *[True] * len(plain)], strict=True)
    strides = [math.prod(x.shape) * x.dtype.itemsize // rows * flag for x, flag in marks]
    found = jax.ffi.ffi_call(HANDLER, plain)(kernel.header(rows, strides), *arrays)
    return [
        jax.random.wrap_key_data(each, impl="threefry2x32") if is_threefry(like.dtype) else each
        for each, like in zip(found, results, strict=True)
    ]


def _map_by_kernel(
    keep: Keep, *operands: Any, body: Body, grid: Grid, mapped: Mapped, chunk: int
) -> list:
    points, results = math.prod(grid), results_of(map_p, body, grid)
    fits = points > 0 and all(math.prod(each.shape) < 2**30 for each in (*operands, *results))
    kernel = body.kernel(points, map_kernel, open_grid(grid), mapped) if fits else None
    if kernel is None:
        return _map_by_xla(
            *operands, body=with_own_loops(body), grid=grid, mapped=mapped, chunk=chunk
        )
    keep(kernel)
    given = [np.int32(points), *operands]
    return _call(kernel, 1, given, [False] * len(given), results)


def _map_in_groups(
    keep: Keep, *operands: Any, body: Body, grid: Grid, mapped: Mapped, chunk: int
) -> list:
    """Where points along the first axis share their draws, a lane takes several of them."""
    run, group = functools.partial(_map_by_kernel, keep, mapped=mapped, chunk=chunk), 1
    by_row = [len(grid) > 1 and own[0] for own in mapped]
    if any(by_row) and math.prod(grid) >= 2 * _ENOUGH_LANES:
        source = body.source(map_kernel, open_grid(grid), mapped)
        slots = {1 + place for place, flag in enumerate(by_row) if flag}
        group = _group_size(source, slots, grid[0], math.prod(grid) // _ENOUGH_LANES)
    if group == 1:
        return run(*operands, body=body, grid=grid)
    groups = math.ceil(grid[0] / group)

    def grouped(operand: Array, axes: Sequence[bool]) -> Array:
        rows = _padded(operand, groups * group).reshape(groups, group, *operand.shape[1:])
        return jnp.moveaxis(rows, 1, sum(axes))

    given = (grouped(x, axes) if axes[0] else x for x, axes in zip(operands, mapped, strict=True))
    found = run(*given, body=_sharing(body, by_row, group), grid=(groups, *grid[1:]))
    return [lax.collapse(jnp.moveaxis(each, len(grid), 1), 0, 2)[: grid[0]] for each in found]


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


def _moments_by_kernel(
    keep: Keep, *operands: Any, body: Body, grid: Grid, mapped: Mapped, chunk: int
) -> list:
    by_xla = functools.partial(_moments_by_xla, *operands, grid=grid, mapped=mapped, chunk=chunk)
    rows, dtype, group = math.prod(grid), figures_of(body).dtype, 1
    source, by_row = body.source(moments_kernel, dtype, 1), list(map(any, mapped))
    if not isinstance(source, Source) or rows == 0:
        return by_xla(body=with_own_loops(body))
    if rows > 1 and source.work > _LEAST_WORK:
        if chunk < _FEW:
            return by_xla(body=body, by_kernel=True)
        if not any(by_row[:ORDERS]):
            group = _group_size(source, {slot for slot, flag in enumerate(by_row) if flag}, rows)
    padded = group * math.ceil(rows / group)

    def in_rows(operand: Array, axes: Sequence[bool]) -> Array:
        own, kept = operand.shape[sum(axes) :], chosen(range(len(grid)), axes)
        spread = lax.broadcast_in_dim(
            operand, grid + own, [*kept, *range(len(grid), len(grid + own))]
        )
        return _padded(spread.reshape(rows, *own), padded)

    own = body if group == 1 else _sharing(body, [False, *by_row[ORDERS:]], group)
    kernel = own.kernel(chunk, moments_kernel, dtype, group)
    if kernel is None:
        return by_xla(body=with_own_loops(body))
    keep(kernel)
    given = [in_rows(x, axes) if any(axes) else x for x, axes in zip(operands, mapped, strict=True)]
    found = _call(kernel, padded // group, given, by_row, results_of(moments_p, body, (padded,)))
    return [each[:rows].reshape(grid + each.shape[1:]) for each in found]


def _register(
    primitive: Primitive, by_xla: Callable[..., list], by_kernel: Callable[..., list]
) -> None:
    def on_cpu(context: Any, *operands: Any, **options: Any) -> Any:
        # A kernel lives as long as the code that calls it. Exported code must stand alone.
        run = functools.partial(by_kernel, context.module_context.add_keepalive)
        return mlir.lower_fun(by_xla if _jaxpr.is_export(context) else run)(
            context, *operands, **options
        )

    mlir.register_lowering(primitive, mlir.lower_fun(by_xla))
    mlir.register_lowering(primitive, on_cpu, platform="cpu")


_register(map_p, _map_by_xla, _map_in_groups)
_register(moments_p, _moments_by_xla, _moments_by_kernel)
