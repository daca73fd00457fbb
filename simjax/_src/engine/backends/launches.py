"""The two primitives as launches of a GPU's kernels, in traced code."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax._src.compiler import cuda, threads
from simjax._src.compiler.cuda import BLOCK
from simjax._src.compiler.ir import Unsupported
from simjax._src.compiler.kernels import open_grid
from simjax._src.engine import chunks, devices
from simjax._src.engine.backends import calls
from simjax._src.engine.primitives import Call, figures_of, map_p, results_of

MOST_THREADS = 2**18  # about as many as the largest GPUs hold at once
_MOST_FIGURES = 2**26  # of all parts' moments, unless there is but one part in a row


def form_of(call: Call) -> tuple:
    """How the call's kernel is built, and from what beside the body."""
    if call.primitive is map_p:
        return threads.map_threads, open_grid(call.grid), call.mapped
    return threads.moments_threads, figures_of(call.body).dtype, tuple(map(any, call.mapped))


def kernel_of(call: Call) -> cuda.Kernel:
    """The call's kernel, which is compiled and loaded once."""
    build, *form = form_of(call)
    return call.body.made(form_of(call), lambda: cuda.Kernel(build(call.body.jaxpr, *form)))


def blocks_for(kernel: cuda.Kernel, wanted: int) -> int:
    """For so many threads, as far as an eighth of the device's memory holds their scratch."""
    memory = devices.memory_bytes(jax.local_devices(backend="cuda")[0]) // 8
    if not (most := memory // max(kernel.memory, 1) // BLOCK):
        raise Unsupported("the memory that a replication needs")
    return min(-(-min(wanted, MOST_THREADS) // BLOCK), most)


def mapped(call: Call, stoppable: bool, count: Any, *operands: Any) -> list:
    """The results of `map_p`, of which only those at the first `count` points are written."""
    kernel, results = kernel_of(call), results_of(call)
    given = [jnp.asarray(count, np.int32), *map(calls.as_words, operands)]
    blocks = blocks_for(kernel, math.prod(call.grid))
    found = kernel.launch(blocks, given, list(map(calls.in_words, results)), stoppable)
    return list(map(calls.as_typed, found, results))


def parts(call: Call, stoppable: bool, width: int, operands: Sequence[Any]) -> list:
    """The `FlatMoments` of `width` parts of each row. The operands are already in rows."""
    kernel, rows, figures = kernel_of(call), math.prod(call.grid), figures_of(call.body)
    results = [
        jax.ShapeDtypeStruct((*figures.shape, rows, width), figures.dtype),
        jax.ShapeDtypeStruct((2, rows, width), np.int32),
    ]
    given = [*map(calls.as_words, operands), np.array([rows * width, width], np.int32)]
    return kernel.launch(blocks_for(kernel, rows * width), given, results, stoppable)


def moments(call: Call, stoppable: bool, *operands: Any) -> list:
    """The results of `moments_p`: one launch, and XLA's pooling of what the threads leave."""
    rows, given = math.prod(call.grid), calls.in_rows(call, operands)
    most = min(MOST_THREADS, _MOST_FIGURES // math.prod(figures_of(call.body).shape))
    width = max(min(call.chunk, most // rows), 1)
    found = chunks.FlatMoments(*parts(call, stoppable, width, given))
    counts = (
        jnp.broadcast_to(given[0], rows)[:, None] - lax.iota("i4", width) + width - 1
    ) // width

    @functools.partial(jax.vmap, in_axes=(-2, 0))
    def pooled(own: chunks.FlatMoments, counts: Any) -> chunks.FlatMoments:
        own = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), own)
        return chunks.pooled_or_empty(own, counts, jnp.zeros_like(counts))

    return [each.reshape(call.grid + each.shape[1:]) for each in pooled(found, counts.clip(0))]
