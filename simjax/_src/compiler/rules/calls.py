"""Calls of other kernels, from scalar code such as a solver's step."""

import math

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import Array
from simjax._src.compiler.ir import Buffer, Call, Unsupported, current
from simjax._src.compiler.lowering import rule
from simjax._src.compiler.routines import Step
from simjax._src.compiler.runtime import HANDLER
from simjax._src.compiler.statements import local


def _in_memory(array: Array) -> Buffer:
    whole = arrays.settled(array)
    if whole.buffer is not None and whole.buffer.read_only:
        return whole.buffer
    return arrays.copied(whole)


@rule("ffi_call")
def _call(step: Step, *operands: Array) -> list[Array]:
    if step.params["target_name"] != HANDLER or not current().is_scalar:
        raise Unsupported("the primitive ffi_call")
    results = [local(math.prod(each.shape), each.dtype) for each in step.outputs]
    buffers = [*map(_in_memory, operands), *results]
    for buffer in buffers:
        buffer.is_passed = True
    current().block.statements.append(Call(buffers))
    return [arrays.held_in(x, each.shape) for x, each in zip(results, step.outputs, strict=True)]
