"""Operations that only rearrange entries."""

import itertools
import math
from collections.abc import Sequence

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import SMALL, Array, Index, flat, put, settled, view
from simjax._src.compiler.ir import BOOL, inside
from simjax._src.compiler.lowering import rule
from simjax._src.compiler.routines import Step
from simjax._src.compiler.statements import local
from simjax._src.compiler.values import Value, as_value, clamp, constant, convert, equal, select


@rule("broadcast_in_dim")
def _broadcast(step: Step, source: Array) -> Array:
    return arrays.broadcast(source, step.outputs[0].shape, step.params["broadcast_dimensions"])


@rule("reshape", "squeeze")
def _reshape(step: Step, source: Array) -> Array:
    if step.name == "reshape" and step.params["dimensions"] is not None:
        source = transposed(source, step.params["dimensions"])
    return arrays.reshape(source, step.outputs[0].shape)


def transposed(source: Array, order: Sequence[int]) -> Array:
    """The array with its axes in this order."""
    places = [list(order).index(axis) for axis in range(len(order))]
    return arrays.broadcast(source, tuple(source.shape[axis] for axis in order), places)


@rule("transpose")
def _transpose(step: Step, source: Array) -> Array:
    return transposed(source, step.params["permutation"])


@rule("rev")
def _reverse(step: Step, source: Array) -> Array:
    def locate(index: Index) -> Index:
        axes = step.params["dimensions"]
        return tuple(source.shape[k] - 1 - i if k in axes else i for k, i in enumerate(index))

    return view(source, source.shape, locate)


@rule("slice")
def _slice(step: Step, source: Array) -> Array:
    starts = list(map(int, step.params["start_indices"]))
    strides = list(map(int, step.params["strides"] or [1] * len(starts)))
    if step.outputs[0].shape == source.shape:
        return source

    def locate(index: Index) -> Index:
        return tuple(a + i * s for a, i, s in zip(starts, index, strides, strict=True))

    return view(source, step.outputs[0].shape, locate)


def part(source: Array, axis: int, first: int, size: int) -> Array:
    """A run of entries along an axis."""
    return view(source, put(source.shape, axis, size), lambda at: put(at, axis, at[axis] + first))


@rule("split", "unstack")
def _split(step: Step, source: Array) -> list[Array]:
    sizes = list(map(int, step.params.get("sizes", [1] * len(step.outputs))))
    parts = zip(itertools.accumulate([0, *sizes]), sizes, step.outputs, strict=False)
    return [arrays.reshape(part(source, step.params["axis"], *x), out.shape) for *x, out in parts]


@rule("tile")
def _tile(step: Step, source: Array) -> Array:
    pairs = zip(step.params["reps"], source.shape, strict=True)
    shape = tuple(int(size) for pair in pairs for size in pair)
    repeated = arrays.broadcast(source, shape, range(1, len(shape), 2))
    return arrays.reshape(repeated, step.outputs[0].shape)


def joined(parts: Sequence[Array], axis: int) -> Array:
    """The arrays end to end along an axis."""
    parts = [each for each in parts if each.shape[axis]]
    starts = list(itertools.accumulate([0, *(each.shape[axis] for each in parts)]))
    shape, dtype = put(parts[0].shape, axis, starts[-1]), parts[0].dtype
    if math.prod(shape) <= SMALL:
        owners = [(settled(x), k) for x in parts for k in range(x.shape[axis])]
        return arrays.computed(
            shape, dtype, lambda at: owners[at[axis]][0].at(put(at, axis, owners[at[axis]][1]))
        )
    if (lead := arrays.leading_axis(shape)) < axis:
        loop, rows = arrays.rows_of(parts, lead, shape[lead])
        with inside(loop.body):
            return arrays.stacked(loop, lead, joined(rows(), axis))
    buffer = local(math.prod(shape), dtype)
    for start, each in zip(starts, parts, strict=False):
        arrays.write(buffer, each, lambda at, a=start: flat(put(at, axis, at[axis] + a), shape))  # type: ignore[misc]
        if isinstance(each, arrays.Pending):
            arrays.close_loops(only=each.loop)
    return arrays.held_in(buffer, shape)


@rule("concatenate")
def _concatenate(step: Step, *parts: Array) -> Array:
    return joined(parts, step.params["dimension"])


@rule("stack")
def _stack(step: Step, *parts: Array) -> Array:
    axis = step.params["axis"]
    return joined([arrays.reshape(x, put(step.outputs[0].shape, axis, 1)) for x in parts], axis)


def padded(source: Array, padding: Value, shape: arrays.Shape, config: Sequence) -> Array:
    """The source within a shape, with for each axis the padding before, after and between."""
    if not all(source.shape):
        return arrays.filled(shape, padding)
    whole = settled(source)

    def at(index: Index) -> list[Value]:
        within, own = constant(1, BOOL), []
        for place, size, (before, after, between) in zip(index, whole.shape, config, strict=True):
            if before or after or between:
                shifted, stride = as_value(place - int(before)), int(between) + 1
                place = clamp(shifted / stride, 0, size - 1)
                within &= equal(place * stride, shifted)
            own.append(place)
        return [select(within, whole.at(tuple(own)), padding)]

    return arrays.generate(shape, [source.dtype], at)[0]


@rule("pad")
def _pad(step: Step, source: Array, padding: Array) -> Array:
    return padded(
        source, arrays.only(padding), step.outputs[0].shape, step.params["padding_config"]
    )


@rule("iota")
def _iota(step: Step) -> Array:
    axis, (out,) = step.params["dimension"], step.outputs
    return arrays.computed(out.shape, out.dtype, lambda at: convert(as_value(at[axis]), out.dtype))


@rule("empty", "empty2")
def _empty(step: Step) -> Array:
    return arrays.filled(step.outputs[0].shape, constant(0, step.outputs[0].dtype))
