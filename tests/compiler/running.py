"""Running a function of arrays as a kernel, with nothing of the engine between."""

import jax
import numpy as np

from simjax._src.compiler.kernels import map_kernel
from simjax._src.engine.bodies import Body

_FENCE = 4096  # bytes on each side of a result


def body_of(function, arrays):
    """The function, traced for one row of each array."""
    return Body(lambda *rows: jax.tree.leaves(function(*rows)), [each[0] for each in arrays])


def source_of(body, mapped=None):
    mapped = [True] * len(body.inputs) if mapped is None else mapped
    return map_kernel(body.jaxpr, (2,), [(flag,) for flag in mapped])


def by_kernel(kernel, body, arrays):
    """The results for each row of the first array. Nothing may be written beside them."""
    shapes = [((len(arrays[0]), *each.shape), each.dtype) for each in body.outputs]
    yards = [np.full(np.empty(*each).nbytes + 2 * _FENCE, 0xA5, np.uint8) for each in shapes]
    results = [
        yard[_FENCE:-_FENCE].view(dtype).reshape(shape)
        for yard, (shape, dtype) in zip(yards, shapes, strict=True)
    ]
    kernel(np.int32([len(arrays[0])]), *map(np.ascontiguousarray, arrays), *results)
    assert all((yard[:_FENCE] == 0xA5).all() and (yard[-_FENCE:] == 0xA5).all() for yard in yards)
    return results


def row_by_row(body, arrays, mapped, target=None):
    """The same results from the kernel for one point, which has no lanes."""
    kernel, rows = map_kernel(body.jaxpr, (), [()] * len(arrays)).load(1, target), []
    for row in range(len(arrays[0])):
        own = [each[row] if flag else each for each, flag in zip(arrays, mapped, strict=True)]
        rows.append(by_kernel(kernel, body, [np.asarray(each)[None] for each in own]))
    return list(map(np.concatenate, zip(*rows, strict=True)))


def on_kernel(function, *arrays, lanes=16, target=None):
    """Like `jax.vmap(function)(*arrays)`, as a list of leaves."""
    body = body_of(function, arrays)
    return by_kernel(source_of(body).load(lanes, target), body, arrays)
