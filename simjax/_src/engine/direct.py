"""Calling kernels from Python on NumPy arrays, with no part for XLA."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simjax._src.compiler.kernels import map_kernel, moments_kernel
from simjax._src.engine import devices, interrupts
from simjax._src.engine.bodies import Body
from simjax._src.engine.plan import Plan, Task
from simjax._src.util import internals
from simjax._src.util.keys import is_threefry

_WORK_IN_A_CALL = 2**35  # about a second of one core, after which Python sees its other signals
_FEWEST_IN_A_CALL = 2**15  # so that many cores have pieces
_MOST_NUMBERS = 2**26  # of a call's operands or results, whose places have 32 bits


def as_operands(operands: Sequence[Any], types: Sequence[Any]) -> list[np.ndarray]:
    """Arrays as a kernel takes them."""
    return [
        np.ascontiguousarray(internals.key_data(each))
        if is_threefry(like.dtype)
        else np.ascontiguousarray(each, like.dtype)
        for each, like in zip(operands, types, strict=True)
    ]


def block(needs: Plan, n: int) -> int:
    """The replications in each call, for a process that runs `n`."""
    return min(n, max(int(_WORK_IN_A_CALL / needs.work), _FEWEST_IN_A_CALL), 2**30)


def moments(needs: Plan, task: Task, words: np.ndarray, chunk: int) -> Callable[..., tuple] | None:
    """A function from a start and a count to `FlatMoments`; None if the task has no kernel."""
    kernel = needs.body.kernel(chunk, moments_kernel, needs.dtype, 1) if devices.on_cpu() else None
    if kernel is None:
        return None
    operands = as_operands(needs.operands(task), needs.body.inputs[1:])

    def run(first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        order = np.array([count, *words.tolist(), *divmod(first, 2**32)], np.uint32)
        results = np.empty((3, needs.outputs.size), needs.dtype), np.empty(2, np.int32)
        interrupts.run(kernel, order, order[1:], order[3:], order[4:], *operands, *results)
        return results

    return run


def fill_rows(
    results: list[np.ndarray], body: Body, operands: list, by_row: Sequence[int], chunk: int
) -> bool:
    """Fill each row of the results from that of the operands at some places, if a kernel can."""
    mapped = tuple((place in by_row,) for place in range(len(operands)))
    kernel = body.kernel(chunk, map_kernel, (2,), mapped) if devices.on_cpu() else None
    if kernel is not None:
        widest = max(math.prod(each.shape[1:]) for each in results)
        size = max(_MOST_NUMBERS // max(widest, 16), 1)
        for first in range(0, len(results[0]), size):
            rows = [each[first : first + size] for each in results]
            own = [x[first : first + size] if k in by_row else x for k, x in enumerate(operands)]
            count = np.array([len(rows[0])], np.int32)
            interrupts.run(kernel, count, *as_operands(own, body.inputs), *rows)
    return kernel is not None


def fill(results: list[np.ndarray], needs: Plan, task: Task, words: np.ndarray, chunk: int) -> bool:
    """Fill the results with the task's first replications, if a kernel can."""
    if not needs.body.is_pure:
        return False
    size, body = 1 << block(needs, 2**22).bit_length() - 1, needs.body.numbered()
    for first in range(0, len(results[0]), size):
        rows, (high, low) = [each[first : first + size] for each in results], divmod(first, 2**32)
        numbers = np.arange(low, low + len(rows[0]), dtype=np.uint32)
        if not fill_rows(rows, body, [words, high, numbers, *needs.operands(task)], [2], chunk):
            return False
    return True
